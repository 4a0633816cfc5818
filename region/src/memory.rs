//! The entries held in memory: all that changed since the checkpoint, and as many recent others as fit.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::HashMap;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry as Place;
use tidegate_event::{CLEAR_KEY, Change, Entry, Run, codec};

use crate::ahead::Ahead;
use crate::postings::{Filing, Postings};
use crate::residence::Residence;
use crate::timetable::Timetable;
use crate::{Checkpoint, StoreError, Table};

/// What a row costs beyond its bytes: its slot at the table's lowest load, its counts, the allocator's rounding.
const ROW_OVERHEAD_BYTES: usize = 112;

/// A key and its contents, such as an encoded entry, in one shared allocation. A row without contents stands for
/// the removal of the key, until a checkpoint has carried that out.
#[derive(Debug)]
pub struct Row {
    /// With no count of weak references, it is smaller, and is changed in place with no atomic write.
    pub(crate) bytes: triomphe::Arc<[u8]>,
    key_length: u16,
    /// Of an entry: whether it is a tombstone or a conflict.
    pub(crate) is_irregular: bool,
    /// The record that last changed it.
    pub(crate) index: u64,
    /// For its table's [`Residence`], if that has one.
    pub(crate) heat: AtomicU32,
}

impl Clone for Row {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), heat: self.heat.load(Ordering::Relaxed).into(), ..*self }
    }
}

impl Row {
    pub(crate) fn new(key: &[u8], entry: &[u8], index: u64) -> Self {
        let bytes = [key, entry].concat().into();
        Self { bytes, key_length: key.len() as u16, is_irregular: is_irregular(entry), index, heat: AtomicU32::new(0) }
    }

    /// The key. Only text is ever stored as one.
    pub fn name(&self) -> &str {
        str::from_utf8(self.key()).unwrap_or_default()
    }

    /// The record that last changed it.
    pub fn index(&self) -> u64 {
        self.index
    }

    #[inline]
    pub(crate) fn is_removed(&self) -> bool {
        self.contents().is_empty()
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length.into()]
    }

    #[inline]
    pub fn contents(&self) -> &[u8] {
        &self.bytes[self.key_length.into()..]
    }

    /// Reuses the allocation when it fits and no checkpoint or view shares it.
    #[inline]
    fn set(&mut self, entry: &[u8], index: u64) {
        match triomphe::Arc::get_mut(&mut self.bytes).map(|bytes| &mut bytes[self.key_length.into()..]) {
            Some(old) if old.len() == entry.len() => {
                old.copy_from_slice(entry);
                (self.is_irregular, self.index) = (is_irregular(entry), index);
            }
            _ => *self = Self { heat: std::mem::take(&mut self.heat), ..Self::new(self.key(), entry, index) },
        }
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.bytes.len() + ROW_OVERHEAD_BYTES
    }
}

#[inline]
fn is_irregular(entry: &[u8]) -> bool {
    !entry.is_empty() && !Entry::is_plain(entry)
}

/// The rows that the next checkpoint must write.
#[derive(Debug)]
pub struct Unsaved {
    pub(crate) index: u64,
    pub(crate) tables: Vec<(Table, Vec<Row>)>,
    pub(crate) destroyed: Vec<Table>,
    pub(crate) indexes: Vec<Filing>,
}

/// A number of rows and their weight.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) rows: usize,
    pub(crate) bytes: usize,
}

pub(crate) type Rows = HashTable<(u64, Row)>;

#[derive(Debug)]
pub(crate) struct Memory {
    hasher: foldhash::fast::RandomState,
    pub(crate) tables: HashMap<Table, Rows>,
    pub(crate) timetables: HashMap<Table, Timetable>,
    pub(crate) residences: HashMap<Table, Residence>,
    pub(crate) bytes: usize,
    /// The last record applied.
    pub(crate) index: u64,
    /// Holds every entry that memory does not.
    pub(crate) saved: Arc<Checkpoint>,
    /// The last record that a finished or running checkpoint covers.
    claimed: u64,
    /// The rows changed after `claimed`.
    pub(crate) fresh: Load,
    /// The rows of the running checkpoint.
    pub(crate) saving: Load,
    /// No row in memory was last changed by this record or an earlier one.
    evicted: u64,
    /// Tables that the next checkpoint must remove.
    destroyed: Vec<Table>,
    pub(crate) indexes: Vec<Postings>,
}

/// One table's rows, in memory and on disk.
pub(crate) struct Stored<'a> {
    table: Table,
    pub(crate) rows: Option<&'a Rows>,
    saved: &'a Checkpoint,
}

impl<'a> Stored<'a> {
    #[inline]
    pub(crate) fn row(&self, hash: u64, key: &str) -> Option<&'a Row> {
        self.rows?.find(hash, |(other, row)| *other == hash && row.key() == key.as_bytes()).map(|(_, row)| row)
    }

    /// The record that has last changed the key's entry; zero if it has none.
    pub(crate) fn changed(&self, hash: u64, key: &str) -> Result<u64, StoreError> {
        match self.row(hash, key) {
            Some(row) => Ok(if row.is_removed() { 0 } else { row.index() }),
            None => Ok(self.saved.get(&self.table, key, |index, _| index)?.unwrap_or(0)),
        }
    }

    /// The key's encoded entry. One that is only on disk is read into `copy`.
    #[inline]
    pub(crate) fn entry<'b>(&self, hash: u64, key: &str, copy: &'b mut Vec<u8>) -> Result<Option<&'b [u8]>, StoreError>
    where
        'a: 'b,
    {
        if let Some(row) = self.row(hash, key) {
            return Ok(Some(row.contents()).filter(|_| !row.is_removed()));
        }
        let found = self.saved.get(&self.table, key, |_, entry| entry.clone_into(copy))?;
        Ok(found.map(|()| &copy[..]))
    }
}

impl Memory {
    pub(crate) fn new(saved: Arc<Checkpoint>) -> Self {
        let (index, (hasher, tables, fresh, saving, destroyed, indexes)) = (saved.index(), Default::default());
        Self {
            hasher,
            tables,
            timetables: HashMap::default(),
            residences: HashMap::default(),
            bytes: 0,
            index,
            saved,
            claimed: index,
            fresh,
            saving,
            evicted: index,
            destroyed,
            indexes,
        }
    }

    #[inline]
    pub(crate) fn hash(&self, key: &str) -> u64 {
        self.hasher.hash_one(key)
    }

    pub(crate) fn table(&self, table: &Table) -> Stored<'_> {
        Stored { table: table.clone(), rows: self.tables.get(table), saved: &self.saved }
    }

    pub(crate) fn apply(&mut self, index: u64, runs: &[Run]) -> Result<(), codec::Malformed> {
        self.index = index;
        for postings in &mut self.indexes {
            self.fresh.bytes += postings.enter(index, runs)?;
        }
        for run in runs {
            let mut fault = Ok(());
            let changes = run.items::<Change<'_>>().map_while(|change| change.map_err(|cause| fault = Err(cause)).ok());
            let rows = changes.map(|change| (change.version.key, change.version.entry));
            self.set(Table::entries(&run.context.source.region), rows.filter(|(key, _)| *key != CLEAR_KEY));
            fault?;
        }
        Ok(())
    }

    /// Sets rows as of the last record applied.
    #[inline]
    pub(crate) fn set<'a>(&mut self, table: Table, new: impl Iterator<Item = (&'a str, &'a [u8])>) {
        let (rows, index) = (self.tables.entry(table.clone()).or_default(), self.index);
        let (timetable, residence) = (self.timetables.entry(table.clone()).or_default(), self.residences.get(&table));
        let mut new = Ahead::writing(new.map(|row| (self.hasher.hash_one(row.0), row)));
        while let Some(&(hash, (name, contents))) = new.next(Some(rows)) {
            let (key, mut from) = (name.as_bytes(), None);
            let row = match rows.entry(hash, |(other, row)| *other == hash && row.key() == key, |slot| slot.0) {
                Place::Vacant(place) => &place.insert((hash, Row::new(key, contents, index))).into_mut().1,
                Place::Occupied(place) => {
                    let (_, row) = place.into_mut();
                    self.bytes -= row.weight();
                    if row.index > self.claimed {
                        self.fresh = Load { rows: self.fresh.rows - 1, bytes: self.fresh.bytes - row.weight() };
                    }
                    from = table.time_of(row.contents());
                    row.set(contents, index);
                    &*row
                }
            };
            if let Some(residence) = residence {
                residence.warm(row);
            }
            let (weight, to) = (row.weight(), table.time_of(contents));
            if from.or(to).is_some() {
                self.fresh.bytes += timetable.shift(name, from, to, index);
            }
            self.bytes += weight;
            self.fresh = Load { rows: self.fresh.rows + 1, bytes: self.fresh.bytes + weight };
        }
    }

    /// The counts of unsaved rows stay too high until the checkpoint that must follow.
    pub(crate) fn destroy(&mut self, table: Table) {
        self.bytes -= self.tables.remove(&table).iter().flatten().map(|(_, row)| row.weight()).sum::<usize>();
        self.timetables.remove(&table);
        self.destroyed.push(table);
    }

    /// Some of the table's rows that the checkpoint lacks, in no order.
    pub(crate) fn unsaved_rows(&self, table: &Table, is_wanted: impl Fn(&Row) -> bool) -> Vec<Row> {
        let rows = self.tables.get(table).into_iter().flatten().map(|(_, row)| row);
        rows.filter(|row| row.index > self.saved.index() && is_wanted(row)).cloned().collect()
    }

    pub(crate) fn claim_unsaved(&mut self) -> Unsaved {
        (self.claimed, self.saving) = (self.index, std::mem::take(&mut self.fresh));
        let tables = self.tables.keys().map(|table| (table.clone(), self.unsaved_rows(table, |_| true)));
        let tables = tables.filter(|(_, rows)| !rows.is_empty()).collect();
        Unsaved { index: self.index, tables, destroyed: std::mem::take(&mut self.destroyed), indexes: self.filings() }
    }

    pub(crate) fn filings(&self) -> Vec<Filing> {
        self.indexes.iter().map(|postings| postings.filing.clone()).collect()
    }

    pub(crate) fn set_indexes(&mut self, wanted: Vec<Filing>) {
        let is_same = |postings: &Postings, filing: &Filing| {
            (postings.filing.id, &postings.filing.region) == (filing.id, &filing.region)
        };
        self.indexes.retain(|postings| wanted.iter().any(|filing| is_same(postings, filing)));
        for filing in wanted {
            if !self.indexes.iter().any(|postings| is_same(postings, &filing)) {
                self.indexes.push(Postings::new(filing, self.index));
            }
        }
    }

    /// The indexes that can be searched.
    pub(crate) fn ready(&self) -> impl Iterator<Item = &Postings> {
        self.indexes
            .iter()
            .filter(|postings| postings.since <= self.saved.index() && self.saved.has_complete(&postings.filing))
    }

    /// The key's row, if memory has it. That counts as a use.
    pub(crate) fn used_row(&self, table: &Table, key: &str) -> Option<Option<Row>> {
        let row = self.table(table).row(self.hash(key), key)?;
        self.residences.get(table).into_iter().for_each(|residence| residence.warm(row));
        Some((!row.is_removed()).then(|| row.clone()))
    }

    /// The key's row, if the checkpoint lacks it.
    pub(crate) fn unsaved_row(&self, table: &Table, key: &str) -> Option<Row> {
        self.table(table).row(self.hash(key), key).filter(|row| row.index > self.saved.index()).cloned()
    }

    /// Forgets the removals that the checkpoint has carried out.
    pub(crate) fn forget_removals(&mut self) {
        for rows in self.tables.values_mut() {
            let done = rows.extract_if(|(_, row)| row.index <= self.saved.index() && row.is_removed());
            self.bytes -= done.map(|(_, row)| row.weight()).sum::<usize>();
            rows.shrink_to(2 * rows.len(), |slot| slot.0);
        }
    }

    /// Drops saved rows, the longest unchanged first, while there are more than `limit` bytes of rows.
    pub(crate) fn evict(&mut self, limit: usize) {
        while self.bytes > limit && self.evicted < self.saved.index() {
            // Each pass visits every row, so it takes half of what can go, or all when that is little.
            let few = self.bytes.saturating_sub(self.fresh.bytes + self.saving.bytes) < limit / 4;
            self.evicted += (self.saved.index() - self.evicted).div_ceil(if few { 1 } else { 2 });
            for rows in self.tables.values_mut() {
                let evicted = rows.extract_if(|(_, row)| row.index <= self.evicted);
                self.bytes -= evicted.map(|(_, row)| row.weight()).sum::<usize>();
                rows.shrink_to(2 * rows.len(), |slot| slot.0);
            }
        }
    }
}
