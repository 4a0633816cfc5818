//! A shard's entries: memory in front of the latest checkpoint.

use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use redb::{Database, StorageBackend};
use tidegate_event::{RegionName, Run};

use crate::checkpoint::Saving;
use crate::error::Fault;
use crate::memory::Memory;
use crate::{Checkpoint, Exported, Row, StoreError, Unsaved, View};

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
    limits: StoreLimits,
    memory: RwLock<Memory>,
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
            let memory = RwLock::new(Memory::new(Checkpoint::latest(&database, file.into())?.into()));
            Ok(Self { file: file.into(), limits, memory, backend: Arc::new(backend), database: Some(database).into() })
        };
        open().map_err(|fault: Fault| fault.in_file(file))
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

    /// Removes a region's entries. Those on disk show until a checkpoint is saved, so save one before the next record.
    pub fn destroy(&self, region: &RegionName) {
        self.memory.write().destroy(region);
    }

    /// The key's row, if it is in memory. This never touches the disk.
    pub fn get_cached(&self, region: &RegionName, key: &str) -> Option<Row> {
        let memory = self.memory();
        memory.region(region).row(memory.hash(key), key).cloned()
    }

    pub fn get(&self, region: &RegionName, key: &str) -> Result<Option<Row>, StoreError> {
        let saved = {
            let memory = self.memory();
            if let Some(row) = memory.region(region).row(memory.hash(key), key) {
                return Ok(Some(row.clone()));
            }
            memory.saved.clone()
        };
        saved.get(region, key, |index, entry| Row::new(key.as_bytes(), entry, index))
    }

    /// The region as it is now, to be read at leisure.
    pub fn view(&self, region: &RegionName) -> View {
        let memory = self.memory();
        View::new(region.clone(), memory.index, memory.saved.clone(), memory.unsaved_rows(region), self.backend.clone())
    }

    pub fn checkpoint(&self) -> Arc<Checkpoint> {
        self.memory().saved.clone()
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
        let saved = self.commit(unsaved.index, note, |saving| {
            unsaved.destroyed.iter().try_for_each(|region| saving.delete(region))?;
            unsaved.regions.into_iter().try_for_each(|(region, rows)| saving.write(&region, rows))
        })?;
        let mut memory = self.memory.write();
        (memory.saved, memory.saving) = (saved, Default::default());
        memory.evict(self.limits.row_bytes);
        Ok(())
    }

    /// Durably replaces everything with another copy's checkpoint.
    pub fn replace(&self, source: &Checkpoint) -> Result<(), StoreError> {
        let saved = self.commit(source.index(), source.note(), |saving| {
            saving.delete_all()?;
            for region in source.regions() {
                let mut next = Some(None);
                while let Some(after) = next {
                    let (exported, last) = source.export(region, Option::as_deref(&after), COPY_BYTES)?;
                    saving.write(region, exported.rows()?)?;
                    next = last.map(Some);
                }
            }
            Ok(())
        })?;
        *self.memory.write() = Memory::new(saved);
        Ok(())
    }

    /// Durably adds rows to a store that is being filled from another copy, and that nothing reads yet.
    pub fn import(&self, exported: &Exported) -> Result<(), StoreError> {
        let saved = self.commit(0, &[], |saving| saving.write(&exported.region, exported.rows()?))?;
        self.memory.write().saved = saved;
        Ok(())
    }

    /// Ends an import with the index and the note of the checkpoint that it came from.
    pub fn finish_import(&self, index: u64, note: &[u8]) -> Result<(), StoreError> {
        self.commit(index, note, |_| Ok(())).map(drop)
    }

    /// After this, nothing writes to the file.
    pub fn close(&self) {
        drop(self.database.lock().take());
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
        commit().map(Arc::new).map_err(|fault| fault.in_file(&*self.file))
    }
}
