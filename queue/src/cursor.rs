//! A queue's place in a shard's log, and which changes it takes.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, SiteName, Source, Time};

use crate::Tally;

/// A point between two changes in a shard's log. The default is before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The last record that has been read, in whole or in part.
    pub index: u64,
    /// How many of its changes have been read, unless all have.
    pub within: Option<u32>,
}

impl Position {
    pub fn after(index: u64) -> Self {
        Self { index, within: None }
    }

    /// The first record that may hold something unread.
    pub fn next_index(self) -> u64 {
        self.index.saturating_add(self.within.is_none().into())
    }
}

/// A position, with what lies before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub position: Position,
    /// When the record at the position was committed.
    pub time: Time,
    pub tally: Tally,
}

/// Identifies a queue among a shard's cursors.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum QueueName {
    /// The site is part of the name: what one site has acknowledged says nothing about another.
    Sender { name: String, site: SiteName },
}

impl QueueName {
    /// The name that the configuration gives it.
    pub fn name(&self) -> &str {
        let Self::Sender { name, .. } = self;
        name
    }
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sender {}", self.name())
    }
}

/// The changes that feed a queue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    pub regions: BTreeSet<RegionName>,
    /// A site that is not told what it wrote or passed on itself, nor what is private.
    pub except: Option<SiteName>,
}

impl Selection {
    pub fn takes(&self, source: &Source) -> bool {
        self.regions.contains(&source.region)
            && self
                .except
                .as_ref()
                .is_none_or(|site| !source.is_private && *site != source.origin && *site != source.via)
    }
}

/// What a shard stores of a queue.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub selection: Selection,
    pub cursor: Cursor,
}

impl Bookmark {
    /// The cursor to go on from, unless it has passed over changes that `selection` takes.
    pub fn resume(self, selection: &Selection) -> Option<Cursor> {
        let missed = self.cursor.tally.sources().any(|source| selection.takes(source) && !self.selection.takes(source));
        (!missed).then_some(self.cursor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(region: &str, origin: &str, via: &str) -> Source {
        Source {
            region: region.parse().unwrap(),
            origin: origin.parse().unwrap(),
            via: via.parse().unwrap(),
            is_private: false,
        }
    }

    fn to_b(regions: &[&str]) -> Selection {
        Selection { regions: regions.iter().map(|name| name.parse().unwrap()).collect(), except: "b".parse().ok() }
    }

    #[test]
    fn a_site_is_not_sent_what_it_wrote_or_passed_on() {
        let taken =
            [("a", "a"), ("c", "c"), ("b", "c"), ("c", "b")].map(|(o, v)| to_b(&["r"]).takes(&source("r", o, v)));
        assert_eq!(taken, [true, true, false, false]);
    }

    #[test]
    fn a_queue_starts_over_only_when_it_gains_a_region_whose_changes_it_passed() {
        let mut bookmark = Bookmark { selection: to_b(&["r"]), cursor: Cursor::default() };
        bookmark.cursor.tally.add(&source("passed", "a", "a"), 1);
        assert!(bookmark.clone().resume(&to_b(&["r", "new"])).is_some());
        assert!(bookmark.resume(&to_b(&["r", "passed"])).is_none());
    }
}
