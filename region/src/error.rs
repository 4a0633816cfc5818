//! Why entries cannot be read or saved.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use tidegate_event::codec::Malformed;

#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("cannot use {}: {cause}", .file.display())]
    Unusable { file: PathBuf, cause: String },
    #[error("{} is damaged: {cause}", .file.display())]
    Damaged { file: PathBuf, cause: String },
    #[error("the read was too slow: keeping its point in time made the checkpoint file grow too far")]
    Outrun,
    #[error("a conflict cannot be resolved: {0}")]
    NoResolver(String),
    /// A filter or a substitution of the embedding program has failed.
    #[error("{0}")]
    Lens(String),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// A fault that does not know its file yet.
#[derive(Debug)]
pub(crate) enum Fault {
    Redb(redb::Error),
    Damaged(String),
    Other(StoreError),
}

impl Fault {
    pub(crate) fn in_file(self, file: impl Into<PathBuf>) -> StoreError {
        match self {
            Self::Damaged(cause) | Self::Redb(redb::Error::Corrupted(cause)) => {
                StoreError::Damaged { file: file.into(), cause }
            }
            Self::Redb(cause) => StoreError::Unusable { file: file.into(), cause: cause.to_string() },
            Self::Other(error) => error,
        }
    }
}

/// redb checks its pages only when it opens a file, and may panic at one that is damaged later.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::Damaged("a page cannot be read".into())))
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Fault {
            fn from(error: redb::$error) -> Self {
                Self::Redb(error.into())
            }
        }
    )*};
}

from_redb!(CommitError, DatabaseError, StorageError, TableError, TransactionError);

impl From<Malformed> for Fault {
    fn from(error: Malformed) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::Other(error)
    }
}
