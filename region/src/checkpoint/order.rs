//! Reading a checkpoint in the order of its timetables, and by what transactions have joined.

use std::ops::{Bound, ControlFlow};

use redb::{ReadableTable, TableDefinition};
use tidegate_event::{RegionName, Time};

use super::{Checkpoint, Registers, text};
use crate::timetable::Slot;
use crate::{Row, StoreError, Table};

/// A table's timetable: each row's time and key.
pub(super) struct Times(String);

impl Times {
    pub(super) fn of(table: &Table) -> Self {
        Self(format!("times/{table}"))
    }

    pub(super) fn definition(&self) -> TableDefinition<'_, (u64, &'static [u8]), ()> {
        TableDefinition::new(&self.0)
    }
}

impl Checkpoint {
    pub(crate) fn timetable(
        &self,
        table: &Table,
        after: Option<&Slot>,
        mut visit: impl FnMut(Slot) -> ControlFlow<()>,
    ) -> Result<(), StoreError> {
        if !self.tables.contains_key(table) {
            return Ok(());
        }
        let start = after.map_or(Bound::Unbounded, |(time, key)| Bound::Excluded((time.bits(), key.as_bytes())));
        self.reading(|| {
            for row in self.transaction.open_table(Times::of(table).definition())?.range((start, Bound::Unbounded))? {
                let (slot, _) = row?;
                if visit((Time::from_bits(slot.value().0), text(slot.value().1)?.into())).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    /// Visits the region's entries that transactions have written: those of one colocation, or all.
    pub fn kin(
        &self,
        region: &RegionName,
        colocation: Option<&str>,
        mut visit: impl FnMut(Row) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, StoreError> {
        let table = Table::entries(region);
        if !self.tables.contains_key(&table) {
            return Ok(ControlFlow::Continue(()));
        }
        self.reading(|| {
            let start = (colocation.unwrap_or_default().as_bytes(), &[][..]);
            for row in self.transaction.open_table(Registers::of(region).kin())?.range(start..)? {
                let (filed, _) = row?;
                if colocation.is_some() && filed.value().0 != start.0 {
                    break;
                } else if self.row(&table, text(filed.value().1)?)?.is_some_and(|row| visit(row).is_break()) {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }
}
