//! The kinds of rows that a store holds.

use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::{Entry, RegionName, Time, codec};

use crate::Ranking;

/// A set of rows, each a key and some bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Table {
    Entries(RegionName),
    /// A region's conflict log.
    Conflicts(RegionName),
    /// A queue's dead letters.
    Letters(String),
    /// The rank of each of a region's entries.
    Ranks(RegionName, Ranking),
}

impl Table {
    pub fn entries(region: &RegionName) -> Self {
        Self::Entries(region.clone())
    }

    /// All that belong to a region.
    pub fn of_region(region: &RegionName) -> impl Iterator<Item = Self> {
        [Self::entries(region), Self::Conflicts(region.clone())]
            .into_iter()
            .chain(Ranking::ALL.map(|ranking| Self::Ranks(region.clone(), ranking)))
    }

    /// Where a row with these contents stands in the table's timetable: by its deadline, or by its rank.
    #[inline]
    pub(crate) fn time_of(&self, contents: &[u8]) -> Option<Time> {
        match self {
            Self::Entries(_) => Entry::deadline_of(contents),
            Self::Ranks(..) => codec::decode(contents).ok(),
            Self::Conflicts(_) | Self::Letters(_) => None,
        }
    }

    /// Reads what [`Display`](fmt::Display) writes.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        match name.split_once('/')? {
            ("entries", region) => region.parse().ok().map(Self::Entries),
            ("conflicts", region) => region.parse().ok().map(Self::Conflicts),
            ("letters", queue) => Some(Self::Letters(queue.into())),
            ("lru", region) => region.parse().ok().map(|region| Self::Ranks(region, Ranking::Lru)),
            ("lfu", region) => region.parse().ok().map(|region| Self::Ranks(region, Ranking::Lfu)),
            _ => None,
        }
    }
}

/// Its name in the checkpoint.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Entries(region) => write!(f, "entries/{region}"),
            Self::Conflicts(region) => write!(f, "conflicts/{region}"),
            Self::Letters(queue) => write!(f, "letters/{queue}"),
            Self::Ranks(region, Ranking::Lru) => write!(f, "lru/{region}"),
            Self::Ranks(region, Ranking::Lfu) => write!(f, "lfu/{region}"),
        }
    }
}
