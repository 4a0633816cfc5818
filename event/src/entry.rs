//! All that a site knows about one key: a version vector, and the writes no other write has seen.

use std::fmt;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::codec::{self, Malformed};
use crate::json::{self, JsonError};
use crate::{NameError, SiteName, Time};

/// One leadership term of one shard. It is random, so a copy of a data folder never repeats one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(#[serde(with = "postcard::fixint::le")] pub u64);

/// For each site, the time of its latest write that an entry has seen. Sorted by site.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vector<'a>(#[serde(borrow)] SmallVec<[(&'a str, Time); 3]>);

impl<'a> Vector<'a> {
    #[inline]
    pub fn get(&self, site: &str) -> Option<Time> {
        self.iter().find(|(name, _)| *name == site).map(|(_, time)| time)
    }

    /// Moves the site's time up to `time`; it never moves down.
    #[inline]
    pub fn raise(&mut self, site: &'a str, time: Time) {
        match self.0.binary_search_by_key(&site, |(name, _)| name) {
            Ok(at) => self.0[at].1 = self.0[at].1.max(time),
            Err(at) => self.0.insert(at, (site, time)),
        }
    }

    /// Whether the entry has seen this write.
    #[inline]
    pub fn covers(&self, write: &Sibling<'_>) -> bool {
        self.get(write.site).is_some_and(|seen| seen >= write.time)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&'a str, Time)> {
        self.0.iter().copied()
    }
}

/// What a write left at its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body<'a> {
    /// A tombstone.
    Destroyed,
    /// Compact JSON.
    Value(#[serde(serialize_with = "codec::as_bytes")] &'a [u8]),
}

impl<'a> Body<'a> {
    #[inline]
    pub fn value(self) -> Option<&'a [u8]> {
        match self {
            Self::Destroyed => None,
            Self::Value(value) => Some(value),
        }
    }
}

/// A write that no other write has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sibling<'a> {
    pub site: &'a str,
    pub time: Time,
    pub epoch: Epoch,
    #[serde(borrow)]
    pub body: Body<'a>,
}

impl<'a> Sibling<'a> {
    /// What tells this write from every other, and orders siblings.
    #[inline]
    pub fn identity(&self) -> (&'a str, Time, Epoch) {
        (self.site, self.time, self.epoch)
    }
}

/// What the resolver made of the siblings. It is stored, so that only a shard's leader runs a resolver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// The sibling at this place is the visible one.
    Sibling(u32),
}

/// The replicated state of one key. It borrows from its encoding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry<'a> {
    #[serde(borrow)]
    pub vector: Vector<'a>,
    /// Sorted by [`Sibling::identity`], and never empty.
    #[serde(borrow)]
    pub siblings: SmallVec<[Sibling<'a>; 1]>,
    pub outcome: Outcome,
}

/// Why an entry from another site cannot be taken.
#[derive(Debug, thiserror::Error)]
pub enum EntryError {
    #[error(transparent)]
    Site(#[from] NameError),
    #[error("its value is refused: {0}")]
    Value(#[from] JsonError),
    #[error("{0}")]
    Inconsistent(&'static str),
}

impl<'a> Entry<'a> {
    /// The entry after a write that has seen all that `seen` covers.
    #[inline]
    pub fn written(mut seen: Vector<'a>, write: Sibling<'a>) -> Self {
        seen.raise(write.site, write.time);
        Self { vector: seen, siblings: smallvec![write], outcome: Outcome::Sibling(0) }
    }

    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let entry: Self = codec::decode(bytes)?;
        let Outcome::Sibling(at) = entry.outcome;
        if at as usize >= entry.siblings.len() {
            return Err(Malformed("an entry's outcome names no sibling".into()));
        }
        Ok(entry)
    }

    /// The write that readers see.
    #[inline]
    pub fn visible(&self) -> &Sibling<'a> {
        let Outcome::Sibling(at) = self.outcome;
        &self.siblings[at as usize]
    }

    /// The value that readers see; none for a tombstone.
    #[inline]
    pub fn value(&self) -> Option<&'a [u8]> {
        self.visible().body.value()
    }

    /// A fingerprint of the version. Sites that agree on the entry agree on it.
    pub fn tag(&self) -> Tag {
        let times = self.vector.iter().map(|(site, time)| (site, time.bits()));
        let writes = self.siblings.iter().map(|sibling| (sibling.site, sibling.epoch.0 ^ sibling.time.bits()));
        Tag(times.chain(writes).fold(0, |hash, (site, number)| {
            xxh3_64_with_seed(&number.to_le_bytes(), xxh3_64_with_seed(site.as_bytes(), hash))
        }))
    }

    /// Checks what decoding does not, for an entry that this site did not build.
    pub fn check(&self) -> Result<(), EntryError> {
        let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(EntryError::Inconsistent(otherwise)) };
        require(self.vector.0.is_sorted_by(|a, b| a.0 < b.0), "its version vector is out of order")?;
        require(self.siblings.is_sorted_by(|a, b| a.identity() < b.identity()), "its siblings are out of order")?;
        for (site, time) in self.vector.iter() {
            SiteName::check(site)?;
            require(time <= Time::MAX, "its time is after the year 9999")?;
        }
        for sibling in &self.siblings {
            require(self.vector.covers(sibling), "its version vector does not cover its siblings")?;
            if let Body::Value(value) = sibling.body {
                require(json::compact(value)?.len() == value.len(), "its value is not compact JSON")?;
            }
        }
        Ok(())
    }
}

/// A fingerprint of an entry's version, which HTTP shows as its `ETag`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag(pub u64);

impl Tag {
    /// Reads exactly what [`Display`](fmt::Display) writes.
    pub fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self).filter(|tag| tag.to_string() == text)
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write<'a>(site: &'a str, millis: u64, value: &'a str) -> Sibling<'a> {
        Sibling { site, time: Time::from_millis(millis), epoch: Epoch(9), body: Body::Value(value.as_bytes()) }
    }

    #[test]
    fn an_entry_encodes_as_documented() {
        let time = [0, 0, 1, 0, 0, 0, 0, 0];
        let expected =
            [&[1, 1, b'a'][..], &time, &[1, 1, b'a'], &time, &[9, 0, 0, 0, 0, 0, 0, 0], &[1, 1, b'7'], &[0, 0]]
                .concat();
        let entry = Entry::written(Vector::default(), write("a", 1, "7"));
        assert_eq!(codec::encode(&entry), expected);
        assert_eq!(Entry::decode(&expected).unwrap(), entry);
    }

    #[test]
    fn an_outcome_beyond_the_siblings_does_not_decode() {
        let entry = Entry { outcome: Outcome::Sibling(1), ..Entry::written(Vector::default(), write("a", 1, "7")) };
        assert!(Entry::decode(&codec::encode(&entry)).is_err());
    }

    #[test]
    fn a_peer_cannot_slip_in_a_value_that_would_break_a_stream() {
        assert!(Entry::written(Vector::default(), write("a", 1, "[1]")).check().is_ok());
        for bad in ["[1,\n2]", "{", ""] {
            assert!(Entry::written(Vector::default(), write("a", 1, bad)).check().is_err(), "{bad:?}");
        }
        assert!(Entry::written(Vector::default(), write("a\"", 1, "1")).check().is_err());
    }

    #[test]
    fn the_tag_changes_with_each_write_even_of_the_same_value() {
        let first = Entry::written(Vector::default(), write("a", 1, "7"));
        let second = Entry::written(first.vector.clone(), write("a", 2, "7"));
        assert_ne!(first.tag(), second.tag());
        assert_eq!(Tag::parse(&first.tag().to_string()), Some(first.tag()));
    }
}
