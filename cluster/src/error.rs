//! Why a site does not open, and why a shard does not answer.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::SiteName;
use tidegate_event::codec::Malformed;
use tidegate_queue::StorageError;
use tidegate_region::StoreError;

use crate::ShardId;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("the data folder {} is in use by another process", .0.display())]
    InUse(PathBuf),
    #[error("the data folder {} belongs to site {stored}, not {configured}; a site's name never changes", .folder.display())]
    OtherSite { folder: PathBuf, stored: SiteName, configured: SiteName },
    #[error("the data folder {} was created with shards = {stored}, not {configured}; the number is fixed", .folder.display())]
    OtherShards { folder: PathBuf, stored: u16, configured: u16 },
    #[error("{} is missing, though the rest of the data folder shows that it was there", .0.display())]
    Missing(PathBuf),
    #[error("{} is damaged: its checkpoint needs the log from record {next} on, \
         but the log has only records {held:?}", .folder.display())]
    Gap { folder: PathBuf, held: std::ops::Range<u64>, next: u64 },
    #[error("the data folder {} belongs to a site of several members, so the configuration needs its [cluster]", .0.display())]
    NotAlone(PathBuf),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Shard(#[from] ShardError),
}

/// A request that was not served. It can cross the network, from the member that tried.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ShardError {
    #[error(
        "the disk is full, so the write is refused: {free} bytes are free, and {needed} are needed with the \
         room kept for checkpoints; free some space, or lower `max-backlog`"
    )]
    DiskFull { free: u64, needed: u64 },
    #[error("shard {shard} has stopped: {cause}")]
    Stopped { shard: ShardId, cause: Arc<str> },
    #[error("shard {0} did not answer in time; a write may or may not have been applied")]
    TimedOut(ShardId),
    #[error("shard {0} has no leader: a majority of its copies cannot be reached from this member")]
    NoLeader(ShardId),
    /// The request is made again elsewhere.
    #[error("the member does not lead the shard")]
    NotLeader,
    #[error("another member cannot be reached")]
    Unreachable,
    /// The member cannot serve yet, or any more.
    #[error("{0}")]
    NotServing(String),
    /// The request names something that the site does not have.
    #[error("{0}")]
    Unknown(String),
    /// The request does not fit the state of the site. Making it again does not help.
    #[error("{0}")]
    Conflict(String),
    #[error("a long read lost its point in time")]
    Outrun,
    /// What the request rests on no longer holds, so the work that it is part of must start over.
    #[error("a shard has changed its leader or its regions meanwhile; try again")]
    Overtaken,
    /// A fault of a disk, or of what it or a message holds.
    #[error("{0}")]
    Fault(String),
}

impl ShardError {
    pub(crate) fn no_lock(token: u64) -> Self {
        Self::Unknown(format!("token {token} holds no lock; it has been released, or its lease has run out"))
    }
}

impl From<StorageError> for ShardError {
    fn from(error: StorageError) -> Self {
        Self::Fault(error.to_string())
    }
}

impl From<StoreError> for ShardError {
    fn from(error: StoreError) -> Self {
        if matches!(error, StoreError::Outrun) { Self::Outrun } else { Self::Fault(error.to_string()) }
    }
}

impl From<Malformed> for ShardError {
    fn from(error: Malformed) -> Self {
        Self::Fault(error.to_string())
    }
}

impl From<OpenError> for ShardError {
    fn from(error: OpenError) -> Self {
        Self::Fault(error.to_string())
    }
}
