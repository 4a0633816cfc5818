//! A consumer that is a file of NDJSON.
//!
//! Each batch opens the file, locks it, appends and syncs. So lanes and processes can share it, and a file that
//! someone has moved or removed is begun again.

mod record;
mod rotation;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tempfile::NamedTempFile;
use tidegate_cluster::FileDefinition;
use tidegate_queue::disk::{Disk, SystemDisk};

pub use self::record::FILE_RECORDS;
use self::record::{Access, Record, RecordFile};
use crate::{Failure, Sink};

/// How every event begins.
const EVENT: &[u8] = br#"{"id":""#;

#[derive(Clone)]
pub(crate) struct FileSink {
    pub(crate) definition: FileDefinition,
    pub(crate) data_folder: PathBuf,
}

impl Sink for FileSink {
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>> {
        let sink = self.clone();
        let appended = tokio::task::spawn_blocking(move || append(&sink, &lines)).map(|outcome| outcome?);
        let failure = |cause: io::Error| Failure::Unreachable(format!("{}: {cause}", self.definition.path.display()));
        appended.map(move |outcome| outcome.map_err(failure)).boxed()
    }
}

fn append(FileSink { definition, data_folder }: &FileSink, lines: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(&definition.path)?;
    let folder = path.parent().unwrap_or(&path);
    let record_file = RecordFile::new(data_folder, &path);
    loop {
        let mut file = open(&path, folder, &record_file)?;
        let saved = record_file.load()?;
        let last_number = saved.map_or(0, |saved| saved.last_number);
        let record = Record { last_number, access: Access::of(&file.metadata()?) };
        let length = mend(&mut file)?;
        if length > 0 && definition.rotate_bytes.is_some_and(|limit| length + lines.len() as u64 > limit) {
            file.sync_data()?;
            rotation::rotate(&path, folder, definition.kept_files, record, &record_file)?;
            continue;
        } else if length == 0 {
            SystemDisk.sync_dir(folder)?;
        }
        if saved != Some(record) {
            // The next batch tries again. Events must go on leaving a member whose own disk is full.
            let _ = record_file.save(record);
        }
        // After a failed sync the system may drop the bytes and keep the length.
        return file.write_all(lines).and_then(|()| file.sync_data()).inspect_err(|_| drop(file.set_len(length)));
    }
}

/// The file that has the name, locked.
fn open(path: &Path, folder: &Path, record_file: &RecordFile) -> io::Result<File> {
    if !folder.exists() {
        SystemDisk.create_dir(folder)?;
    } else if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is not a regular file, so it cannot be synced"));
    }
    loop {
        let file = match File::options().read(true).append(true).open(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => {
                create(path, folder, record_file.load()?.map(|record| record.access))?;
                continue;
            }
            opened => opened?,
        };
        file.lock()?;
        // Whoever had the lock may have rotated it.
        let held = file.metadata()?;
        if fs::metadata(path).is_ok_and(|named| (named.dev(), named.ino()) == (held.dev(), held.ino())) {
            return Ok(file);
        }
    }
}

/// Creates the file, unless another lane is quicker. It gets the access of the file before it, or is its owner's alone.
fn create(path: &Path, folder: &Path, earlier: Option<Access>) -> io::Result<()> {
    // It takes its name only once it has its access, or another lane could record the default as the operator's choice.
    let with_access = |access: Access| {
        let file = NamedTempFile::new_in(folder)?;
        access.give_to(file.as_file())?;
        file.persist_noclobber(path).map_err(io::Error::from)
    };
    match earlier.map(with_access) {
        Some(Ok(_)) => Ok(()),
        Some(Err(cause)) if cause.kind() == ErrorKind::AlreadyExists && !path.is_symlink() => Ok(()),
        // This also serves a link to an absent file, and a file system that has no modes.
        _ => File::options().append(true).create(true).mode(0o600).open(path).map(drop),
    }
}

/// Cuts off an event that a crash has left unfinished, and so unacknowledged. Anyone else's last line is ended
/// instead. Gives the length afterwards.
fn mend(file: &mut File) -> io::Result<u64> {
    let length = file.metadata()?.len();
    let (mut start, mut block) = (length, vec![0; 1]);
    while start > 0 {
        let from = start.saturating_sub(block.len() as u64);
        file.read_exact_at(&mut block[..(start - from) as usize], from)?;
        if let Some(at) = memchr::memrchr(b'\n', &block[..(start - from) as usize]) {
            start = from + at as u64 + 1;
            break;
        }
        (start, block) = (from, vec![0; 64 << 10]);
    }
    let mut head = vec![0; EVENT.len().min((length - start) as usize)];
    file.read_exact_at(&mut head, start)?;
    match head.first() {
        None => Ok(length),
        Some(first) if *first == 0 || EVENT.starts_with(&head) => file.set_len(start).map(|()| start),
        Some(_) => file.write_all(b"\n").map(|()| length + 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = "{\"id\":\"1\"}\n";

    #[test]
    fn a_torn_event_is_cut_off_and_other_text_is_kept() {
        let folder = tempfile::tempdir().unwrap();
        let definition = FileDefinition { path: folder.path().join("a.ndjson"), rotate_bytes: None, kept_files: None };
        let file = FileSink { definition, data_folder: folder.path().join("data") };
        let long = format!("{LINE}{{\"id\":\"{}", "x".repeat(200_000));
        for (before, kept) in
            [("", ""), (LINE, LINE), ("{\"i", ""), (&long, LINE), ("a\n\0\0\0", "a\n"), ("a note", "a note\n")]
        {
            fs::write(&file.definition.path, before).unwrap();
            append(&file, LINE.as_bytes()).unwrap();
            assert_eq!(fs::read_to_string(&file.definition.path).unwrap(), format!("{kept}{LINE}"));
        }
    }

    #[test]
    fn lanes_that_share_a_rotating_file_lose_nothing_and_only_the_newest_files_stay() {
        for (kept_files, files) in [(None, 40), (Some(3), 4)] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("new/a.ndjson");
            let definition = FileDefinition { path, rotate_bytes: Some(2 * LINE.len() as u64), kept_files };
            let file = FileSink { definition, data_folder: folder.path().join("data") };
            std::thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| (0..20).for_each(|_| append(&file, LINE.as_bytes()).unwrap()));
                }
            });
            let found = fs::read_dir(folder.path().join("new"))
                .unwrap()
                .map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
            assert_eq!(found.collect::<Vec<_>>(), vec![LINE.repeat(2); files]);
            assert!(folder.path().join("new/a.ndjson.000039").exists());
        }
    }
}
