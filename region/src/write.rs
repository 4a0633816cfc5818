//! What is asked of a shard, and what it answers.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Item, Malformed};
use tidegate_event::{Body, Ending, Epoch, Group, RegionName, Run, Tag};

use crate::Touch;

/// What to do to an entry. Whoever builds it has checked the key and the bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action<'a> {
    Put(#[serde(serialize_with = "codec::as_bytes")] &'a [u8]),
    /// A JSON Merge Patch.
    Patch(#[serde(serialize_with = "codec::as_bytes")] &'a [u8]),
    Destroy,
    /// Another site's version. With the key [`CLEAR_KEY`](tidegate_event::CLEAR_KEY), a clear.
    Merge {
        /// An encoded [`Entry`](tidegate_event::Entry).
        #[serde(serialize_with = "codec::as_bytes")]
        entry: &'a [u8],
        /// An epoch in which the site that sent it held it.
        epoch: Epoch,
    },
    /// As a merge, of an encoded [`Delta`](tidegate_event::Delta).
    Amend {
        #[serde(serialize_with = "codec::as_bytes")]
        delta: &'a [u8],
        epoch: Epoch,
    },
    /// Drops a tombstone that nothing needs, removes cleared writes, and resolves a conflict again.
    Review,
    /// As a merge, from a filtered link whose form of a write replaces this site's.
    Recast(#[serde(serialize_with = "codec::as_bytes")] &'a [u8]),
    /// Drops an entry without a value that a filtered link has left, if it holds just the writes of this one.
    Release(#[serde(serialize_with = "codec::as_bytes")] &'a [u8]),
    /// Removes the value, and keeps the key.
    Invalidate,
    /// Only has its condition judged.
    Check,
    /// Ends the value if it is past its deadline, or has been idle for too long.
    Expire,
    /// Gives up the value at this site alone: as an expiry, or with no ending as an eviction.
    Shed(Option<Ending>),
    /// As an eviction, of which no one is told.
    Pass,
    /// Records reads. With no uses, it only gives the entry the ranks that its region needs.
    Touch(Touch),
    /// What the region's store has for the key. It is left out if the key has changed since the store was asked.
    Load(#[serde(borrow)] Body<'a>, Basis),
}

/// How a shard stood before a store was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Basis {
    pub epoch: Epoch,
    pub index: u64,
    /// Of the region.
    pub clears: u64,
}

impl Action<'_> {
    /// Whether it is a caller's own, and so subject to locks and to the region's writer.
    #[inline]
    pub fn is_local(self) -> bool {
        matches!(self, Self::Put(_) | Self::Patch(_) | Self::Destroy | Self::Invalidate)
    }

    /// Whether it may remove a value and leave the key's row in a store as it is.
    #[inline]
    pub(crate) fn can_end_a_value(self) -> bool {
        matches!(self, Self::Expire | Self::Shed(_) | Self::Pass | Self::Invalidate | Self::Load(..))
    }
}

/// A write's own time to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ttl {
    Never,
    For(Duration),
    /// The value keeps its deadline, unless its `ttl-field` or its region gives another. A patch that asks for nothing
    /// gets this.
    Inherited,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tags {
    Any,
    OneOf(Vec<Tag>),
}

impl Tags {
    /// `current` is none for a key that has no value.
    pub fn matches(&self, current: Option<Tag>) -> bool {
        current.is_some_and(|tag| match self {
            Self::Any => true,
            Self::OneOf(tags) => tags.contains(&tag),
        })
    }
}

/// What a write requires of the version it replaces.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
}

impl Condition {
    pub(crate) fn holds(&self, current: Option<Tag>) -> bool {
        self.if_match.as_ref().is_none_or(|tags| tags.matches(current))
            && !self.if_none_match.as_ref().is_some_and(|tags| tags.matches(current))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Write<'a> {
    pub key: &'a str,
    pub action: Action<'a>,
    pub condition: Option<Condition>,
    pub group: Group,
    pub ttl: Option<Ttl>,
}

impl<'a> Write<'a> {
    /// A write on its own, with no condition.
    #[inline]
    pub fn new(key: &'a str, action: Action<'a>) -> Self {
        Self { key, action, condition: None, group: Group::Alone, ttl: None }
    }

    /// Its own time to live, or the one that its action implies.
    pub(crate) fn effective_ttl(&self) -> Option<Ttl> {
        self.ttl.or(matches!(self.action, Action::Patch(_)).then_some(Ttl::Inherited))
    }
}

/// The numbers of the two usual [`Action`]s.
const PUT: [u8; 1] = [0];
const MERGE: [u8; 1] = [3];
/// No condition, no group and no time to live.
const BARE: [u8; 3] = [0; 3];

impl<'a> Item<'a> for Write<'a> {
    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        codec::fetch_ahead(bytes);
        let key = codec::take_text(bytes)?;
        let action = if codec::skip(bytes, PUT) {
            Action::Put(codec::take_bytes(bytes)?)
        } else if codec::skip(bytes, MERGE) {
            Action::Merge { entry: codec::take_bytes(bytes)?, epoch: codec::take(bytes)? }
        } else {
            codec::take(bytes)?
        };
        if codec::skip(bytes, BARE) {
            return Ok(Self::new(key, action));
        }
        let (condition, group, ttl) = codec::take(bytes)?;
        Ok(Self { key, action, condition, group, ttl })
    }

    #[inline]
    fn append(&self, out: &mut Vec<u8>) {
        codec::append_bytes(out, self.key.as_bytes());
        match self.action {
            Action::Put(value) => {
                out.extend_from_slice(&PUT);
                codec::append_bytes(out, value);
            }
            Action::Merge { entry, epoch } => {
                out.extend_from_slice(&MERGE);
                codec::append_bytes(out, entry);
                out.extend_from_slice(&epoch.0.to_le_bytes());
            }
            _ => codec::append(out, &self.action),
        }
        match self {
            Self { condition: None, group: Group::Alone, ttl: None, .. } => out.extend_from_slice(&BARE),
            Self { condition, group, ttl, .. } => codec::append(out, &(condition, group, ttl)),
        }
    }

    #[inline]
    fn bytes(&self) -> usize {
        self.key.len()
            + match self.action {
                Action::Put(bytes)
                | Action::Patch(bytes)
                | Action::Merge { entry: bytes, .. }
                | Action::Amend { delta: bytes, .. }
                | Action::Recast(bytes)
                | Action::Release(bytes)
                | Action::Load(Body::Value(bytes), _) => bytes.len(),
                _ => 0,
            }
    }
}

/// What became of a write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Created(Tag),
    Updated(Tag),
    /// Anything else, whether or not it changed anything.
    Done,
    ConditionFailed,
    /// A patch would make the value larger than the limit.
    TooLarge,
    Refused(Box<Refusal>),
    /// The site does not have the base of a delta.
    Mismatch,
    /// Of a transaction: for each of its writes, the tag of the value that it has left.
    Committed(Vec<Option<Tag>>),
    /// Of a function: its results, as JSON.
    Returned(Vec<String>),
}

/// A write that is not made, and ends its request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub key: String,
    /// How many writes come before it in its request.
    pub place: usize,
    pub reason: Reason,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// The site has only a part of the key's value.
    Partial,
    /// A condition of a transaction does not hold.
    Conflict,
    /// A transaction, or a value that it patches, is over a limit.
    TooLarge,
    /// Under global scope, someone else holds a lock.
    Locked,
    /// This token does not hold a lock on the key.
    Fenced(u64),
    /// By the writer, or for the field that gives the time to live.
    Vetoed(String),
    /// A function has failed.
    Failed(String),
    /// A function has reached for what its caller's token does not allow.
    Forbidden(String),
    /// By the region's store.
    Rejected(String),
    /// An invalidation would remove a value that the store has yet to get.
    Unstored,
    /// A function has read a key of this region that must be loaded first.
    Unloaded(RegionName),
}

impl Reason {
    pub const NAMES: [&str; 11] = [
        "partial",
        "conflict",
        "too-large",
        "locked",
        "fenced",
        "vetoed",
        "failed",
        "forbidden",
        "rejected",
        "unstored",
        "unloaded",
    ];

    pub fn name(&self) -> &'static str {
        Self::NAMES[match self {
            Self::Partial => 0,
            Self::Conflict => 1,
            Self::TooLarge => 2,
            Self::Locked => 3,
            Self::Fenced(_) => 4,
            Self::Vetoed(_) => 5,
            Self::Failed(_) => 6,
            Self::Forbidden(_) => 7,
            Self::Rejected(_) => 8,
            Self::Unstored => 9,
            Self::Unloaded(_) => 10,
        }]
    }

    pub fn at(self, key: &str, place: usize) -> Verdict {
        Verdict::Refused(Refusal { key: key.into(), place, reason: self }.into())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = &self.key;
        match &self.reason {
            Reason::Partial => write!(
                f,
                "this site has only some fields of key {key:?}, since they come through a `select`; write it where it is whole"
            ),
            Reason::Conflict => write!(f, "key {key:?} is not in the state that the transaction requires"),
            Reason::TooLarge => write!(
                f,
                "at key {key:?}, a value is over the limit of 8 MiB, or the transaction with the values that it replaces over that of 32 MiB"
            ),
            Reason::Locked => {
                write!(f, "key {key:?} is still locked by another holder after the region's `lock-timeout`")
            }
            Reason::Fenced(token) => {
                write!(f, "the write of key {key:?} is fenced off: token {token} holds no lock on it")
            }
            Reason::Vetoed(cause) => write!(f, "the write of key {key:?} is refused: {cause}"),
            Reason::Failed(cause) | Reason::Forbidden(cause) => f.write_str(cause),
            Reason::Rejected(cause) if key.is_empty() => write!(f, "the store has refused the writes: {cause}"),
            Reason::Rejected(cause) => write!(f, "the store has refused the write of key {key:?}: {cause}"),
            Reason::Unstored => write!(f, "key {key:?} cannot be invalidated until the store has its value; try again"),
            Reason::Unloaded(region) => write!(
                f,
                "the call reads over 100 keys that must be loaded, such as {key:?} of region {region}; name them in the call"
            ),
        }
    }
}

impl Verdict {
    /// Whether none of the request's later writes has been made.
    pub fn ends_request(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Mismatch)
    }
}

/// Runs of [`Write`]s for one shard, decided in order. A long one may span records.
///
/// Only the last write gets a verdict, so one that can be refused, a patch or one with a condition, goes alone.
#[derive(Debug)]
pub struct Request {
    pub(crate) runs: VecDeque<Run>,
    pub(crate) decided: usize,
    /// Tokens that must hold their locks.
    pub fences: Vec<u64>,
    /// A draft is full once this many of the writes are decided.
    pub pause_at: usize,
}

impl Request {
    pub fn new(runs: Vec<Run>) -> Self {
        Self { runs: runs.into(), decided: 0, fences: Vec::new(), pause_at: usize::MAX }
    }

    /// How many writes are still to be decided.
    pub fn writes(&self) -> usize {
        self.runs.iter().map(|run| run.count as usize).sum()
    }

    /// How many have been decided, not counting one that has ended the request.
    pub fn decided(&self) -> usize {
        self.decided
    }

    /// Passes over writes, decided earlier, until only `left` remain.
    pub fn skip_to(&mut self, left: usize) -> Result<(), Malformed> {
        let excess = self.writes().saturating_sub(left) as u32;
        self.decided += excess as usize;
        Run::skip(&mut self.runs, excess, |rest| Write::take(rest).map(drop))
    }

    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.iter()
    }

    pub fn regions(&self) -> impl Iterator<Item = &RegionName> {
        self.runs.iter().map(|run| &run.context.source.region)
    }

    pub fn bytes(&self) -> usize {
        self.runs.iter().map(|run| run.body.len()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_coded_as_its_derived_parts_are() {
        let condition = Condition { if_match: Some(Tags::Any), if_none_match: None };
        for action in
            [Action::Put(b"1"), Action::Merge { entry: b"e", epoch: Epoch(7) }, Action::Patch(b"{}"), Action::Destroy]
        {
            let bare = || Write::new("k", action);
            for write in [
                bare(),
                Write { condition: Some(condition.clone()), ..bare() },
                Write { group: Group::Last(0), ..bare() },
                Write { ttl: Some(Ttl::Never), ..bare() },
            ] {
                let mut out = Vec::new();
                write.append(&mut out);
                assert_eq!(out, codec::encode(&(write.key, action, &write.condition, write.group, write.ttl)));
                assert_eq!(Write::take(&mut &out[..]), Ok(write));
            }
        }
    }
}
