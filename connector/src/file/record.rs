//! What a member remembers of a listener's file, for when the file and its rotated files have been moved away.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use tidegate_queue::disk::{Disk, SystemDisk};
use xxhash_rust::xxh3::xxh3_64;

/// The folder of the records, within the data folder.
pub const FILE_RECORDS: &str = "listener-files";

const GROUP_PERMISSIONS: u32 = 0o070;

/// Who may use a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Access {
    mode: u32,
    group: u32,
}

impl Access {
    pub(super) fn of(file: &Metadata) -> Self {
        Self { mode: file.mode() & 0o777, group: file.gid() }
    }

    /// If the member may not give the file that group, no other group gets its permissions instead.
    pub(super) fn give_to(self, file: &File) -> io::Result<()> {
        let has_group = file.metadata()?.gid() == self.group || fchown(file, None, Some(self.group)).is_ok();
        let mode = if has_group { self.mode } else { self.mode & !GROUP_PERMISSIONS };
        file.set_permissions(Permissions::from_mode(mode))
    }
}

/// The state of one listener's file. It is stored as a line of text: the number, the mode in octal, and the group's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record {
    /// The number that the file last got at a rotation, or 0.
    pub(super) last_number: u64,
    pub(super) access: Access,
}

impl Record {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split_whitespace();
        let last_number = words.next()?.parse().ok()?;
        let mode = u32::from_str_radix(words.next()?, 8).ok()?;
        let group = words.next()?.parse().ok()?;
        Some(Self { last_number, access: Access { mode, group } })
    }
}

/// The place of one [`Record`]. Only the holder of the lock on the listener's file saves it.
pub(super) struct RecordFile {
    folder: PathBuf,
    path: PathBuf,
}

impl RecordFile {
    pub(super) fn new(data_folder: &Path, listener_file: &Path) -> Self {
        let folder = data_folder.join(FILE_RECORDS);
        let path = folder.join(format!("{:016x}", xxh3_64(listener_file.as_os_str().as_bytes())));
        Self { folder, path }
    }

    pub(super) fn load(&self) -> io::Result<Option<Record>> {
        let damaged = || self.fault(io::Error::other("it is damaged; remove it"));
        match fs::read_to_string(&self.path) {
            Ok(text) => Record::parse(&text).map(Some).ok_or_else(damaged),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(self.fault(cause)),
        }
    }

    pub(super) fn save(&self, Record { last_number, access }: Record) -> io::Result<()> {
        let save = || {
            SystemDisk.create_dir(&self.folder)?;
            let mut file = NamedTempFile::new_in(&self.folder)?;
            file.write_all(format!("{last_number} {:o} {}\n", access.mode, access.group).as_bytes())?;
            file.as_file().sync_data()?;
            file.persist(&self.path)?;
            SystemDisk.sync_dir(&self.folder)
        };
        save().map_err(|cause| self.fault(cause))
    }

    fn fault(&self, cause: io::Error) -> io::Error {
        io::Error::new(cause.kind(), format!("its record {}: {cause}", self.path.display()))
    }
}
