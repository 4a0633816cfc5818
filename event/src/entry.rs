//! All that a site knows about one key: the writes that no other write has seen, and which ones they replaced.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::codec::{self, Malformed};
use crate::json::{self, JsonError};
use crate::{Dot, Epoch, Life, Load, NameError, Presence, Simple, SiteName, Tag, Time, Vector};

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

/// How much of a write a site has been given. Only a filtered link gives less than all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Extent {
    Whole,
    /// Some of the value, with a hash of that.
    Partial(u32),
    /// None of it, because it does not pass the filter. It counts as a destroy.
    Withdrawn,
    /// None of it, because it has lost a conflict. No resolver sees it.
    Withheld,
    /// This site has given up its value. To other sites it counts as held, and they are told nothing of it.
    Evicted,
}

impl Extent {
    /// Of two forms of one write, a site keeps that of the higher rank.
    #[inline]
    pub fn rank(self) -> u8 {
        match self {
            Self::Whole | Self::Evicted => 3,
            Self::Partial(_) => 2,
            Self::Withdrawn => 1,
            Self::Withheld => 0,
        }
    }
}

/// A write that no other write has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sibling<'a> {
    pub life: Life,
    /// Whether a transaction has written it, or a write that it replaced. Repair sends a `{tag}`'s such writes together.
    pub is_transacted: bool,
    #[serde(borrow)]
    pub dot: Dot<'a>,
    #[serde(borrow)]
    pub body: Body<'a>,
    /// Under `merge-fields`, when each field last changed. Otherwise empty.
    #[serde(serialize_with = "codec::as_bytes")]
    pub stamps: &'a [u8],
    pub extent: Extent,
}

impl<'a> Sibling<'a> {
    /// A whole, lasting write with no stamps.
    #[inline]
    pub fn new(dot: Dot<'a>, body: Body<'a>) -> Self {
        Self { life: Life::Lasting, is_transacted: false, dot, body, stamps: &[], extent: Extent::Whole }
    }

    #[inline]
    pub fn is_whole(&self) -> bool {
        self.extent == Extent::Whole
    }
}

pub type Siblings<'a> = SmallVec<[Sibling<'a>; 1]>;

/// What readers see of the siblings. It is stored, so that only a shard's leader runs a resolver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome<'a> {
    /// There is one sibling, and it has a value.
    Plain,
    /// The sibling at this place.
    Sibling(u32),
    /// What the resolver made of them, or nothing if there are none.
    Made(#[serde(borrow)] Body<'a>),
    /// What the region's store has. No sibling has a value.
    Loaded(#[serde(borrow)] Load<'a>),
}

/// The replicated state of one key. It borrows from its encoding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry<'a> {
    #[serde(borrow)]
    pub outcome: Outcome<'a>,
    /// Sorted by dot. There are none if all were removed by a destroy that has since been forgotten.
    #[serde(borrow)]
    pub siblings: Siblings<'a>,
    /// The other writes that the entry has seen, where no sibling's dot covers them.
    #[serde(borrow)]
    pub replaced: Vector<'a>,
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
    /// The entry of siblings that have seen the writes in `seen`. The latest is visible until a resolver says more.
    #[inline(always)]
    pub fn new(mut siblings: Siblings<'a>, seen: impl IntoIterator<Item = Dot<'a>>) -> Self {
        if siblings.len() > 1 {
            siblings.sort_unstable_by_key(|write| write.dot);
        }
        let replaced = seen.into_iter().filter(|dot| !siblings.iter().any(|write| write.dot.covers(*dot))).collect();
        let outcome = match siblings[..] {
            [] => Outcome::Made(Body::Destroyed),
            [Sibling { body: Body::Value(_), .. }] => Outcome::Plain,
            _ => Outcome::Sibling(siblings.len() as u32 - 1),
        };
        Self { outcome, siblings, replaced }
    }

    /// The entry that holds nothing, and replaces these writes.
    pub fn without(seen: impl IntoIterator<Item = Dot<'a>>) -> Self {
        Self::new(Siblings::new(), seen)
    }

    #[inline(always)]
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match Simple::decode(bytes) {
            Some(simple) => Ok(simple.into()),
            None => Self::decode_any(bytes),
        }
    }

    fn decode_any(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let entry: Self = codec::decode(bytes)?;
        let fits = match entry.outcome {
            Outcome::Plain => entry.siblings.len() == 1,
            Outcome::Sibling(at) => (at as usize) < entry.siblings.len(),
            Outcome::Made(_) | Outcome::Loaded(_) => true,
        };
        if fits { Ok(entry) } else { Err(Malformed("an entry's outcome names no sibling".into())) }
    }

    /// The same entry, with a shorter lifetime.
    pub fn reborrow<'b>(&self) -> Entry<'b>
    where
        'a: 'b,
    {
        let replaced = self.replaced.iter().map(|dot| Dot { ..dot }).collect();
        Entry {
            outcome: self.outcome,
            siblings: self.siblings.iter().map(|write| Sibling { ..*write }).collect(),
            replaced,
        }
    }

    /// Whether an encoded entry is one value, and so neither a tombstone nor a conflict.
    #[inline]
    pub fn is_plain(encoded: &[u8]) -> bool {
        encoded.first() == Some(&0)
    }

    /// The value that readers see of an encoded entry, which is empty if it has been removed. Of a plain one, it reads
    /// nothing else.
    #[inline]
    pub fn value_of(mut encoded: &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
        match encoded {
            [] => Ok(None),
            _ if let Some((.., value)) = Simple::parts(encoded) => Ok(Some(value)),
            [0, 1, ..] => codec::take::<([u8; 2], Life, bool, Time, &[u8], Epoch, Body<'_>)>(&mut encoded)
                .map(|(.., body)| body.value()),
            _ => Ok(Self::decode(encoded)?.value()),
        }
    }

    /// Appends the encoding of the entry with another outcome.
    #[inline]
    pub fn append_with(&self, outcome: Outcome<'_>, out: &mut Vec<u8>) {
        codec::append(out, &(outcome, &self.siblings, &self.replaced));
    }

    /// What readers see under an outcome, and the place of the sibling that it is, if it is one.
    #[inline]
    pub fn shown_by<'b>(&self, outcome: Outcome<'b>) -> (Body<'b>, Option<usize>)
    where
        'a: 'b,
    {
        match outcome {
            Outcome::Plain => (self.siblings[0].body, Some(0)),
            Outcome::Sibling(at) => (self.siblings[at as usize].body, Some(at as usize)),
            Outcome::Made(body) => (body, None),
            Outcome::Loaded(load) => (Body::Value(load.value), None),
        }
    }

    /// What readers see.
    #[inline]
    pub fn body(&self) -> Body<'a> {
        self.shown_by(self.outcome).0
    }

    /// The value that readers see; none for a tombstone.
    #[inline]
    pub fn value(&self) -> Option<&'a [u8]> {
        self.body().value()
    }

    /// The entry's version vector.
    #[inline]
    pub fn dots(&self) -> impl Iterator<Item = Dot<'a>> {
        self.siblings.iter().map(|write| write.dot).chain(self.replaced.iter())
    }

    /// Whether the entry has seen this write.
    #[inline]
    pub fn covers(&self, dot: Dot<'_>) -> bool {
        self.dots().any(|seen| seen.covers(dot))
    }

    /// Whether this write is among the siblings.
    #[inline]
    pub fn holds(&self, dot: Dot<'_>) -> bool {
        self.siblings.iter().any(|write| write.dot == dot)
    }

    /// The sibling that is this write.
    #[inline]
    pub fn sibling(&self, dot: Dot<'_>) -> Option<&Sibling<'a>> {
        self.siblings.iter().find(|write| write.dot == dot)
    }

    /// Whether this form of a write is more than the entry holds of it.
    #[inline]
    pub fn has_less_of(&self, write: &Sibling<'_>) -> bool {
        self.sibling(write.dot).is_some_and(|held| held.extent.rank() < write.extent.rank())
    }

    /// Whether a filtered link has left none of its writes incomplete.
    #[inline]
    pub fn is_whole(&self) -> bool {
        self.siblings.iter().all(Sibling::is_whole)
    }

    /// Whether the value that readers see may lack fields.
    #[inline]
    pub fn is_partial(&self) -> bool {
        let is_partial = |write: &Sibling<'_>| matches!(write.extent, Extent::Partial(_));
        match self.shown_by(self.outcome) {
            (Body::Destroyed, _) => false,
            (_, Some(winner)) => is_partial(&self.siblings[winner]),
            (_, None) => self.siblings.iter().any(is_partial),
        }
    }

    /// What other sites may be told of it: the whole writes. None if it has writes, and none is whole.
    #[inline]
    pub fn into_shareable(mut self) -> Option<Self> {
        if self.load().is_some() {
            self = self.unloaded();
        }
        if self.is_whole() {
            return Some(self);
        }
        self.siblings.retain(|write| write.is_whole());
        (!self.siblings.is_empty()).then(|| Self::new(self.siblings, self.replaced.iter()))
    }

    /// A hash of which writes it holds, and how much of each. What they replaced is left out, since sites forget
    /// that at their own pace.
    pub fn fingerprint(&self) -> u64 {
        self.siblings.iter().fold(0, |hash, Sibling { dot, extent, .. }| {
            let shape = if let Extent::Partial(shape) = extent { u64::from(*shape) } else { 0 };
            let numbers = [dot.time.bits(), dot.epoch.0, shape << 8 | u64::from(extent.rank())].map(u64::to_le_bytes);
            xxh3_64_with_seed(numbers.as_flattened(), xxh3_64_with_seed(dot.site.as_bytes(), hash))
        })
    }

    /// Its share of the digest of its key's leaf, which is the exclusive or of all the shares.
    pub fn share(&self, key: &[u8]) -> u64 {
        if self.siblings.is_empty() { 0 } else { xxh3_64_with_seed(key, self.fingerprint()) }
    }

    /// Sites that agree on the entry agree on its tag. It also changes if another resolver shows another value.
    pub fn tag(&self) -> Tag {
        if let Some(load) = self.load() {
            return Tag(xxh3_64_with_seed(load.value, 0));
        }
        match self.value().filter(|_| self.siblings.len() > 1) {
            Some(resolved) => Tag(xxh3_64_with_seed(resolved, self.fingerprint())),
            None => Tag(self.fingerprint()),
        }
    }

    /// The entry without its values: enough to tell whether merging would change it.
    pub fn outline(&self) -> Self {
        if self.load().is_some() {
            return self.unloaded().outline();
        }
        let shape = |body: Body<'_>| body.value().map_or(Body::Destroyed, |_| Body::Value(&[]));
        let siblings = self.siblings.iter().map(|write| Sibling { body: shape(write.body), stamps: &[], ..*write });
        Self {
            outcome: if self.presence() == Presence::Invalid {
                self.outcome
            } else {
                Outcome::Made(shape(self.body()))
            },
            siblings: siblings.collect(),
            replaced: self.replaced.clone(),
        }
    }

    /// Checks what decoding does not, for an entry that this site did not build. Its outcome is never believed.
    pub fn check(&self) -> Result<(), EntryError> {
        let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(EntryError::Inconsistent(otherwise)) };
        require(self.replaced.is_sorted(), "its version vector is out of order")?;
        require(self.siblings.is_sorted_by(|a, b| a.dot < b.dot), "its siblings are out of order")?;
        for dot in self.dots() {
            SiteName::check(dot.site)?;
            require(dot.time <= Time::MAX, "its time is after the year 9999")?;
        }
        for sibling in &self.siblings {
            let is_replaced = self.dots().filter(|seen| seen.covers(sibling.dot)).count() > 1;
            require(!is_replaced, "it holds a write that it has replaced")?;
            let has_value = matches!(sibling.extent, Extent::Partial(_));
            require(sibling.is_whole() || has_value == sibling.body.value().is_some(), "a write is not what it says")?;
            let fits = match sibling.life {
                Life::Lasting => true,
                Life::Until(deadline, _) => sibling.body != Body::Destroyed && deadline <= Time::MAX,
                Life::Invalid | Life::Ended => sibling.body == Body::Destroyed,
            };
            require(fits && sibling.extent != Extent::Evicted, "a write cannot have ended as it says")?;
            if let Body::Value(value) = sibling.body {
                require(json::compact(value)?.len() == value.len(), "its value is not compact JSON")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Epoch;

    fn written<'a>(site: &'a str, millis: u64, value: &'a str) -> Entry<'a> {
        let dot = Dot { time: Time::from_millis(millis), site, epoch: Epoch(9) };
        Entry::new([Sibling::new(dot, Body::Value(value.as_bytes()))].into(), [])
    }

    #[test]
    fn an_entry_encodes_as_documented() {
        let dot = [&[0, 0, 1, 0, 0, 0, 0, 0][..], &[1, b'a'], &[9, 0, 0, 0, 0, 0, 0, 0]].concat();
        let expected = [&[0, 1, 0, 0][..], &dot, &[1, 1, b'7'], &[0, 0], &[0]].concat();
        assert_eq!(codec::encode(&written("a", 1, "7")), expected);
        assert_eq!(Entry::decode(&expected).unwrap(), written("a", 1, "7"));
        assert!(Entry::is_plain(&expected) && !Entry::is_plain(&codec::encode(&Entry::without([]))));
    }

    #[test]
    fn the_short_ways_of_coding_agree_with_the_derived_ones_whatever_byte_is_changed() {
        for length in [1, 127, 128, 16_383, 16_384] {
            let encoded = codec::encode(&written("a", 1, &"7".repeat(length)));
            assert!(Simple::decode(&encoded).is_some());
            for at in (0..encoded.len()).filter(|at| *at < 30 || at + 5 > encoded.len()) {
                for byte in [0, 1, 2, 3, 0x7f, 0x80, 0x81, 0xff] {
                    let mut changed = encoded.clone();
                    changed[at] = byte;
                    for bytes in [&changed[..], &changed[..at], &[&changed[..], &[0]].concat()] {
                        assert_eq!(Entry::decode(bytes), Entry::decode_any(bytes));
                        if let Some(simple) = Simple::decode(bytes) {
                            let mut out = Vec::new();
                            simple.append(&mut out);
                            assert_eq!(out, codec::encode(&Entry::from(simple)));
                        }
                    }
                }
            }
        }
    }

    #[test]
    fn an_outcome_beyond_the_siblings_does_not_decode() {
        let entry = Entry { outcome: Outcome::Sibling(1), ..written("a", 1, "7") };
        assert!(Entry::decode(&codec::encode(&entry)).is_err());
    }

    #[test]
    fn a_peer_cannot_slip_in_a_value_that_would_break_a_stream() {
        assert!(written("a", 1, "[1]").check().is_ok());
        for bad in ["[1,\n2]", "{", ""] {
            assert!(written("a", 1, bad).check().is_err(), "{bad:?}");
        }
        assert!(written("a\"", 1, "1").check().is_err());
    }

    #[test]
    fn the_tag_changes_with_each_write_even_of_the_same_value() {
        let (first, second) = (written("a", 1, "7"), written("a", 2, "7"));
        assert_ne!(first.tag(), second.tag());
        assert_eq!(Tag::parse(&first.tag().to_string()), Some(first.tag()));
    }
}
