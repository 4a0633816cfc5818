//! What is asked of a shard, and what it answers.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_event::{Epoch, Group, RegionName, Run, Tag};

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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write<'a> {
    pub key: &'a str,
    #[serde(borrow)]
    pub action: Action<'a>,
    pub condition: Option<Condition>,
    pub group: Group,
}

impl<'a> Write<'a> {
    /// A write on its own, with no condition.
    #[inline]
    pub fn new(key: &'a str, action: Action<'a>) -> Self {
        Self { key, action, condition: None, group: Group::Alone }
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
    /// The site has only a part of this key's value.
    Partial(String),
    /// The site does not have the base of a delta.
    Mismatch,
}

impl Verdict {
    /// Whether none of the request's later writes has been made.
    pub fn ends_request(&self) -> bool {
        matches!(self, Self::Partial(_) | Self::Mismatch)
    }
}

/// Runs of [`Write`]s for one shard, decided in order. A long one may span records.
///
/// Only the last write gets a verdict, so one that can be refused, a patch or one with a condition, goes alone.
#[derive(Debug)]
pub struct Request {
    pub(crate) runs: VecDeque<Run>,
    pub(crate) decided: usize,
}

impl Request {
    pub fn new(runs: Vec<Run>) -> Self {
        Self { runs: runs.into(), decided: 0 }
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
        Run::skip(&mut self.runs, excess, |rest| codec::take::<Write<'_>>(rest).map(drop))
    }

    pub fn regions(&self) -> impl Iterator<Item = &RegionName> {
        self.runs.iter().map(|run| &run.context.source.region)
    }

    pub fn bytes(&self) -> usize {
        self.runs.iter().map(|run| run.body.len()).sum()
    }
}
