//! A restored site is isolated until it is told to connect: it has nothing to do with any other site, listener, source
//! or store. It may be a drill, and its catalog names those of production.
//!
//! The catalog records that by having the site's own name among the retired sites, where it is in no other case.

use std::collections::BTreeSet;

use tidegate_event::SiteName;

use crate::{Catalog, ShardError};

/// How a restored site begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connectivity {
    Isolated,
    Connected,
}

impl Catalog {
    /// `here` is the name of this catalog's own site.
    pub fn is_isolated(&self, here: &SiteName) -> bool {
        self.retired.contains(here)
    }

    /// An error while the site is isolated.
    pub fn check_connected(&self, here: &SiteName) -> Result<(), ShardError> {
        match self.is_isolated(here) {
            false => Ok(()),
            true => Err(ShardError::Conflict(format!(
                "site {here} has been restored from a backup and is isolated: it sends to and takes from no site, \
                 listener, source or store until `tidegate site connect`"
            ))),
        }
    }

    /// The other sites that this one has retired.
    pub fn retired(&self, here: &SiteName) -> BTreeSet<SiteName> {
        self.retired.iter().filter(|site| *site != here).cloned().collect()
    }

    pub(crate) fn set_connectivity(&mut self, here: &SiteName, connectivity: Connectivity) {
        match connectivity {
            Connectivity::Isolated => self.retired.insert(here.clone()),
            Connectivity::Connected => self.retired.remove(here),
        };
    }
}
