//! A change to one entry, as the log records it and as a link carries it.

use serde::{Deserialize, Serialize};

use crate::{Body, codec};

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version<'a> {
    pub key: &'a str,
    /// An encoded [`Entry`](crate::Entry), which most readers only copy. Empty in a change that drops a tombstone.
    #[serde(serialize_with = "codec::as_bytes")]
    pub entry: &'a [u8],
    pub group: Group,
}

/// One decided change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change<'a> {
    #[serde(borrow)]
    pub version: Version<'a>,
    /// None where readers see no difference, as when the loser of a conflict arrives. Links still carry it.
    pub op: Option<Op>,
    /// The place of the sibling that the event is credited to.
    pub author: u32,
    /// What readers saw before the event.
    #[serde(borrow)]
    pub old: Body<'a>,
}

impl<'a> Change<'a> {
    /// A change that makes no event.
    pub fn unseen(key: &'a str, entry: &'a [u8]) -> Self {
        Self { version: Version { key, entry, group: Group::Alone }, op: None, author: 0, old: Body::Destroyed }
    }
}
