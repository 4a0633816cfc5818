//! A shard's entries: memory in front of the latest checkpoint.

use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use redb::backends::InMemoryBackend;
use redb::{Database, StorageBackend};
use tidegate_event::{RegionName, Run, Time};
use tidegate_query::Index;

use crate::checkpoint::Saving;
use crate::error::{Fault, guarded};
use crate::memory::Memory;
use crate::postings::Filing;
use crate::touches::Touches;
use crate::view::Pin;
use crate::{Checkpoint, Exported, Row, StoreError, Table, Unsaved, View};

const PAGE_BYTES: u64 = 4096;

/// How many bytes of rows are moved at once when a checkpoint is copied.
const COPY_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub struct StoreLimits {
    /// For rows in memory. A checkpoint is due when half of it is unsaved, and may keep that half alive besides.
    pub row_bytes: usize,
    /// For redb's cache of pages.
    pub page_bytes: usize,
}

#[derive(Debug)]
pub struct Store {
    file: Arc<Path>,
    pub(crate) limits: StoreLimits,
    pub(crate) memory: RwLock<Memory>,
    pub(crate) touches: Mutex<Touches>,
    backend: Arc<dyn StorageBackend>,
    /// None once closed.
    database: Mutex<Option<Database>>,
}

impl Store {
    /// Writes an empty store into an empty file. That is not atomic, so do it under another name.
    pub fn format(backend: impl StorageBackend, file: &Path) -> Result<(), StoreError> {
        let format = || {
            let database = Database::builder().create_with_backend(backend)?;
            Saving::begin(&database)?.commit(0, &[])?;
            Ok(database.close()?)
        };
        format().map_err(|fault: Fault| fault.in_file(file))
    }

    /// Opens a store, and checks every page of it.
    pub fn open(backend: impl StorageBackend + Clone, file: &Path, limits: StoreLimits) -> Result<Self, StoreError> {
        let open = || {
            let database = (Database::builder().set_cache_size(limits.page_bytes).set_check_integrity_on_open(true))
                .create_with_backend(backend.clone())?;
            Self::of(database, Arc::new(backend), file, limits)
        };
        open().map_err(|fault| fault.in_file(file))
    }

    /// An empty store that has no file.
    pub fn in_memory(name: &Path, limits: StoreLimits) -> Result<Self, StoreError> {
        let create = || {
            let database =
                Database::builder().set_cache_size(limits.page_bytes).create_with_backend(InMemoryBackend::new())?;
            Saving::begin(&database)?.commit(0, &[])?;
            Self::of(database, Arc::new(InMemoryBackend::new()), name, limits)
        };
        create().map_err(|fault| fault.in_file(name))
    }

    fn of(
        database: Database,
        backend: Arc<dyn StorageBackend>,
        file: &Path,
        limits: StoreLimits,
    ) -> Result<Self, Fault> {
        let memory = RwLock::new(Memory::new(Checkpoint::latest(&database, file.into())?.into()));
        Ok(Self {
            file: file.into(),
            limits,
            memory,
            touches: Mutex::default(),
            backend,
            database: Some(database).into(),
        })
    }

    pub(crate) fn memory(&self) -> RwLockReadGuard<'_, Memory> {
        self.memory.read()
    }

    /// Copies in the changes of the committed record `index`, all at one instant.
    pub fn apply(&self, index: u64, runs: &[Run]) -> Result<(), StoreError> {
        let mut memory = self.memory.write();
        memory.apply(index, runs)?;
        memory.evict(self.limits.row_bytes);
        Ok(())
    }

    /// Sets or, given no contents, removes rows of a table other than entries, as part of the last record applied.
    pub fn set<'a>(&self, table: Table, rows: impl Iterator<Item = (&'a str, &'a [u8])>) {
        self.memory.write().set(table, rows);
    }

    /// Removes a table. Its rows on disk show until a checkpoint is saved, so save one before the next record.
    pub fn destroy(&self, table: Table) {
        if let Table::Entries(region) = &table {
            self.touches.lock().remove(region);
        }
        self.memory.write().destroy(table);
    }

    /// The key's row, if memory knows whether it has one. This never touches the disk.
    pub fn get_cached(&self, table: &Table, key: &str) -> Option<Option<Row>> {
        self.memory().used_row(table, key)
    }

    pub fn get(&self, table: &Table, key: &str) -> Result<Option<Row>, StoreError> {
        let saved = {
            let memory = self.memory();
            if let Some(row) = memory.used_row(table, key) {
                return Ok(row);
            }
            memory.saved.clone()
        };
        Ok(saved.row(table, key)?.inspect(|row| self.admit(table, row, saved.index())))
    }

    /// Some regions as they are now, to be read at leisure.
    pub fn views(&self, regions: &[RegionName], now: Time) -> Vec<View> {
        let memory = self.memory();
        regions.iter().map(|region| View::new(&memory, self.pin(&memory), region, "", now)).collect()
    }

    pub(crate) fn pin(&self, memory: &Memory) -> Pin {
        Pin::new(memory.saved.clone(), self.backend.clone())
    }

    /// Sets which indexes there are to be. Says whether that takes another checkpoint.
    pub fn set_indexes(&self, indexes: impl IntoIterator<Item = (RegionName, Arc<Index>)>) -> bool {
        let wanted = indexes.into_iter().map(|(region, index)| Filing::new(region, index)).collect();
        let mut memory = self.memory.write();
        memory.set_indexes(wanted);
        let ready = memory.ready().count();
        ready < memory.indexes.len() || ready < memory.saved.indexes.len()
    }

    pub fn unbuilt_indexes(&self) -> usize {
        let memory = self.memory();
        memory.indexes.len() - memory.ready().count()
    }

    /// The indexes that can be searched, by region and [`Index::id`].
    pub fn ready_indexes(&self) -> Vec<(RegionName, u64)> {
        self.memory().ready().map(|postings| (postings.filing.region.clone(), postings.filing.id)).collect()
    }

    /// Whether the checkpoint holds every row as it is.
    pub fn is_saved(&self) -> bool {
        let memory = self.memory();
        memory.fresh.rows + memory.saving.rows == 0
    }

    pub fn checkpoint(&self) -> Arc<Checkpoint> {
        self.memory().saved.clone()
    }

    /// Of the entries in memory, and of the file.
    pub fn bytes(&self) -> (u64, u64) {
        (self.memory().bytes as u64, self.backend.len().unwrap_or(0))
    }

    pub fn is_checkpoint_due(&self) -> bool {
        self.memory().fresh.bytes >= self.limits.row_bytes / 2
    }

    /// A generous guess at how much the file grows to save all that is unsaved: redb copies each page it changes.
    pub fn bytes_to_save(&self) -> u64 {
        let memory = self.memory();
        let (rows, bytes) = (memory.fresh.rows + memory.saving.rows, memory.fresh.bytes + memory.saving.bytes);
        2 * bytes as u64 + (2 * rows as u64 * PAGE_BYTES).min(self.backend.len().unwrap_or(u64::MAX))
    }

    /// Begins a checkpoint of all that is applied. Pass the result to [`save`](Self::save) before beginning another.
    pub fn begin_checkpoint(&self) -> Unsaved {
        self.memory.write().claim_unsaved()
    }

    /// Makes a checkpoint durable. Changes can be decided and applied meanwhile.
    pub fn save(&self, unsaved: Unsaved, note: &[u8]) -> Result<(), StoreError> {
        let has_removals = unsaved.tables.iter().flat_map(|(_, rows)| rows).any(Row::is_removed);
        let saved = self.commit(unsaved.index, note, |saving| {
            unsaved.destroyed.iter().try_for_each(|table| saving.delete(table))?;
            unsaved.tables.into_iter().try_for_each(|(table, rows)| saving.write(&table, rows, &unsaved.indexes))?;
            saving.build(&unsaved.indexes)
        })?;
        let mut memory = self.memory.write();
        (memory.saved, memory.saving) = (saved, Default::default());
        memory.indexes.iter_mut().for_each(|postings| postings.recent.retain(|_, record| *record > unsaved.index));
        memory.timetables.values_mut().for_each(|timetable| timetable.0.retain(|_, record| *record > unsaved.index));
        if has_removals {
            memory.forget_removals();
        }
        memory.evict(self.limits.row_bytes);
        Ok(())
    }

    /// Durably replaces everything with another copy's checkpoint.
    pub fn replace(&self, source: &Checkpoint) -> Result<(), StoreError> {
        let saved = self.commit(source.index(), source.note(), |saving| {
            saving.delete_all()?;
            for table in source.tables() {
                let mut next = Some(None);
                while let Some(after) = next {
                    let (exported, last) = source.export(table, Option::as_deref(&after), COPY_BYTES)?;
                    saving.write(table, exported.rows()?, &[])?;
                    next = last.map(Some);
                }
            }
            Ok(())
        })?;
        let mut memory = self.memory.write();
        let indexes = std::mem::replace(&mut *memory, Memory::new(saved)).filings();
        memory.set_indexes(indexes);
        Ok(())
    }

    /// Durably adds rows to a store that is being filled from another copy, and that nothing reads yet.
    pub fn import(&self, exported: &Exported) -> Result<(), StoreError> {
        let saved = self.commit(0, &[], |saving| saving.write(&exported.table, exported.rows()?, &[]))?;
        self.memory.write().saved = saved;
        Ok(())
    }

    /// Ends an import with the index and the note of the checkpoint that it came from.
    pub fn finish_import(&self, index: u64, note: &[u8]) -> Result<(), StoreError> {
        self.commit(index, note, |_| Ok(())).map(drop)
    }

    /// After this, nothing writes to the file.
    pub fn close(&self) {
        let database = self.database.lock().take();
        let _ = guarded(|| {
            drop(database);
            Ok(())
        });
    }

    fn commit(
        &self,
        index: u64,
        note: &[u8],
        fill: impl FnOnce(&Saving) -> Result<(), Fault>,
    ) -> Result<Arc<Checkpoint>, StoreError> {
        let commit = || {
            let database = self.database.lock();
            let database = database.as_ref().ok_or(redb::StorageError::DatabaseClosed)?;
            let saving = Saving::begin(database)?;
            fill(&saving)?;
            saving.commit(index, note)?;
            Checkpoint::latest(database, self.file.clone())
        };
        guarded(commit).map(Arc::new).map_err(|fault| fault.in_file(&*self.file))
    }
}
