//! Closing a data folder to the machine's other users, whoever has made or copied it.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// The permissions of the group and of others.
const SHARED: u32 = 0o077;

/// Takes the permissions of the group and of others from all that a member keeps in its data folder.
///
/// The folder itself keeps its mode if it also holds other things, as with `data-dir = "."`, since other users may need
/// those. A failure is only logged: some file systems have no modes, and a mount point may belong to root.
pub(crate) fn make_private(folder: &Path) {
    if let Err(cause) = restrict_folder(folder) {
        tracing::warn!(?folder, "cannot close the data folder to other users: {cause}");
    }
}

fn restrict_folder(folder: &Path) -> io::Result<()> {
    let mut holds_other_things = false;
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if !is_members_own(&name) {
            holds_other_things |= name != "lost+found";
            continue;
        }
        let path = entry.path();
        restrict(&path)?;
        if path.is_dir() {
            fs::read_dir(&path)?.try_for_each(|file| restrict(&file?.path()))?;
        }
    }
    if holds_other_things { Ok(()) } else { restrict(folder) }
}

fn is_members_own(name: &str) -> bool {
    ["site", "site.new", "lock", tidegate_connector::FILE_RECORDS].contains(&name) || name.starts_with("shard-")
}

fn restrict(path: &Path) -> io::Result<()> {
    let change = || {
        let mode = fs::metadata(path)?.permissions().mode();
        if mode & SHARED == 0 { Ok(()) } else { fs::set_permissions(path, Permissions::from_mode(mode & !SHARED)) }
    };
    change().map_err(|cause| io::Error::new(cause.kind(), format!("{}: {cause}", path.display())))
}
