//! Changes to a site's regions and to where its shards are.

use serde::{Deserialize, Serialize};

/// How a region is held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RegionType {
    /// Spread over the shards.
    #[default]
    Partition,
    /// Whole on every member that holds data.
    Replicate,
    /// One that a later release has.
    #[serde(other)]
    Unknown,
}

/// A region of a site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Region {
    /// Its name.
    pub name: String,
    /// How it is held.
    #[serde(rename = "type")]
    pub kind: RegionType,
    /// Its resolver, in words.
    pub resolver: String,
    /// Its keys for expiry, eviction, locking and its writer, where they are not the defaults.
    pub settings: serde_json::Map<String, serde_json::Value>,
    /// How many keys have a value. Like the other counts, none while some shard cannot be asked.
    pub entries: Option<u64>,
    /// The length of their values.
    pub bytes: Option<u64>,
    /// How many keys are kept with no value.
    pub invalid: Option<u64>,
    /// How many destroyed entries are still kept.
    pub tombstones: Option<u64>,
    /// The sites that they are kept for.
    pub tombstones_await: Vec<String>,
    /// How many conflicts there have been at this site.
    pub conflicts: Option<u64>,
}

/// A change to where a site's copies are, for [`Client::place`](crate::Client::place).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// Spreads the copies evenly over members, zones and hosts.
    Rebalance,
    /// Moves one copy.
    Move {
        /// The shard's number, or `catalog`.
        shard: String,
        /// The member that has the copy.
        from: String,
        /// The member to get it.
        to: String,
    },
    /// Moves this member's copies away, and gives it no more.
    Drain(String),
    /// Lets this drained member hold copies again.
    Activate(String),
    /// Moves this member's copies away, and then forgets it.
    Remove(String),
}

/// One copy that is made, given up, or both.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Move {
    /// The shard.
    pub shard: String,
    /// The member that gives a copy up.
    pub from: Option<String>,
    /// The member that gets one.
    pub to: Option<String>,
}

/// A difference between a configuration and a running site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ConfigChange {
    /// `add`, `change` or `remove`.
    pub action: String,
    /// What it is made to, such as `region`, `sender` or `token`.
    pub kind: String,
    /// Which one of those.
    pub name: String,
    /// The keys that differ.
    pub keys: Vec<String>,
    /// Why it is not made, if it is not.
    pub held: Option<String>,
    /// The harm that it can do, if it is one that needs [force](crate::OnDataLoss::Force).
    #[serde(default)]
    pub danger: Option<String>,
    /// What it does to the entries that a queue carries. Given in a dry run, and for a change that is held back.
    #[serde(default)]
    pub counts: Vec<FilterCounts>,
}

/// What another filter, or other regions, would do to the entries of one region that a queue's consumer has.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FilterCounts {
    /// The region.
    pub region: String,
    /// How many of its entries have been read.
    pub entries: u64,
    /// How many the consumer would get that it does not get now.
    pub added: u64,
    /// How many it gets now and would no longer get.
    pub withdrawn: u64,
    /// How many it would get with other fields.
    pub altered: u64,
    /// Whether all of the region's entries have been read.
    pub complete: bool,
}
