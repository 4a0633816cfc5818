//! A directory and its files, with errors that name them and patience for a full disk.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidegate_event::codec;

use super::{Disk, DiskFile};
use crate::StorageError;

const RETRY_WHEN_FULL: Duration = Duration::from_millis(100);

/// What all the folders and files of one data folder share.
#[derive(Debug)]
struct Volume {
    disk: Arc<dyn Disk>,
    /// How many operations are waiting for space.
    waiting: AtomicUsize,
    closing: AtomicBool,
}

impl Volume {
    /// Repeats `operation` for as long as the disk is full. Unlike a failed sync, a refused write loses nothing.
    fn patiently<T>(&self, path: &Path, operation: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let is_full = |result: &io::Result<T>| {
            let kind = result.as_ref().err().map(io::Error::kind);
            matches!(kind, Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded))
        };
        let mut result = operation();
        if is_full(&result) {
            tracing::error!(file = ?path, "the disk is full; waiting for space");
            self.waiting.fetch_add(1, Ordering::Relaxed);
            while is_full(&result) && !self.closing.load(Ordering::Relaxed) {
                std::thread::sleep(RETRY_WHEN_FULL);
                result = operation();
            }
            self.waiting.fetch_sub(1, Ordering::Relaxed);
        }
        result
    }
}

fn failed<'a>(action: &'static str, path: &'a Path) -> impl FnOnce(io::Error) -> StorageError + 'a {
    move |cause| StorageError::Io { action, file: path.into(), cause: cause.into() }
}

#[derive(Clone, Debug)]
pub struct Folder {
    volume: Arc<Volume>,
    path: PathBuf,
}

impl Folder {
    /// Names a directory, which need not exist yet.
    pub fn new(disk: Arc<dyn Disk>, path: impl Into<PathBuf>) -> Self {
        let volume = Volume { disk, waiting: AtomicUsize::new(0), closing: AtomicBool::new(false) };
        Self { volume: Arc::new(volume), path: path.into() }
    }

    pub fn child(&self, name: &str) -> Self {
        Self { volume: self.volume.clone(), path: self.path.join(name) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn create(&self) -> Result<(), StorageError> {
        self.volume.disk.create_dir(&self.path).map_err(failed("create", &self.path))
    }

    /// The names in the directory, sorted.
    pub fn list(&self) -> Result<Vec<String>, StorageError> {
        let mut names = self.volume.disk.list(&self.path).map_err(failed("list", &self.path))?;
        names.sort_unstable();
        Ok(names)
    }

    pub fn sync(&self) -> Result<(), StorageError> {
        self.volume.disk.sync_dir(&self.path).map_err(failed("sync", &self.path))
    }

    /// How much more the disk takes: nothing, while some write is waiting for space.
    pub fn free_bytes(&self) -> Result<u64, StorageError> {
        match self.volume.waiting.load(Ordering::Relaxed) {
            0 => self.volume.disk.free_bytes(&self.path).map_err(failed("measure the free space of", &self.path)),
            _ => Ok(0),
        }
    }

    /// Makes writes that wait for space fail, so that the member can stop.
    pub fn stop_waiting_for_space(&self) {
        self.volume.closing.store(true, Ordering::Relaxed);
    }

    pub fn open(&self, name: &str) -> Result<File, StorageError> {
        self.file(name, false)
    }

    pub fn open_or_create(&self, name: &str) -> Result<File, StorageError> {
        self.file(name, true)
    }

    pub fn remove(&self, name: &str) -> Result<(), StorageError> {
        let path = self.path.join(name);
        self.volume.disk.remove(&path).map_err(failed("remove", &path))
    }

    pub fn has(&self, name: &str) -> Result<bool, StorageError> {
        Ok(self.list()?.iter().any(|other| other == name))
    }

    /// Removes the directory `name` and its files, if it is there.
    pub fn remove_child(&self, name: &str) -> Result<(), StorageError> {
        if !self.has(name)? {
            return Ok(());
        }
        let child = self.child(name);
        child.list()?.iter().try_for_each(|file| child.remove(file))?;
        child.sync()?;
        self.volume.disk.remove_dir(&child.path).map_err(failed("remove", &child.path))?;
        self.sync()
    }

    /// Durably renames a file or a directory.
    pub fn rename(&self, from: &str, to: &str) -> Result<(), StorageError> {
        let (from, to) = (self.path.join(from), self.path.join(to));
        self.volume.patiently(&to, || self.volume.disk.rename(&from, &to)).map_err(failed("replace", &to))?;
        self.sync()
    }

    /// Durably puts what `fill` writes in the place of the file `name`. A crash leaves the old file or the new.
    pub fn replace_with<E: From<StorageError>>(
        &self,
        name: &str,
        fill: impl FnOnce(File) -> Result<(), E>,
    ) -> Result<(), E> {
        let draft_name = format!("{name}.new");
        let draft = self.open_or_create(&draft_name)?;
        draft.set_length(0)?;
        fill(draft.clone())?;
        draft.sync()?;
        Ok(self.rename(&draft_name, name)?)
    }

    /// Replaces a small file with `magic`, `version`, `value` and a checksum of the three.
    pub fn save<T: Serialize>(&self, name: &str, magic: &[u8; 8], version: u32, value: &T) -> Result<(), StorageError> {
        let mut bytes = [&magic[..], &version.to_le_bytes(), &codec::encode(value)].concat();
        bytes.extend_from_slice(&crc32fast::hash(&bytes).to_le_bytes());
        self.replace_with(name, |file| file.write_at(0, &bytes))
    }

    fn file(&self, name: &str, create: bool) -> Result<File, StorageError> {
        let path = self.path.join(name);
        let inner =
            self.volume.patiently(&path, || self.volume.disk.open(&path, create)).map_err(failed("open", &path))?;
        Ok(File { inner: inner.into(), volume: self.volume.clone(), path: path.into() })
    }
}

/// An open file. Clones share it.
#[derive(Clone, Debug)]
pub struct File {
    inner: Arc<dyn DiskFile>,
    volume: Arc<Volume>,
    path: Arc<Path>,
}

impl File {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn length(&self) -> Result<u64, StorageError> {
        self.inner.length().map_err(failed("measure", &self.path))
    }

    pub fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), StorageError> {
        self.inner.read_at(offset, out).map_err(failed("read", &self.path))
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), StorageError> {
        self.volume.patiently(&self.path, || self.inner.write_at(offset, bytes)).map_err(failed("write", &self.path))
    }

    pub fn set_length(&self, length: u64) -> Result<(), StorageError> {
        self.volume.patiently(&self.path, || self.inner.set_length(length)).map_err(failed("resize", &self.path))
    }

    /// Never repeated: after a failed sync the system may drop the data and then report success.
    pub fn sync(&self) -> Result<(), StorageError> {
        self.inner.sync().map_err(failed("sync", &self.path))
    }

    pub fn try_lock(&self) -> Result<bool, StorageError> {
        self.inner.try_lock().map_err(failed("lock", &self.path))
    }

    /// Reads what [`Folder::save`] wrote in the first `length` bytes.
    pub fn load<T: DeserializeOwned>(&self, length: u64, magic: &[u8; 8], version: u32) -> Result<T, StorageError> {
        let mut bytes = vec![0; length.min(self.length()?) as usize];
        self.read_at(0, &mut bytes)?;
        let checked = bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
        let (body, _) = checked.ok_or_else(|| self.damaged(0, "its header does not match its checksum"))?;
        let ours = body.strip_prefix(magic).and_then(<[u8]>::split_first_chunk);
        let (found, value) = ours.ok_or_else(|| self.damaged(0, "it is some other kind of file"))?;
        match u32::from_le_bytes(*found) {
            found if found == version => codec::decode(value).map_err(|cause| self.damaged(12, cause)),
            found => Err(StorageError::Format { file: self.path.to_path_buf(), found, known: version }),
        }
    }

    pub fn damaged(&self, offset: u64, cause: impl ToString) -> StorageError {
        StorageError::Damaged { file: self.path.to_path_buf(), offset, cause: cause.to_string() }
    }
}
