//! Who may read and write which regions.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, SiteName};

use crate::{Catalog, ShardError};

/// Names of regions. One that ends in `*` stands for all that begin as it does.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant(pub BTreeSet<String>);

impl Grant {
    pub fn covers(&self, region: &str) -> bool {
        self.0.iter().any(|name| name.strip_suffix('*').map_or(name == region, |start| region.starts_with(start)))
    }

    pub fn covers_all(&self) -> bool {
        self.0.contains("*")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenDefinition {
    /// SHA-256 of the secret.
    pub digest: [u8; 32],
    pub read: Grant,
    pub write: Grant,
    pub is_admin: bool,
}

/// The regions that a function may read and write for its caller. None is all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rights(pub Option<(Grant, Grant)>);

impl Catalog {
    /// Whether the receiver takes anything from the site.
    pub fn check_feeder(&self, site: &SiteName) -> Result<(), ShardError> {
        match self.definitions.feeders.as_ref().is_none_or(|feeders| feeders.contains_key(site)) {
            true => Ok(()),
            false => Err(ShardError::Conflict(format!("the receiver's `allow` does not list site {site}"))),
        }
    }

    pub fn may_feed(&self, site: &SiteName, region: &RegionName) -> bool {
        let feeders = self.definitions.feeders.as_ref();
        feeders.is_none_or(|feeders| feeders.get(site).is_some_and(|grant| grant.covers(region.as_str())))
    }
}
