//! The kinds of rows that a store holds.

use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::RegionName;

/// A set of rows, each a key and some bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Table {
    Entries(RegionName),
    /// A region's conflict log.
    Conflicts(RegionName),
    /// A queue's dead letters.
    Letters(String),
}

impl Table {
    pub fn entries(region: &RegionName) -> Self {
        Self::Entries(region.clone())
    }

    /// Reads what [`Display`](fmt::Display) writes.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        match name.split_once('/')? {
            ("entries", region) => region.parse().ok().map(Self::Entries),
            ("conflicts", region) => region.parse().ok().map(Self::Conflicts),
            ("letters", queue) => Some(Self::Letters(queue.into())),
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
        }
    }
}
