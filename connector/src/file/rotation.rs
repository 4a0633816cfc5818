//! Giving a listener's full file a number that no file of that name has had before.
//!
//! The new number is above three others, each of which can be lost without the rest: the highest in the folder, the one
//! in the member's record, and the one in an extended attribute of the folder. That attribute serves members that share
//! the file, and a member whose data folder is new.

use std::fs;
use std::io;
use std::path::Path;

use rustix::fs::{XattrFlags, getxattr, setxattr};
use tidegate_queue::disk::{Disk, SystemDisk};
use xxhash_rust::xxh3::xxh3_64;

use super::record::{Record, RecordFile};

const NUMBER_DIGITS: usize = 6;

/// Renames the file, whose lock the caller holds, and removes the oldest rotated files beyond those that are kept.
pub(super) fn rotate(
    path: &Path,
    folder: &Path,
    kept: Option<u32>,
    record: Record,
    record_file: &RecordFile,
) -> io::Result<()> {
    let prefix = format!("{}.", path.file_name().unwrap_or_default().to_string_lossy());
    let attribute = format!("user.tidegate.rotated.{:016x}", xxh3_64(prefix.as_bytes()));
    let names = SystemDisk.list(folder)?;
    let endings = || names.iter().filter_map(|name| name.strip_prefix(&prefix));
    // A file such as `orders.ndjson.000007.gz` has used its number too.
    let in_folder = endings().filter_map(|ending| number(ending.split('.').next()?));
    let last = in_folder.chain(read_attribute(folder, &attribute)).fold(record.last_number, u64::max);
    let next = last.checked_add(1).ok_or_else(|| io::Error::other("a rotated file has the highest possible number"))?;

    // The number is on disk before it is used, so a crash can skip it but not repeat it.
    record_file.save(Record { last_number: next, ..record })?;
    // Not every file system has extended attributes.
    let _ = setxattr(folder, &attribute, &next.to_be_bytes(), XattrFlags::empty());
    let named = |number: u64| folder.join(format!("{prefix}{number:0NUMBER_DIGITS$}"));
    fs::rename(path, named(next))?;

    // A file that another program has compressed or renamed is that program's to remove.
    let mut rotated: Vec<_> = endings().filter_map(number).chain([next]).collect();
    rotated.sort_unstable();
    for old in rotated.into_iter().rev().skip(kept.map_or(usize::MAX, |kept| kept as usize)) {
        // Another lane may have been quicker.
        let _ = fs::remove_file(named(old));
    }
    SystemDisk.sync_dir(folder)
}

fn number(text: &str) -> Option<u64> {
    let is_number = text.len() >= NUMBER_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| is_number)
}

fn read_attribute(folder: &Path, name: &str) -> Option<u64> {
    let mut bytes = [0; size_of::<u64>()];
    let length = getxattr(folder, name, &mut bytes[..]).ok()?;
    (length == bytes.len()).then(|| u64::from_be_bytes(bytes))
}
