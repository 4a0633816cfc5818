//! What a shard remembers of a region's writes apart from its entries.

use serde::{Deserialize, Serialize};
use tidegate_event::{Dot, Entry, Extent, Marks, Presence};

/// A write is *seen* once the shard's state of its key takes it into account: the shard holds it, or something
/// has replaced it. Every one of these marks only rises.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Past {
    /// The shard's own writes.
    pub authored: Marks,
    /// The writes that other sites have vouched for, once they had delivered all they knew.
    pub learned: Marks,
    /// Writes that every site has seen, and with which no write still on its way is concurrent.
    pub settled: Marks,
    /// Writes that are settled at every site that this one can reach.
    pub forgotten: Marks,
    /// Writes that a clear has removed, whether or not they ever arrived.
    pub cleared: Marks,
    /// Some of the writes under these were held whole, until a changed filter took them back.
    pub recast: Marks,
    /// Some of the writes under these were evicted here, and no trace of them is left. Their absence proves nothing.
    pub evicted: Marks,
    /// Some of the writes under these never came, because the site that vouched for them had evicted them.
    pub gaps: Marks,
}

impl Past {
    /// Whether the write, if the shard does not hold it, is of no use to it any more.
    #[inline]
    pub fn has_seen(&self, dot: Dot<'_>) -> bool {
        #[cfg(feature = "simulation")]
        if crate::sabotage::Sabotage::IgnoreMarks.is_planted() {
            return self.cleared.covers(dot);
        }
        (self.learned.covers(dot) && !self.gaps.covers(dot))
            || self.authored.covers(dot)
            || self.cleared.covers(dot)
            || self.evicted.covers(dot)
    }

    /// Whether the write, if the shard does not hold it, is known to have been replaced or destroyed.
    #[inline]
    pub fn is_over(&self, dot: Dot<'_>) -> bool {
        self.has_seen(dot) && !self.was_evicted(dot)
    }

    /// Whether the write, if the shard does not hold it, may only have been evicted.
    #[inline]
    pub(crate) fn was_evicted(&self, dot: Dot<'_>) -> bool {
        self.evicted.covers(dot) && !self.cleared.covers(dot)
    }

    /// A settled tombstone counts as absent. It is kept only so that a new write can name it as replaced, for the
    /// sake of sites where it is not settled yet.
    #[inline]
    pub fn is_inert(&self, entry: &Entry<'_>) -> bool {
        entry.presence() == Presence::Tombstone
            && entry.siblings.iter().all(|write| write.is_whole() && self.settled.covers(write.dot))
    }

    /// Whether the entry can go at the word of the site that withdrew it. A write that is seen and not held would be
    /// taken for destroyed, so a live one must stay if it is seen, or could come to be.
    pub fn can_release(&self, entry: &Entry<'_>) -> bool {
        let is_needed = |dot| self.has_seen(dot) || self.recast.covers(dot);
        entry.presence() == Presence::Tombstone
            && entry.siblings.iter().all(|write| write.is_whole() || !is_needed(write.dot))
    }

    /// Whether the entry says nothing that the marks do not.
    #[inline]
    pub fn can_drop(&self, entry: &Entry<'_>) -> bool {
        entry.presence() == Presence::Tombstone
            && entry.siblings.iter().all(|write| {
                matches!(write.extent, Extent::Whole | Extent::Evicted) && self.forgotten.covers(write.dot)
            })
            && entry.replaced.iter().all(|dot| self.forgotten.covers(dot) || self.cleared.covers(dot))
    }
}
