//! Who is shown the cause of a problem.
//!
//! A cause is free text, in which a consumer, a database or a script may quote keys and values. So it is shown only to
//! a token that may read every region that it concerns.

use tidegate_cluster::{Catalog, Rights};
use tidegate_event::RegionName;
use tidegate_queue::{QueueKind, Regions};

/// Whoever has asked for the status.
pub(crate) struct Viewer<'a> {
    pub(crate) rights: &'a Rights,
    pub(crate) catalog: &'a Catalog,
}

/// What is said in place of a cause.
pub(crate) fn withheld(region: &RegionName) -> String {
    format!("the cause is shown only to a token that may read region {region}")
}

impl Viewer<'_> {
    /// The cause of a problem with one region.
    pub(crate) fn of_region(&self, region: &RegionName, cause: &str) -> String {
        self.among([region], cause)
    }

    /// The cause of a queue's problem. One that the site no longer has may have taken any region.
    pub(crate) fn of_queue(&self, kind: QueueKind, name: &str, cause: &str) -> String {
        let catalog = self.catalog;
        if kind == QueueKind::Source
            && let Ok(source) = catalog.source(name)
        {
            return self.of_region(&source.region, cause);
        }
        match catalog.queue(kind, name).map(|(_, queue)| &queue.regions) {
            Ok(Regions::Only(regions)) => self.among(regions, cause),
            _ => self.of_site(cause),
        }
    }

    /// The cause of a problem that may concern any region, even one that has been destroyed since.
    pub(crate) fn of_site(&self, cause: &str) -> String {
        match &self.rights.0 {
            Some((read, _)) if !read.covers_all() => "the cause is shown only to a token that may read \"*\"".into(),
            _ => cause.into(),
        }
    }

    fn among<'r>(&self, regions: impl IntoIterator<Item = &'r RegionName>, cause: &str) -> String {
        let Some((read, _)) = &self.rights.0 else { return cause.into() };
        regions.into_iter().find(|region| !read.covers(region.as_str())).map_or_else(|| cause.into(), withheld)
    }
}
