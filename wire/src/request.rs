//! What a sender asks of a receiver apart from taking changes, and the answers.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Branch, Digests, Epoch, Leaf, Marks, RegionName, Time};

use crate::News;

/// The most branches or leaves that one request may name.
pub const MAX_ASKED: usize = 1024;

/// Marks that a site may take as its own, because it has been given all that they cover.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lesson {
    pub region: RegionName,
    pub seen: Marks,
    /// The sender has dropped the tombstones under these.
    pub forgotten: Marks,
    /// Some of the writes under these may not have been given, because a site had evicted them.
    pub gaps: Marks,
    /// Whether a repair has just removed what those tombstones replaced.
    pub follows_repair: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Exchange(News),
    /// Readies the region for comparison, as it is now.
    Compare(RegionName),
    Digests(RegionName, Vec<Branch>),
    Outlines(RegionName, Vec<Leaf>),
    /// It holds only for shards that are still in one of these epochs.
    Learn(BTreeSet<Epoch>, Vec<Lesson>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    Exchange {
        news: News,
        /// The current epoch of each of the site's shards.
        epochs: BTreeSet<Epoch>,
    },
    /// The writes that the site has seen, those that it has cleared, and its gaps; none if it lacks the region.
    Compare(Option<[Marks; 3]>),
    Digests(Vec<Digests>),
    /// How many of the leaves are answered, and each of their keys with its entry's outline.
    Outlines(u32, #[serde(skip)] Bytes),
    /// The regions that must be repaired before their next lesson.
    Learn(BTreeSet<RegionName>),
}

/// When a request arrived and when its response left, by the receiver's wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timing {
    pub asked: Time,
    pub answered: Time,
}
