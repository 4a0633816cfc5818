//! A table's rows in the order of their times: entries by deadline, and ranks by themselves. Finding the first few
//! costs nothing for the rest.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use tidegate_event::Time;

use crate::{Store, StoreError, Table};

/// What a place in memory costs beyond its key.
const OVERHEAD_BYTES: usize = 80;

/// A row's time and its key.
pub(crate) type Slot = (Time, String);

/// The places of the rows that the checkpoint lacks, each with the record that has changed it.
#[derive(Debug, Default)]
pub(crate) struct Timetable(pub(crate) BTreeMap<Slot, u64>);

impl Timetable {
    /// Gives about how many more bytes it holds.
    pub(crate) fn shift(&mut self, key: &str, from: Option<Time>, to: Option<Time>, record: u64) -> usize {
        let was_there = from.is_some_and(|from| self.0.remove(&(from, key.into())).is_some());
        self.0.extend(to.map(|to| ((to, key.into()), record)));
        if to.is_some() && !was_there { OVERHEAD_BYTES + key.len() } else { 0 }
    }
}

impl Store {
    /// The first `most` rows whose times are not after `through`.
    pub fn earliest(&self, table: &Table, through: Time, most: usize) -> Result<Vec<(Time, String)>, StoreError> {
        let (saved, mut found) = {
            let memory = self.memory();
            let slots = memory.timetables.get(table).into_iter().flat_map(|timetable| timetable.0.keys());
            (
                memory.saved.clone(),
                slots.take_while(|(time, _)| *time <= through).take(most).cloned().collect::<Vec<_>>(),
            )
        };
        // A place in a checkpoint that is out of date stays so, and need not be passed again.
        let (mut passed, mut taken) = (saved.passed.lock().get(table).cloned(), 0);
        saved.timetable(table, passed.clone().as_ref(), |slot| {
            if slot.0 > through || taken == most {
                return ControlFlow::Break(());
            }
            let memory = self.memory();
            if memory.table(table).row(memory.hash(&slot.1), &slot.1).is_none_or(|row| row.index <= saved.index()) {
                found.push(slot);
                taken += 1;
            } else if taken == 0 {
                passed = Some(slot);
            }
            ControlFlow::Continue(())
        })?;
        saved.passed.lock().extend(passed.map(|passed| (table.clone(), passed)));
        found.sort_unstable();
        found.truncate(most);
        Ok(found)
    }
}
