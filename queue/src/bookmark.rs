//! What a shard stores of a queue.

use serde::{Deserialize, Serialize};
use tidegate_event::RegionName;

use crate::{Cursor, Lanes, Regions, Selection};

/// The last entry that a scan of the checkpoint has passed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub region: RegionName,
    pub key: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ScanOf {
    /// The entries that have changed since the cursor, in place of the log up to this one.
    Changes(Cursor),
    /// The entries that have not changed since the cursor. The log tells of the others.
    Snapshot {
        regions: Regions,
        /// Whether the cursor first moves to the head, once there is someone to deliver to.
        jumps: bool,
    },
}

/// Entries that are owed before any more of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scan {
    pub of: ScanOf,
    pub after: Option<Place>,
    /// Whether any of it may have been delivered.
    pub has_begun: bool,
}

impl Scan {
    pub fn new(of: ScanOf) -> Self {
        Self { of, after: None, has_begun: false }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// The selected changes before the cursor that fell to this lane.
    pub passed: u64,
    /// What the consumer has been given, dead letters included.
    pub given: u64,
    /// Updates that were left out for a later one.
    pub conflated: u64,
}

/// How far one lane has got in one shard.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub cursor: Cursor,
    pub scan: Option<Scan>,
    pub counts: Counts,
    /// The last of a listener's [`Turns`](crate::Turns) that it has stopped for.
    pub turn: u64,
    /// A snapshot has left out the entries that changed up to this record, so until then a change that readers cannot
    /// see shows its entry.
    pub reveals_through: u64,
    /// The consumer may have been given what lies before this record, though the cursor has not passed it. None while
    /// a driver is at work, since a crash then leaves anything in doubt.
    pub doubts_before: Option<u64>,
}

impl Mark {
    /// Whether it is worth a record. Passing only other cursor moves is not, or a site would never fall idle.
    pub fn is_news_to(&self, stored: &Self) -> bool {
        (&self.cursor.tally, &self.scan, self.turn, self.doubts_before)
            != (&stored.cursor.tally, &stored.scan, stored.turn, stored.doubts_before)
    }

    /// Adds a snapshot of some regions to what is owed. One under way starts again.
    pub fn owe_snapshot(&mut self, mut regions: Regions, mut jumps: bool) {
        if let Some(ScanOf::Snapshot { regions: earlier, jumps: jumped }) = self.scan.take().map(|scan| scan.of) {
            regions.add(earlier);
            jumps |= jumped;
        }
        self.scan = Some(Scan::new(ScanOf::Snapshot { regions, jumps }));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// A version of the catalog that has the queue.
    pub known_in: u64,
    pub selection: Selection,
    pub lanes: Lanes,
    /// One for each lane.
    pub marks: Vec<Mark>,
}

impl Bookmark {
    pub fn new(known_in: u64, selection: Selection, lanes: Lanes, mark: Mark) -> Self {
        Self { known_in, selection, lanes, marks: vec![mark; lanes.count] }
    }

    /// Makes it fit other settings. That may repeat changes, and never passes over one that a remote site needs.
    pub fn conform(&mut self, selection: &Selection, lanes: Lanes) {
        if self.selection != *selection {
            for mark in self.marks.iter_mut().filter(|_| selection.except.is_some()) {
                if mark.cursor.tally.sources().any(|source| selection.takes(source) && !self.selection.takes(source)) {
                    mark.cursor = Cursor { time: mark.cursor.time, ..Cursor::default() };
                }
                mark.scan = None;
            }
            self.selection.clone_from(selection);
        }
        if self.lanes != lanes {
            let (passed, counts, mut joint) = (self.passed(), self.counts(), self.slowest().clone());
            for mark in &self.marks {
                if let Some(Scan { of: ScanOf::Snapshot { regions, jumps }, .. }) = mark.scan.clone() {
                    joint.owe_snapshot(regions, jumps);
                }
                joint.turn = joint.turn.min(mark.turn);
                joint.reveals_through = joint.reveals_through.max(mark.reveals_through);
            }
            if self.lanes.count > 1 {
                joint.scan.take_if(|scan| matches!(scan.of, ScanOf::Changes(_)));
                joint.doubts_before = None;
            }
            let passed = passed.min(joint.cursor.tally.selected(selection));
            (self.lanes, self.marks) = (lanes, vec![Mark { counts: Counts::default(), ..joint }; lanes.count]);
            self.marks[0].counts = Counts { passed, ..counts };
        }
    }

    /// The log is kept back to this one.
    pub fn slowest(&self) -> &Mark {
        self.marks.iter().min_by_key(|mark| mark.cursor.position.rank()).expect("a queue has a lane")
    }

    /// How many of the selected changes the lanes have passed. Where a jump has left their counts short, the slowest
    /// lane's position tells.
    pub fn passed(&self) -> u64 {
        let tallies = || self.marks.iter().map(|mark| mark.cursor.tally.selected(&self.selection));
        self.counts().passed.clamp(tallies().min().unwrap_or(0), tallies().max().unwrap_or(0))
    }

    pub fn counts(&self) -> Counts {
        self.marks.iter().fold(Counts::default(), |sum, Mark { counts, .. }| Counts {
            passed: sum.passed + counts.passed,
            given: sum.given + counts.given,
            conflated: sum.conflated + counts.conflated,
        })
    }
}

#[cfg(test)]
mod tests {
    use tidegate_event::Source;

    use super::*;
    use crate::{Order, Position};

    fn source(region: &str, origin: &str, via: &str) -> Source {
        Source { via: via.parse().unwrap(), ..Source::at(&origin.parse().unwrap(), &region.parse().unwrap()) }
    }

    fn to_b(regions: &[&str]) -> Selection {
        Selection {
            regions: Regions::Only(regions.iter().map(|name| name.parse().unwrap()).collect()),
            except: "b".parse().ok(),
            is_for_store: false,
        }
    }

    fn after(index: u64) -> Mark {
        Mark { cursor: Cursor { position: Position::after(index), ..Cursor::default() }, ..Mark::default() }
    }

    #[test]
    fn a_site_is_not_sent_what_it_wrote_or_passed_on() {
        let taken =
            [("a", "a"), ("c", "c"), ("b", "c"), ("c", "b")].map(|(o, v)| to_b(&["r"]).takes(&source("r", o, v)));
        assert_eq!(taken, [true, true, false, false]);
    }

    #[test]
    fn a_sender_starts_over_only_when_it_gains_a_region_whose_changes_it_passed() {
        let mut bookmark = Bookmark::new(1, to_b(&["r"]), Lanes::default(), after(5));
        bookmark.marks[0].cursor.tally.add(&source("passed", "a", "a"), 1);
        bookmark.conform(&to_b(&["r", "new"]), Lanes::default());
        assert_eq!(bookmark.slowest().cursor.position, Position::after(5));
        bookmark.conform(&to_b(&["r", "passed"]), Lanes::default());
        assert_eq!(bookmark.slowest().cursor.position, Position::default());
    }

    #[test]
    fn other_lanes_all_start_from_the_slowest_and_owe_what_any_did() {
        let lanes = |count| Lanes { order: Order::Key, count };
        let mut bookmark =
            Bookmark { marks: vec![after(9), after(4)], ..Bookmark::new(1, to_b(&["r"]), lanes(2), after(0)) };
        bookmark.marks[0].owe_snapshot(Regions::All, false);
        bookmark.conform(&to_b(&["r"]), lanes(3));
        assert_eq!(
            bookmark.marks,
            vec![
                Mark { scan: Some(Scan::new(ScanOf::Snapshot { regions: Regions::All, jumps: false })), ..after(4) };
                3
            ]
        );
    }
}
