//! Files that appear whole or not at all.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::NamedTempFile;

/// For the owner alone.
pub(crate) const PRIVATE: u32 = 0o600;
pub(crate) const PUBLIC: u32 = 0o644;

/// It is removed unless it is finished.
pub(crate) struct Partial<'a> {
    pub(crate) file: NamedTempFile,
    path: &'a Path,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl<'a> Partial<'a> {
    pub(crate) fn begin(path: &'a Path, mode: u32) -> io::Result<Self> {
        if path.metadata().is_ok_and(|there| !there.is_file()) {
            return Err(io::Error::other("it is not a plain file"));
        }
        let mut builder = tempfile::Builder::new();
        Ok(Self {
            file: builder.suffix(".partial").permissions(Permissions::from_mode(mode)).tempfile_in(folder_of(path))?,
            path,
        })
    }

    pub(crate) fn finish(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(self.path)?;
        File::open(folder_of(self.path))?.sync_all()
    }
}
