//! A change to one entry, as the log records it and as a link carries it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::codec::{self, Item, Malformed};
use crate::old::Old;

/// The key of a change that clears its region. No entry has it. The change's entry replaces the writes cleared.
pub const CLEAR_KEY: &str = "";

/// What a change looks like to someone reading the region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    Create,
    Update,
    Destroy,
    /// The value is gone for its age, or by eviction.
    Expire,
    /// The value is gone, and the key stays.
    Invalidate,
}

impl Op {
    /// Whether the key has a value afterwards.
    #[inline]
    pub fn leaves_value(self) -> bool {
        matches!(self, Self::Create | Self::Update)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Destroy => "destroy",
            Self::Expire => "expire",
            Self::Invalidate => "invalidate",
        }
    }
}

/// A change's place in its atomic group. No record or frame ends inside a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Group {
    #[default]
    Alone,
    /// More of the group with this id follows.
    Part(u64),
    Last(u64),
}

impl Group {
    #[inline]
    pub fn continues(self) -> bool {
        matches!(self, Self::Part(_))
    }

    #[inline]
    pub fn id(self) -> Option<u64> {
        if let Self::Part(id) | Self::Last(id) = self { Some(id) } else { None }
    }

    /// The groups that repairs make have the id 0, and are no transactions.
    #[inline]
    pub fn transaction(self) -> Option<u64> {
        self.id().filter(|id| *id != 0)
    }
}

/// The state of a key after a change: all that another site needs of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version<'a> {
    pub key: &'a str,
    /// An encoded [`Entry`](crate::Entry), which most readers only copy. Empty in a change that drops a tombstone.
    pub entry: &'a [u8],
    pub group: Group,
}

impl<'a> Item<'a> for Version<'a> {
    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        codec::fetch_ahead(bytes);
        let (key, entry) = (codec::take_text(bytes)?, codec::take_bytes(bytes)?);
        Ok(Self { key, entry, group: if codec::skip(bytes, [0]) { Group::Alone } else { codec::take(bytes)? } })
    }

    #[inline]
    fn append(&self, out: &mut Vec<u8>) {
        codec::append_bytes(out, self.key.as_bytes());
        codec::append_bytes(out, self.entry);
        if self.group == Group::Alone { out.push(0) } else { codec::append(out, &self.group) }
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.key.len() + self.entry.len()
    }
}

/// One decided change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change<'a> {
    pub version: Version<'a>,
    /// None where readers see no difference, as when the loser of a conflict arrives. Links still carry it.
    pub op: Option<Op>,
    /// The place of the sibling that the event is credited to.
    pub author: u32,
    old: Option<Old<'a>>,
}

/// By their numbers in the log.
const OPS: [Option<Op>; 6] =
    [None, Some(Op::Create), Some(Op::Update), Some(Op::Destroy), Some(Op::Expire), Some(Op::Invalidate)];

impl<'a> Change<'a> {
    /// `old` is what readers saw before it.
    #[inline]
    pub fn new(version: Version<'a>, op: Option<Op>, author: u32, old: Option<&'a [u8]>) -> Self {
        Self { version, op, author, old: old.map(|old| Old::beside(version.entry, old)) }
    }

    /// A change that makes no event.
    pub fn unseen(key: &'a str, entry: &'a [u8]) -> Self {
        Self::new(Version { key, entry, group: Group::Alone }, None, 0, None)
    }

    /// What readers saw before the event.
    #[inline]
    pub fn old(&self) -> Option<Cow<'a, [u8]>> {
        self.old.map(Old::value)
    }

    #[inline]
    pub fn has_old(&self) -> bool {
        self.old.is_some()
    }

    /// How much longer the old value is than what the log holds of it.
    #[inline]
    pub fn shared_bytes(&self) -> usize {
        self.old.as_ref().map_or(0, Old::shared_bytes)
    }
}

impl<'a> Item<'a> for Change<'a> {
    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let (version, op) = (Version::take(bytes)?, OPS.get(codec::take_number(bytes)? as usize));
        let (op, author) = (*op.ok_or_else(|| codec::malformed("there is no such op"))?, codec::take_number(bytes)?);
        Ok(Self { version, op, author, old: Old::take(version.entry, bytes)? })
    }

    #[inline]
    fn append(&self, out: &mut Vec<u8>) {
        self.version.append(out);
        out.push(self.op.map_or(0, |op| op as u8 + 1));
        codec::append_number(out, self.author as usize);
        Old::append(self.old.as_ref(), self.version.entry, out);
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.version.bytes() + self.old.as_ref().map_or(0, Old::bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Body, Dot, Entry, Epoch, Sibling, Time};

    fn entry(value: Option<&[u8]>) -> Vec<u8> {
        let dot = Dot { time: Time::from_millis(1), site: "a", epoch: Epoch(9) };
        codec::encode(&Entry::new([Sibling::new(dot, value.map_or(Body::Destroyed, Body::Value))].into(), []))
    }

    fn encoded(change: &Change<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        change.append(&mut out);
        out
    }

    #[test]
    fn a_change_comes_back_whole_and_not_at_all_when_it_is_cut() {
        for seed in 0..2000 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let old = Vec::from_iter((0..dice.usize(..200)).map(|_| dice.u8(b'0'..=b'1')));
            let (mut new, at) = (old.clone(), dice.usize(..=old.len()));
            new.splice(at..dice.usize(at..=old.len()), vec![b'1'; dice.usize(..3)]);
            let (entry, old) = (entry((seed % 7 > 0).then_some(&new)), (seed % 5 > 0).then_some(&old[..]));
            let group = [Group::Alone, Group::Part(seed), Group::Last(u64::MAX)][dice.usize(..3)];
            let (op, author) = (OPS[dice.usize(..OPS.len())], [0, 1, u32::MAX][dice.usize(..3)]);
            let change = Change::new(Version { key: "é", entry: &entry, group }, op, author, old);
            let (bytes, is_taken) = (encoded(&change), |mut bytes: &[u8]| Change::take(&mut bytes).is_ok());
            let read = Change::take(&mut &bytes[..]).unwrap();
            assert_eq!((read, read.old().as_deref()), (change, old), "seed {seed}");
            assert!(!(0..bytes.len()).any(|end| is_taken(&bytes[..end])), "seed {seed}");
        }
    }

    #[test]
    fn an_update_of_one_field_is_hardly_longer_than_a_create() {
        let value = |status: &str| format!(r#"{{"a":"{0}","status":"{status}","z":"{0}"}}"#, "x".repeat(5000));
        let (entry, old) = (entry(Some(value("paid").as_bytes())), value("waiting"));
        let version = Version { key: "k", entry: &entry, group: Group::Alone };
        let [create, update] =
            [None, Some(old.as_bytes())].map(|old| encoded(&Change::new(version, None, 0, old)).len());
        assert!(update < create + 20, "{update} and {create}");
    }
}
