//! Keys and versions.

use serde::{Deserialize, Serialize};

/// Some of a region's keys, in the order of their bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyPage {
    /// Those that have a value, or are invalid.
    pub keys: Vec<String>,
    /// The key to go on after, if there may be more.
    pub next: Option<String>,
}

/// An entry, with the tag that a [`Transaction`](crate::Transaction) can require of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Versioned<T> {
    /// The key.
    pub key: String,
    /// Names the version.
    pub etag: String,
    /// The value.
    pub value: T,
}

/// What there is to know of an entry apart from its value. Times are in RFC 3339.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// Names the version, alike at every site that holds it.
    pub etag: String,
    /// Whether the key is kept with no value.
    pub invalid: bool,
    /// The length of the value.
    pub bytes: u64,
    /// Where it was written.
    pub site: Option<String>,
    /// When it was written there.
    pub written: Option<String>,
    /// When its time to live ends.
    pub expires: Option<String>,
    /// When it was last read or written at this site, if its region has an idle timeout or destroys by LRU.
    pub used: Option<String>,
    /// How many other writes were concurrent with it.
    pub concurrent: u64,
}
