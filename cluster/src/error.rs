//! Why a site does not open, and why a shard does not answer.

use std::path::PathBuf;
use std::sync::Arc;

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
    #[error("the checkpoint in {} ends before the log begins; were files from different times put together?", .0.display())]
    Gap(PathBuf),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Shard(#[from] ShardError),
}

/// A request that was not served. Trying again later can succeed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ShardError {
    #[error(
        "the disk is full, so the write is refused: {free} bytes are free, and {needed} are needed with the room kept for checkpoints"
    )]
    DiskFull { free: u64, needed: u64 },
    #[error("shard {shard} has stopped: {cause}")]
    Stopped { shard: ShardId, cause: Arc<str> },
    #[error("shard {0} did not answer in time; a write may or may not have been applied")]
    TimedOut(ShardId),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}
