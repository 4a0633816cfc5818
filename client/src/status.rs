//! The state of a site.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// What a site tells about itself. It serializes to the document that it was read from.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The site's name.
    pub site: String,
    /// Its regions.
    pub regions: Vec<String>,
    /// Its senders, by name.
    pub senders: BTreeMap<String, SenderStatus>,
    /// Its shards.
    pub shards: Vec<ShardStatus>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// The state of a link to another site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SenderStatus {
    /// The remote site.
    pub site: String,
    /// `connected` when all is well.
    pub state: String,
    /// Events that the remote site has not acknowledged.
    pub pending: u64,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// Why the link is not connected.
    pub problem: Option<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// The state of a shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShardStatus {
    /// Its number.
    pub shard: u16,
    /// `ready` when all is well.
    pub state: String,
    /// The size of its log on disk.
    pub log_bytes: u64,
    /// Why it is not ready.
    pub problem: Option<String>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}
