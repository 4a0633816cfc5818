//! What tells one write from every other, and how a set of writes is named compactly.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::Time;

/// One leadership term of one shard. It is random, so a copy of a data folder never repeats one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(#[serde(with = "postcard::fixint::le")] pub u64);

/// The identity of a write. Dots order by time, and at equal times by site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dot<'a> {
    pub time: Time,
    pub site: &'a str,
    pub epoch: Epoch,
}

impl<'a> Dot<'a> {
    /// Within an epoch, each write to a key has seen those before it. Between epochs, times prove nothing.
    #[inline]
    pub fn covers(self, other: Dot<'_>) -> bool {
        self.epoch == other.epoch && self.time >= other.time && self.site == other.site
    }

    #[inline]
    fn writer(&self) -> (&'a str, Epoch) {
        (self.site, self.epoch)
    }
}

/// A version vector: the latest write of each epoch. Sorted by site and epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vector<'a>(#[serde(borrow)] SmallVec<[Dot<'a>; 2]>);

impl<'a> Vector<'a> {
    /// Moves the time of the dot's epoch up to the dot's; it never moves down.
    #[inline]
    pub fn raise(&mut self, dot: Dot<'a>) {
        match self.0.binary_search_by_key(&dot.writer(), Dot::writer) {
            Ok(at) => self.0[at].time = self.0[at].time.max(dot.time),
            Err(at) => self.0.insert(at, dot),
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Dot<'a>> {
        self.0.iter().copied()
    }

    pub(crate) fn is_sorted(&self) -> bool {
        self.0.is_sorted_by(|a, b| a.writer() < b.writer())
    }
}

impl<'a> FromIterator<Dot<'a>> for Vector<'a> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = Dot<'a>>>(dots: I) -> Self {
        let mut vector = Self::default();
        dots.into_iter().for_each(|dot| vector.raise(dot));
        vector
    }
}
