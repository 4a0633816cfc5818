//! Locks, and the leases by which they are held.

use serde::{Deserialize, Serialize};

/// A lock of the whole site. Other sites know nothing of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lock<'a> {
    /// One that stands for whatever its users agree on.
    Named(&'a str),
    /// That of a region, which excludes those of its keys.
    Region(&'a str),
    /// That of a region's key.
    Key(&'a str, &'a str),
}

/// The holding of a [`Lock`]. Dropping it releases nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lease {
    /// Greater than that of any earlier lease. See [`Client::with_fence`](crate::Client::with_fence).
    pub token: u64,
    /// Of a named lock.
    pub name: Option<String>,
    /// Of any other.
    pub region: Option<String>,
    /// Of a key's lock.
    pub key: Option<String>,
    /// When it ends, in RFC 3339.
    pub expires: String,
    /// The name that its holder gave itself.
    pub holder: Option<String>,
}
