//! What a shard keeps about a region apart from its entries, and what one record adds to that.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_conflict::Past;
use tidegate_event::{Dot, Epoch, Marks, SiteName, Time};

/// Which resolver made the outcomes of the conflicts that a shard holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ResolvedBy {
    #[default]
    Nothing,
    Only(String),
    Several,
}

impl ResolvedBy {
    /// Whether no outcome can be from a resolver other than this one.
    pub fn agrees_with(&self, resolver: &str) -> bool {
        *self == Self::Nothing || matches!(self, Self::Only(only) if only == resolver)
    }

    pub(crate) fn add(&mut self, other: Self) {
        match other {
            Self::Nothing => {}
            Self::Only(ref resolver) if self.agrees_with(resolver) => *self = other,
            _ => *self = Self::Several,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History {
    pub past: Past,
    /// The latest write of each epoch that has come from another site, whether or not all before it have.
    pub touched: Marks,
    /// Keys that have a value, and the length of their values.
    pub entries: u64,
    pub bytes: u64,
    pub invalid: u64,
    pub tombstones: u64,
    /// How many entries have a deadline.
    pub mortal: u64,
    /// How many have a rank, by [`Ranking`](crate::Ranking).
    pub ranked: [u64; 2],
    /// How many values have ever expired, and been evicted.
    pub expired: u64,
    pub evicted: u64,
    /// When a value was last written here, and last read as far as reads are recorded.
    pub written: Time,
    pub read: Time,
    /// How many conflicts there have ever been.
    pub conflicts: u64,
    /// For how many of them the resolver failed.
    pub failures: u64,
    /// Why it failed for the latest, if it did.
    pub failure: Option<String>,
    pub resolved_by: ResolvedBy,
    /// How many clears have been recorded.
    pub clears: u64,
    /// How many of them have had their entries removed.
    pub swept: u64,
    /// In the region's first shard, how many of them consumers have been told of.
    pub announced: u64,
    /// The last record by which an entry has gone and left no tombstone, or been cleared.
    pub untraced: u64,
}

/// What the changes of one record do to a [`History`]. The leader works it out, so that applying decodes no entry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Effect {
    /// The time of the last local write.
    pub(crate) authored: Option<Time>,
    pub(crate) touched: Marks,
    pub(crate) cleared: Marks,
    pub(crate) recast: Marks,
    pub(crate) shed: Marks,
    pub(crate) entries: i64,
    pub(crate) bytes: i64,
    pub(crate) invalid: i64,
    pub(crate) tombstones: i64,
    pub(crate) mortal: i64,
    pub(crate) ranked: [i64; 2],
    /// By [`Ranking`](crate::Ranking), the keys' new ranks.
    pub ranks: [BTreeMap<String, Option<Time>>; 2],
    pub(crate) expired: u64,
    pub(crate) evicted: u64,
    pub(crate) written: Time,
    pub(crate) read: Time,
    /// Encoded [`Conflict`](crate::Conflict)s.
    pub conflicts: Vec<Bytes>,
    pub(crate) failures: u64,
    pub(crate) failure: Option<String>,
    pub(crate) resolved_by: ResolvedBy,
    pub(crate) drops_early: bool,
}

impl Effect {
    /// Whether tombstones will not tell of all that it removes.
    pub fn is_untraced(&self) -> bool {
        self.drops_early || !self.cleared.is_empty()
    }
}

impl History {
    /// Takes in the effect of a record that this site wrote in `epoch`.
    pub fn enter(&mut self, effect: Effect, site: &SiteName, epoch: Epoch) {
        if let Some(time) = effect.authored {
            self.past.authored.raise(Dot { time, site: site.as_str(), epoch });
        }
        self.touched.join(&effect.touched);
        self.past.cleared.join(&effect.cleared);
        self.past.recast.join(&effect.recast);
        self.clears += u64::from(!effect.cleared.is_empty());
        self.past.evicted.join(&effect.shed);
        let counts = [
            (&mut self.entries, effect.entries),
            (&mut self.bytes, effect.bytes),
            (&mut self.invalid, effect.invalid),
            (&mut self.tombstones, effect.tombstones),
            (&mut self.mortal, effect.mortal),
        ];
        for (count, step) in counts.into_iter().chain(self.ranked.iter_mut().zip(effect.ranked)) {
            *count = count.saturating_add_signed(step);
        }
        (self.expired, self.evicted) = (self.expired + effect.expired, self.evicted + effect.evicted);
        (self.written, self.read) = (self.written.max(effect.written), self.read.max(effect.read));
        self.resolved_by.add(effect.resolved_by);
        if !effect.conflicts.is_empty() {
            self.conflicts += effect.conflicts.len() as u64;
            (self.failures, self.failure) = (self.failures + effect.failures, effect.failure);
        }
    }
}
