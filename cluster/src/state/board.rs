//! What a site knows of other sites. The catalog's leader holds it in memory, where any member can read and add to it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, RegionName, SiteName, Time};
use tidegate_wire::{Atlas, Notice};

use crate::LoadProgress;

/// How far a comparison of two sites has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RepairProgress {
    /// From 0 to 1.
    pub done: f64,
    pub differences: u64,
}

/// What a sender has found out about its site, apart from its queue.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkNotice {
    /// How far the remote clock is ahead, at least. Negative if it is behind.
    pub clock_offset_millis: Option<i64>,
    pub round_trip: Option<Duration>,
    /// The region that is being repaired.
    pub repairing: Option<(RegionName, RepairProgress)>,
    /// When the last repair of a region ended.
    pub repaired_at: Option<Time>,
    pub repairs: u64,
    /// How many differences those repairs have mended.
    pub mended: u64,
    /// What stands in the way of repair.
    pub problem: Option<String>,
}

/// What the catalog's leader has found of a region's store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoreNotice {
    /// Why it cannot be opened, or a load cannot go on.
    pub problem: Option<String>,
    /// Of the load under way.
    pub progress: LoadProgress,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Board {
    pub atlas: Atlas,
    /// When each linked site last exchanged notices with this one.
    pub heard: BTreeMap<SiteName, Time>,
    /// By sender.
    pub links: BTreeMap<String, LinkNotice>,
    pub stores: BTreeMap<RegionName, StoreNotice>,
    /// The sites that each region's tombstones wait for.
    pub awaited: BTreeMap<RegionName, BTreeSet<SiteName>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Post {
    Nothing,
    /// From this site, at this time.
    Heard(SiteName, Time, Atlas),
    /// The site's own notice, whose version is yet to be given.
    Own(Notice),
    Link(String, LinkNotice),
    Store(RegionName, StoreNotice),
    Awaited(BTreeMap<RegionName, BTreeSet<SiteName>>),
}

impl Board {
    pub(super) fn take(&mut self, post: Post, site: &SiteName, epoch: Epoch) {
        match post {
            Post::Nothing => {}
            Post::Heard(from, time, atlas) => {
                self.atlas.join(&atlas);
                self.heard.insert(from, time);
            }
            Post::Own(notice) => {
                let known = self.atlas.0.entry(site.clone()).or_default();
                let notice = Notice { version: (known.version.0, epoch), ..notice };
                if notice != *known {
                    *known = Notice { version: (known.version.0.saturating_add(1), epoch), ..notice };
                }
            }
            Post::Link(sender, notice) => drop(self.links.insert(sender, notice)),
            Post::Store(region, notice) => drop(self.stores.insert(region, notice)),
            Post::Awaited(awaited) => self.awaited = awaited,
        }
    }
}
