//! The settings that senders and listeners share.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{Context, colocation};
use tidegate_query::LensDefinition;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Regions;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Each shard is read by its leader.
    #[default]
    Parallel,
    /// One member merges the shards by commit time.
    Serial,
}

/// Which changes a consumer gets in the order in which they were made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    #[default]
    Key,
    Client,
    Partition,
    Total,
}

impl Order {
    /// Whether it relates changes in different shards.
    pub fn spans_shards(self) -> bool {
        matches!(self, Self::Client | Self::Total)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueueDefinition {
    pub regions: Regions,
    pub mode: Mode,
    pub lanes: Lanes,
    pub batch_size: usize,
    pub batch_delay: Duration,
    pub conflates: bool,
    pub lens: LensDefinition,
    pub is_paused: bool,
    /// Whether it feeds a region's store, and so takes only what that lacks.
    pub is_for_store: bool,
}

impl Default for QueueDefinition {
    fn default() -> Self {
        let (regions, mode, lanes, batch_delay, conflates, lens, is_paused) = Default::default();
        Self { regions, mode, lanes, batch_size: 1000, batch_delay, conflates, lens, is_paused, is_for_store: false }
    }
}

/// How a queue's changes are dealt out. Each lane reads the log for itself, so one that is stuck holds up no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lanes {
    pub order: Order,
    /// At least one.
    pub count: usize,
}

impl Default for Lanes {
    fn default() -> Self {
        Self { order: Order::Key, count: 1 }
    }
}

impl Lanes {
    /// Whether each key has one lane.
    pub(crate) fn go_by_key(self) -> bool {
        self.count == 1 || self.order != Order::Client
    }

    /// Keys that share a `{tag}` share a lane even when only each key's order is asked for, or an atomic group of
    /// them could overtake a change to one. The seed keeps lanes independent of shards.
    #[inline]
    pub(crate) fn of(self, context: &Context, key: &str) -> usize {
        let name = match self.order {
            _ if self.count == 1 => return 0,
            Order::Client => context.client.as_deref().unwrap_or_default(),
            _ => colocation(key),
        };
        (xxh3_64_with_seed(name.as_bytes(), 1) % self.count as u64) as usize
    }
}
