//! Telling a listener `reset` or `clear`, which concerns all of its lanes in all shards at once.
//!
//! Whoever finds the need *calls* a turn in the catalog. Each lane then stops, and stores that it has. Once all have,
//! one member tells the consumer, and the lanes go on, each with a snapshot of what the consumer has just forgotten.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidegate_event::{Marks, RegionName};

use crate::{Mark, Regions};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reset {
    /// The consumer is to see other entries, or other fields. The backlog is still delivered.
    Lens,
    /// A lane has fallen off the log.
    Gap,
}

/// What has emptied a region.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wipe {
    /// The version of the catalog that has last destroyed it.
    pub destroyed: u64,
    /// The writes that have been cleared since.
    pub cleared: Marks,
}

impl Wipe {
    fn add(&mut self, other: &Self) {
        if other.destroyed > self.destroyed {
            self.clone_from(other);
        } else if other.destroyed == self.destroyed {
            self.cleared.join(&other.cleared);
        }
    }
}

/// What a consumer is to be told.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    pub reset: Option<Reset>,
    pub wipes: BTreeMap<RegionName, Wipe>,
    /// Whether it may have been told already.
    pub has_begun: bool,
}

impl Call {
    pub fn reset(cause: Reset) -> Self {
        Self { reset: Some(cause), ..Self::default() }
    }

    pub(crate) fn wipe(region: &RegionName, wipe: Wipe) -> Self {
        Self { wipes: [(region.clone(), wipe)].into(), ..Self::default() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Turns {
    /// The version of the catalog that added the listener.
    pub added: u64,
    /// The version that called the latest turn.
    pub number: u64,
    /// Of the latest turn, until it is told.
    pub call: Option<Call>,
    /// What the consumer has been told of each region.
    pub told: BTreeMap<RegionName, Wipe>,
}

impl Turns {
    /// A turn that is not yet told becomes part of the new one.
    pub fn call(&mut self, call: &Call, version: u64) {
        let joint = self.call.get_or_insert_default();
        (joint.reset, joint.has_begun, self.number) = (joint.reset.max(call.reset), false, version);
        call.wipes.iter().for_each(|(region, wipe)| joint.wipes.entry(region.clone()).or_default().add(wipe));
    }

    pub fn tell(&mut self) {
        for (region, wipe) in self.call.take().into_iter().flat_map(|call| call.wipes) {
            self.told.entry(region).or_default().add(&wipe);
        }
    }

    /// Notes in a lane's mark that it has stopped for the turn that is called, and what it owes afterwards.
    pub fn stop(&self, mark: &mut Mark) {
        let Some(call) = self.call.as_ref().filter(|_| mark.turn < self.number) else { return };
        let regions = call.reset.map_or_else(|| Regions::Only(call.wipes.keys().cloned().collect()), |_| Regions::All);
        mark.owe_snapshot(regions, call.reset == Some(Reset::Gap));
        mark.turn = self.number;
    }
}
