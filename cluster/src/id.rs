//! The numbers by which members, shards and copies are known.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Random ids need no one to hand them out. Without the system's source of them nothing can run.
pub(crate) fn random() -> u64 {
    getrandom::u64().expect("the system provides random numbers")
}

/// Drawn when a data folder is made, so a member that comes back with an empty disk is a new member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct MemberId(pub(crate) u32);

/// One copy of a shard on one member: Raft's node id. A member that gives a copy up and gets the shard again has
/// a new one, so no voter ever forgets a vote or a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CopyId(pub(crate) u64);

impl CopyId {
    /// The copy that the catalog of this version assigns. Version 0 stands for the founding of the site.
    pub(crate) fn new(member: MemberId, version: u64) -> Self {
        Self(u64::from(member.0) << 32 | u64::from(version as u32))
    }

    pub(crate) fn member(self) -> MemberId {
        MemberId((self.0 >> 32) as u32)
    }

    /// Whether its group began with it as the only voter.
    pub(crate) fn is_founding(self) -> bool {
        self.0 as u32 == 0
    }
}

/// The shards of hashed keys come first, then those of fixed partitions, then the catalog's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub(crate) u16);

impl ShardId {
    /// The shard that every member with data holds. It has the catalog and the `replicate` regions.
    pub(crate) const CATALOG: Self = Self(u16::MAX);

    pub fn number(self) -> u16 {
        self.0
    }

    pub(crate) fn folder_name(self) -> String {
        format!("shard-{self}")
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::CATALOG { f.write_str("catalog") } else { self.0.fmt(f) }
    }
}

impl FromStr for ShardId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "catalog" { Ok(Self::CATALOG) } else { text.parse().map(Self) }
    }
}
