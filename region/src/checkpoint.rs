//! The layout of the redb file, and reading one committed state of it.

mod index;
mod order;
mod save;
mod tree;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableHandle};
use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_event::{LEAVES_PER_BUCKET, RegionName};

pub(crate) use self::save::Saving;
use crate::error::{Fault, guarded};
use crate::timetable::Slot;
use crate::{Row, StoreError, Table};

const FORMAT: u32 = 1;

/// The format, the last record covered, and the shard's note, in a single row.
const SHARD: TableDefinition<(), (u32, u64, &[u8])> = TableDefinition::new("shard");

/// Key to [`seal`]ed contents. The order of keys serves dumps and prefix scans.
fn rows_of(table: &str) -> TableDefinition<'_, &'static [u8], &'static [u8]> {
    TableDefinition::new(table)
}

/// The names of the tables that serve one region's repairs and sweeps.
struct Registers([String; 4]);

impl Registers {
    fn of(region: &RegionName) -> Self {
        Self(["leaves", "irregular", "digests", "kin"].map(|prefix| format!("{prefix}/{region}")))
    }

    /// Each key after the number of its leaf. An update does not touch it.
    fn leaves(&self) -> TableDefinition<'_, &'static [u8], ()> {
        TableDefinition::new(&self.0[0])
    }

    /// The keys of tombstones and conflicts.
    fn irregular(&self) -> TableDefinition<'_, &'static [u8], ()> {
        TableDefinition::new(&self.0[1])
    }

    /// The keys that transactions have written, each after its [`colocation`](tidegate_event::colocation).
    fn kin(&self) -> TableDefinition<'_, (&'static [u8], &'static [u8]), ()> {
        TableDefinition::new(&self.0[3])
    }

    /// Bucket to the digests of its leaves.
    fn digests(&self) -> TableDefinition<'_, u16, [u64; LEAVES_PER_BUCKET]> {
        TableDefinition::new(&self.0[2])
    }
}

/// redb checks its pages only when the file is opened, so each entry has a checksum that every read checks.
fn checksum(key: &[u8], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

fn seal(key: &[u8], index: u64, entry: &[u8], out: &mut Vec<u8>) {
    out.clear();
    codec::append(out, &index);
    out.extend_from_slice(entry);
    out.extend_from_slice(&checksum(key, out));
}

/// The record that last changed the entry, and the entry.
fn unseal<'a>(key: &[u8], sealed: &'a [u8]) -> Result<(u64, &'a [u8]), Fault> {
    let Some((mut body, _)) = sealed.split_last_chunk().filter(|(body, sum)| checksum(key, body) == **sum) else {
        // Only the log names the key, since the error can stop the shard and then reaches every caller of `/readyz`.
        tracing::error!(key = %String::from_utf8_lossy(key), "an entry does not match its checksum");
        return Err(Fault::Damaged("an entry does not match its checksum".into()));
    };
    Ok((codec::take(&mut body)?, body))
}

fn text(key: &[u8]) -> Result<&str, Fault> {
    str::from_utf8(key).map_err(|_| Fault::Damaged("a key is not UTF-8".into()))
}

/// Some rows of a checkpoint, on their way to another copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exported {
    pub(crate) table: Table,
    rows: Bytes,
}

impl Exported {
    pub fn bytes(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn rows(&self) -> Result<Vec<Row>, Malformed> {
        let (mut rest, mut rows) = (&self.rows[..], Vec::new());
        while !rest.is_empty() {
            let (index, key, entry) =
                (codec::take(&mut rest)?, codec::take_text(&mut rest)?, codec::take_bytes(&mut rest)?);
            rows.push(Row::new(key.as_bytes(), entry, index));
        }
        Ok(rows)
    }
}

/// All of a shard's entries as of one record. While it is held, redb reuses none of the pages it needs.
pub struct Checkpoint {
    file: Arc<Path>,
    index: u64,
    note: Vec<u8>,
    tables: BTreeMap<Table, ReadOnlyTable<&'static [u8], &'static [u8]>>,
    /// The tables of indexes, and whether each is complete.
    pub(crate) indexes: BTreeMap<String, bool>,
    /// For each timetable, a place up to which all of its rows have changed since.
    pub(crate) passed: Mutex<BTreeMap<Table, Slot>>,
    transaction: ReadTransaction,
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Checkpoint({:?} at {})", self.file, self.index)
    }
}

impl Checkpoint {
    pub(crate) fn latest(database: &Database, file: Arc<Path>) -> Result<Self, Fault> {
        let transaction = database.begin_read()?;
        let shard = transaction.open_table(SHARD)?;
        let row = shard.get(())?.ok_or_else(|| Fault::Damaged("it has no shard record".into()))?;
        let (format, index, note) = row.value();
        if format != FORMAT {
            let cause = format!("it has format version {format}, and this build reads only version {FORMAT}");
            return Err(StoreError::Unusable { file: file.to_path_buf(), cause }.into());
        }
        let mut tables = BTreeMap::new();
        for handle in transaction.list_tables()? {
            if let Some(table) = Table::parse(handle.name()) {
                tables.insert(table, transaction.open_table(rows_of(handle.name()))?);
            }
        }
        let mut indexes = BTreeMap::new();
        for row in transaction.open_table(index::BUILT)?.iter()? {
            let (table, after) = row?;
            indexes.insert(table.value().into(), after.value().is_none());
        }
        Ok(Self { file, index, note: note.to_vec(), tables, indexes, passed: Mutex::default(), transaction })
    }

    /// The last record that it covers.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// What the shard saved along with the entries. Empty before the first checkpoint.
    pub fn note(&self) -> &[u8] {
        &self.note
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.keys()
    }

    pub fn row(&self, table: &Table, key: &str) -> Result<Option<Row>, StoreError> {
        self.get(table, key, |index, contents| Row::new(key.as_bytes(), contents, index))
    }

    /// Calls `read` with the record that last changed the key, and its encoded entry.
    pub(crate) fn get<T>(
        &self,
        table: &Table,
        key: &str,
        read: impl FnOnce(u64, &[u8]) -> T,
    ) -> Result<Option<T>, StoreError> {
        let Some(table) = self.tables.get(table) else { return Ok(None) };
        self.reading(|| {
            let Some(sealed) = table.get(key.as_bytes())? else { return Ok(None) };
            let (index, entry) = unseal(key.as_bytes(), sealed.value())?;
            Ok(Some(read(index, entry)))
        })
    }

    /// Visits entries, tombstones too, in the order of their keys from `start`. `visit` gets the key, the
    /// record that last changed it, and the encoded entry.
    pub fn scan(
        &self,
        table: &Table,
        start: Bound<&str>,
        mut visit: impl FnMut(&str, u64, &[u8]) -> Result<ControlFlow<()>, StoreError>,
    ) -> Result<ControlFlow<()>, StoreError> {
        let Some(table) = self.tables.get(table) else { return Ok(ControlFlow::Continue(())) };
        self.reading(|| {
            for row in table.range((start.map(str::as_bytes), Bound::Unbounded))? {
                let (key, sealed) = row?;
                let (index, entry) = unseal(key.value(), sealed.value())?;
                if visit(text(key.value())?, index, entry)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// As [`scan`](Self::scan), of the tombstones and conflicts alone.
    pub(crate) fn scan_irregular(
        &self,
        region: &RegionName,
        start: Bound<&str>,
        mut visit: impl FnMut(&str, u64, &[u8]) -> Result<ControlFlow<()>, StoreError>,
    ) -> Result<ControlFlow<()>, StoreError> {
        let table = Table::entries(region);
        if !self.tables.contains_key(&table) {
            return Ok(ControlFlow::Continue(()));
        }
        self.reading(|| {
            let keys = self.transaction.open_table(Registers::of(region).irregular())?;
            for row in keys.range((start.map(str::as_bytes), Bound::Unbounded))? {
                let (key, _) = row?;
                let key = text(key.value())?;
                let flow = self.get(&table, key, |index, entry| visit(key, index, entry))?.transpose()?;
                if flow.is_some_and(|flow| flow.is_break()) {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// About `max_bytes` of the table's rows, for another copy, and the key to go on after if there may be more.
    pub fn export(
        &self,
        table: &Table,
        after: Option<&str>,
        max_bytes: usize,
    ) -> Result<(Exported, Option<String>), StoreError> {
        let (mut rows, mut last) = (Vec::new(), None);
        let _ = self.scan(table, after.map_or(Bound::Unbounded, Bound::Excluded), |key, index, entry| {
            codec::append(&mut rows, &(index, key));
            codec::append_bytes(&mut rows, entry);
            last = (rows.len() >= max_bytes).then(|| key.to_owned());
            Ok(if last.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok((Exported { table: table.clone(), rows: rows.into() }, last))
    }

    fn reading<T>(&self, read: impl FnOnce() -> Result<T, Fault>) -> Result<T, StoreError> {
        guarded(read).map_err(|fault| fault.in_file(&*self.file))
    }
}
