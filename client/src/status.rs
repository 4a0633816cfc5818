//! The state of a site.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::StoreStatus;

/// What a site tells about itself. It serializes to the document that it was read from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The site's name.
    pub site: String,
    /// Whether it has been restored from a backup, and is yet to be told to [connect](crate::Client::connect_site).
    #[serde(default)]
    pub isolated: bool,
    /// What is wrong with the site, or at the member that was asked.
    pub problems: Vec<String>,
    /// Its members, by name.
    pub members: Vec<MemberStatus>,
    /// Its regions.
    pub regions: Vec<String>,
    /// Its senders, by name.
    pub senders: BTreeMap<String, SenderStatus>,
    /// Its listeners, by name.
    pub listeners: BTreeMap<String, ListenerStatus>,
    /// Its sources, by name.
    pub sources: BTreeMap<String, SourceStatus>,
    /// The regions' stores, by region.
    #[serde(default)]
    pub stores: BTreeMap<String, StoreStatus>,
    /// Its shards.
    pub shards: Vec<ShardStatus>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// A change of state, as one member has seen it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StateChange {
    /// When, in RFC 3339.
    pub time: String,
    /// `member`, `shard`, `sender`, `listener`, `source`, `subscription` or `stream`. A `gap` stands for changes that
    /// are lost, and a `heartbeat` has no other field.
    pub kind: String,
    /// The member that has seen it.
    pub member: Option<String>,
    /// What has changed.
    pub name: Option<String>,
    /// Its new state.
    pub state: Option<String>,
    /// Why.
    pub cause: Option<String>,
}

/// The state of a link to another site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SenderStatus {
    /// The remote site.
    pub site: String,
    /// `connected` when all is well.
    pub state: String,
    /// Events that the remote site has not acknowledged. None while some shard cannot be asked.
    pub pending: Option<u64>,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// Why the link is not connected, or what else keeps the sites from agreeing.
    pub problem: Option<String>,
    /// Events that the remote site has taken.
    pub delivered: u64,
    /// Updates that were left out for a later one.
    pub conflated: u64,
    /// Events that it has rejected, and that are kept.
    pub dead_letters: u64,
    /// The automatic repairs.
    pub repair: RepairStatus,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// The state of a listener.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListenerStatus {
    /// Where its events go, with no secret.
    pub destination: String,
    /// `connected` when all is well.
    pub state: String,
    /// Events that the consumer has not acknowledged. None while some shard cannot be asked.
    pub pending: Option<u64>,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// Why it is not connected, or what else is wrong.
    pub problem: Option<String>,
    /// Events that the consumer has taken.
    pub delivered: u64,
    /// Updates that were left out for a later one.
    pub conflated: u64,
    /// Events that the consumer has rejected, and that are kept.
    pub dead_letters: u64,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// The state of a source.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceStatus {
    /// Its topic and its brokers.
    pub origin: String,
    /// The region that it writes to.
    pub region: String,
    /// `connected` when all is well.
    pub state: String,
    /// Offsets that it has yet to read. None while the brokers or some shard cannot be asked.
    pub pending: Option<u64>,
    /// How long a record may have been waiting.
    pub lag_seconds: f64,
    /// Why it is not connected.
    pub problem: Option<String>,
    /// Records that it has written.
    pub delivered: u64,
    /// Records that it could not write, and gaps, that are kept.
    pub dead_letters: u64,
    /// Offsets that the brokers removed before it read them.
    pub lost: u64,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// A sender's automatic repairs, since the site last started or chose a leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairStatus {
    /// The one under way.
    pub running: Option<RunningRepair>,
    /// When the last ended, in RFC 3339.
    pub last_ended: Option<String>,
    /// How many differences they have mended.
    pub mended: u64,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// A repair that is under way.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunningRepair {
    /// Its region.
    pub region: String,
    /// From 0 to 1.
    pub done: f64,
    /// How many differences it has mended so far.
    pub differences: u64,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// The state of a shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardStatus {
    /// Its number, or `catalog`.
    pub shard: String,
    /// The fixed partition that it holds.
    pub partition: Option<String>,
    /// The member that leads it.
    pub leader: Option<String>,
    /// Where it is held.
    pub copies: Vec<CopyStatus>,
    /// Whether copies are being made or given up.
    pub moving: bool,
    /// `ready` when all is well.
    pub state: String,
    /// The size of its log on disk.
    pub log_bytes: u64,
    /// Why it is not ready.
    pub problem: Option<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// One member's copy of a shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CopyStatus {
    /// The member.
    pub member: String,
    /// `voter` or `learner` when all is well.
    pub state: String,
    /// The size of its log, or how much it has received of a transfer.
    pub bytes: u64,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// The state of a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its name.
    pub name: String,
    /// `up` or `down`, as seen from the member that was asked.
    pub state: String,
    /// `data` or `accessor`.
    pub role: String,
    /// `active`, `drained` or `leaving`.
    pub standing: String,
    /// Its redundancy zone.
    pub zone: Option<String>,
    /// The URL of its API.
    pub url: String,
    /// How many shards it has a copy of.
    pub copies: u64,
    /// How many it leads.
    pub leads: u64,
    /// Where its configuration file differs from what the site does.
    pub differences: Vec<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}
