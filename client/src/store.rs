//! The state of the database behind a region.

use serde::{Deserialize, Serialize};

/// The state of a region's store.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoreStatus {
    /// `write-through`, `write-behind` or `read-only`.
    pub mode: String,
    /// The table and the database.
    pub place: String,
    /// The listener that writes to it, by which it is paused and its dead letters are reached.
    pub listener: Option<String>,
    /// Writes that it has yet to get. None if some shard cannot be asked.
    pub pending: Option<u64>,
    /// Writes that it has rejected.
    pub dead_letters: u64,
    /// Why it cannot be used.
    pub problem: Option<String>,
    /// The load of all keys that is under way.
    pub loading: Option<LoadStatus>,
    /// The last that was completed.
    pub last_load: Option<LoadStatus>,
}

/// What a load from a store has done.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LoadStatus {
    /// Of a load of all keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// Whether it is the region's `initial-load`.
    #[serde(default)]
    pub initial: bool,
    /// How many keys it has dealt with.
    pub keys: u64,
    /// How many rows it has read for them.
    pub loaded: u64,
    /// How many rows make no entry.
    pub failed: u64,
    /// Why the last of those does not.
    pub failure: Option<String>,
}
