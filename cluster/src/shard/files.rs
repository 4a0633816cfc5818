//! Creating and opening the files of a shard's folder.

use std::io;

use redb::{BackendError, StorageBackend};
use tidegate_queue::StorageError;
use tidegate_queue::disk::{File, Folder};
use tidegate_queue::log::Log;
use tidegate_region::Store;

use crate::OpenError;
use crate::settings::ShardLimits;

pub(crate) const CHECKPOINT: &str = "checkpoint.redb";

/// Makes an empty copy in a folder that is absent or empty.
pub(crate) fn create(folder: &Folder) -> Result<(), OpenError> {
    folder.create()?;
    folder.replace_with(CHECKPOINT, |file| Store::format(Backend(file.clone()), file.path()).map_err(OpenError::from))
}

pub(crate) fn open(folder: &Folder, limits: &ShardLimits) -> Result<(Log, Store), OpenError> {
    let file = folder.open(CHECKPOINT)?;
    // redb would take an empty file for a new database.
    if file.length()? == 0 {
        return Err(file.damaged(0, "it is empty").into());
    }
    let store = Store::open(Backend(file.clone()), file.path(), limits.store)?;
    Ok((Log::open(folder.clone(), limits.log)?, store))
}

/// Has redb use a file of the data folder, so that it too waits out a full disk and can be simulated.
#[derive(Clone, Debug)]
struct Backend(File);

pub(crate) fn failed(error: StorageError) -> BackendError {
    io::Error::other(error).into()
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.length().map_err(failed)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read_at(offset, out).map_err(failed)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.0.set_length(length).map_err(failed)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.0.sync().map_err(failed)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        self.0.write_at(offset, bytes).map_err(failed)
    }
}
