//! A file for redb whose changes stay in memory, since opening a database writes to it.

use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};
use tidegate_queue::StorageError;
use tidegate_queue::disk::File;

use crate::shard::files::failed;

#[derive(Clone, Debug)]
pub(super) struct Overlay {
    file: File,
    stored: u64,
    changes: Arc<Mutex<Changes>>,
}

#[derive(Debug, Default)]
struct Changes {
    length: u64,
    writes: Vec<(u64, Vec<u8>)>,
    last_read: u64,
}

impl Overlay {
    pub(super) fn new(file: File) -> Result<Self, StorageError> {
        match file.length()? {
            0 => Err(file.damaged(0, "it is empty")),
            length => {
                Ok(Self { file, stored: length, changes: Arc::new(Changes { length, ..Changes::default() }.into()) })
            }
        }
    }

    pub(super) fn last_read(&self) -> u64 {
        self.changes.lock().last_read
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.changes.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (mut changes, end) = (self.changes.lock(), offset + out.len() as u64);
        let (stored, beyond) = out.split_at_mut((self.stored.clamp(offset, end) - offset) as usize);
        self.file.read_at(offset, stored).map_err(failed)?;
        beyond.fill(0);
        for (at, bytes) in &changes.writes {
            let (from, to) = (offset.max(*at), end.min(at + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - at) as usize..(to - at) as usize];
                out[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
        }
        changes.last_read = offset;
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.changes.lock().length = length;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.changes.lock().writes.push((offset, bytes.into()));
        Ok(())
    }
}
