//! What can go wrong with a file.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// A fault of the disk or of what it holds. It always names the file.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    #[error("cannot {action} {}: {cause}", .file.display())]
    Io { action: &'static str, file: PathBuf, cause: Arc<io::Error> },
    #[error("{} is damaged at offset {offset}: {cause}", .file.display())]
    Damaged { file: PathBuf, offset: u64, cause: String },
    #[error("{} has format version {found}, and this build reads only version {known}", .file.display())]
    Format { file: PathBuf, found: u32, known: u32 },
}
