//! What can go wrong with a file, or with a change in it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use tidegate_event::codec::Malformed;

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

/// Why a queue cannot get past a change for now.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Stall(pub String);

impl From<String> for Stall {
    fn from(cause: String) -> Self {
        Self(cause)
    }
}

impl From<Malformed> for Stall {
    fn from(cause: Malformed) -> Self {
        Self(cause.to_string())
    }
}
