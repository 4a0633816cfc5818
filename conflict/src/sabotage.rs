//! Faults that the simulation plants in the shipped code, to show that it can catch them.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A merge keeps only the latest of concurrent writes.
    DiscardLosers,
    /// A tombstone is dropped without waiting for other sites.
    DropEarly,
    /// Marks do not turn away the writes that dropped tombstones replaced.
    IgnoreMarks,
}

thread_local! {
    static PLANTED: Cell<Option<Sabotage>> = const { Cell::new(None) };
}

impl Sabotage {
    /// It holds for this thread alone.
    pub fn plant(sabotage: Option<Self>) {
        PLANTED.set(sabotage);
    }

    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
