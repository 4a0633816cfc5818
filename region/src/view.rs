//! Reading all of a region at one point in time, a page at a time, while writes go on.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use redb::StorageBackend;
use tidegate_event::{Entry, RegionName, Time};

use crate::memory::Memory;
use crate::{Checkpoint, Row, StoreError, Table};

pub(crate) const PAGE_BYTES: usize = 128 << 10;

/// redb reuses no page while a view is open, so a view ends once the file is four times as long, plus this.
const GROWTH_BYTES: u64 = 1 << 30;

/// A checkpoint that a long read holds on to.
#[derive(Debug)]
pub(crate) struct Pin {
    pub(crate) saved: Arc<Checkpoint>,
    file: Arc<dyn StorageBackend>,
    longest_file: u64,
}

impl Pin {
    pub(crate) fn new(saved: Arc<Checkpoint>, file: Arc<dyn StorageBackend>) -> Self {
        Self { saved, longest_file: 4 * file.len().unwrap_or(0) + GROWTH_BYTES, file }
    }

    pub(crate) fn check(&self) -> Result<(), StoreError> {
        if self.file.len().is_ok_and(|length| length > self.longest_file) { Err(StoreError::Outrun) } else { Ok(()) }
    }
}

/// One region of one shard, or its keys that begin alike, as of one record.
#[derive(Debug)]
pub struct View {
    table: Table,
    prefix: String,
    index: u64,
    /// What has expired by then is left out.
    now: Time,
    pin: Pin,
    /// The rows that hide the checkpoint's. From the first page on, sorted with the next key last.
    unsaved: Vec<Row>,
    last_key: Option<String>,
}

impl View {
    pub(crate) fn new(memory: &Memory, pin: Pin, region: &RegionName, prefix: &str, now: Time) -> Self {
        let table = Table::entries(region);
        let unsaved = memory.unsaved_rows(&table, |row| prefix.is_empty() || row.key().starts_with(prefix.as_bytes()));
        Self { table, prefix: prefix.into(), index: memory.index, now, pin, unsaved, last_key: None }
    }

    /// The last record whose changes it shows.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// Gives `visit` the next keys, in order, with their values. False once there are no more.
    pub fn next_page(&mut self, mut visit: impl FnMut(&str, &[u8])) -> Result<bool, StoreError> {
        self.pin.check()?;
        let after = self.last_key.take();
        if after.is_none() {
            sort(&mut self.unsaved);
        }
        let mut bytes = 0;
        let mut show = |key: &str, entry: &[u8]| {
            if let Some(value) = Entry::live_value_of(entry, self.now)? {
                visit(key, value);
            }
            bytes += key.len() + entry.len();
            if bytes < PAGE_BYTES {
                return Ok(ControlFlow::Continue(()));
            }
            self.last_key = Some(key.to_owned());
            Ok(ControlFlow::Break(()))
        };
        let start = after.as_deref().map_or(Bound::Included(&*self.prefix), Bound::Excluded);
        let mut is_past = false;
        let mut flow = self.pin.saved.scan(&self.table, start, |key, _, entry| {
            is_past = !self.prefix.is_empty() && !key.starts_with(&self.prefix);
            if is_past {
                return Ok(ControlFlow::Break(()));
            }
            while let Some(row) = self.unsaved.pop_if(|row| row.key() <= key.as_bytes()) {
                let flow = show(row.name(), row.contents())?;
                if flow.is_break() || row.key() == key.as_bytes() {
                    return Ok(flow);
                }
            }
            show(key, entry)
        })?;
        if is_past {
            flow = ControlFlow::Continue(());
        }
        while flow.is_continue()
            && let Some(row) = self.unsaved.pop()
        {
            flow = show(row.name(), row.contents())?;
        }
        Ok(flow.is_break())
    }
}

/// With the first key last. Rows lie all over memory, so the starts of their keys are gathered and sorted.
fn sort(rows: &mut Vec<Row>) {
    let start = |row: &Row| u128::from_be_bytes(std::array::from_fn(|at| row.key().get(at).copied().unwrap_or(0)));
    let mut sorted: Vec<_> = rows.drain(..).map(|row| (start(&row), row)).collect();
    sorted.sort_unstable_by(|a, b| b.0.cmp(&a.0).then_with(|| b.1.key().cmp(a.1.key())));
    rows.extend(sorted.into_iter().map(|(_, row)| row));
}
