//! A consumer that is a file of NDJSON.
//!
//! Each batch opens the file, locks it, appends and syncs. So lanes and processes can share it, and a file that
//! someone has moved or removed is begun again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tidegate_cluster::FileDefinition;
use tidegate_queue::disk::{Disk, SystemDisk};

use crate::{Failure, Sink};

/// How every event begins.
const EVENT: &[u8] = br#"{"id":""#;
const NUMBER_DIGITS: usize = 6;

pub(crate) struct FileSink(pub(crate) FileDefinition);

impl Sink for FileSink {
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>> {
        let file = self.0.clone();
        let appended = tokio::task::spawn_blocking(move || append(&file, &lines)).map(|outcome| outcome?);
        appended
            .map(|outcome| outcome.map_err(|cause| Failure::Unreachable(format!("{}: {cause}", self.0.path.display()))))
            .boxed()
    }
}

fn append(definition: &FileDefinition, lines: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(&definition.path)?;
    let folder = path.parent().unwrap_or(&path);
    loop {
        let mut file = open(&path, folder)?;
        let length = mend(&mut file)?;
        if length > 0 && definition.rotate_bytes.is_some_and(|limit| length + lines.len() as u64 > limit) {
            file.sync_data()?;
            rotate(&path, folder, definition.kept_files)?;
            continue;
        } else if length == 0 {
            SystemDisk.sync_dir(folder)?;
        }
        // After a failed sync the system may drop the bytes and keep the length.
        return file.write_all(lines).and_then(|()| file.sync_data()).inspect_err(|_| drop(file.set_len(length)));
    }
}

/// The file that has the name, locked.
fn open(path: &Path, folder: &Path) -> io::Result<File> {
    if !folder.exists() {
        SystemDisk.create_dir(folder)?;
    } else if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
        return Err(io::Error::other("it is not a regular file, so it cannot be synced"));
    }
    loop {
        let file = File::options().read(true).append(true).create(true).open(path)?;
        file.lock()?;
        // Whoever had the lock may have rotated it.
        let held = file.metadata()?;
        if fs::metadata(path).is_ok_and(|named| (named.dev(), named.ino()) == (held.dev(), held.ino())) {
            return Ok(file);
        }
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

/// Gives the file the next number after its name, and removes the oldest such files beyond those that are kept.
fn rotate(path: &Path, folder: &Path, kept: Option<u32>) -> io::Result<()> {
    let prefix = format!("{}.", path.file_name().unwrap_or_default().to_string_lossy());
    let is_number = |text: &&str| text.len() >= NUMBER_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit());
    let number = |name: &String| name.strip_prefix(&prefix).filter(is_number)?.parse::<u64>().ok();
    let mut numbers: Vec<_> = SystemDisk.list(folder)?.iter().filter_map(number).collect();
    numbers.sort_unstable();
    let next = numbers.last().map_or(1, |last| last.saturating_add(1));
    let named = |number: u64| -> PathBuf { folder.join(format!("{prefix}{number:0NUMBER_DIGITS$}")) };
    fs::rename(path, named(next))?;
    numbers.push(next);
    for old in numbers.into_iter().rev().skip(kept.map_or(usize::MAX, |kept| kept as usize)) {
        // Another lane may have been quicker.
        let _ = fs::remove_file(named(old));
    }
    SystemDisk.sync_dir(folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = "{\"id\":\"1\"}\n";

    #[test]
    fn a_torn_event_is_cut_off_and_other_text_is_kept() {
        let folder = tempfile::tempdir().unwrap();
        let file = FileDefinition { path: folder.path().join("a.ndjson"), rotate_bytes: None, kept_files: None };
        let long = format!("{LINE}{{\"id\":\"{}", "x".repeat(200_000));
        for (before, kept) in
            [("", ""), (LINE, LINE), ("{\"i", ""), (&long, LINE), ("a\n\0\0\0", "a\n"), ("a note", "a note\n")]
        {
            fs::write(&file.path, before).unwrap();
            append(&file, LINE.as_bytes()).unwrap();
            assert_eq!(fs::read_to_string(&file.path).unwrap(), format!("{kept}{LINE}"));
        }
    }

    #[test]
    fn lanes_that_share_a_rotating_file_lose_nothing_and_only_the_newest_files_stay() {
        for (kept_files, files) in [(None, 40), (Some(3), 4)] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("new/a.ndjson");
            let file = FileDefinition { path, rotate_bytes: Some(2 * LINE.len() as u64), kept_files };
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
