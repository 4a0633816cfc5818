//! Refusing writes while the disk still has room for cursors and checkpoints.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use tidegate_queue::disk::Folder;
use tokio::sync::Notify;

use crate::ShardError;

/// For cursor moves, votes, new segments and the fixed cost of checkpoints.
const RESERVE_BYTES: u64 = 8 << 20;

/// The free space of a member's disk, less what its shards are going to need.
#[derive(Debug)]
pub(crate) struct Room {
    folder: Folder,
    owed: AtomicU64,
    is_refusing: AtomicBool,
    wants_checkpoints: AtomicBool,
    /// There may be space to free.
    pub(crate) wake_keeper: Notify,
}

impl Room {
    pub(crate) fn new(folder: Folder) -> Self {
        let (owed, is_refusing, wants_checkpoints, wake_keeper) = Default::default();
        Self { folder, owed, is_refusing, wants_checkpoints, wake_keeper }
    }

    /// A shard's next checkpoint needs `now` bytes, where it needed `before`.
    pub(crate) fn revise(&self, before: u64, now: u64) {
        self.owed.fetch_add(now.wrapping_sub(before), Ordering::Relaxed);
        self.wake_keeper.notify_one();
    }

    /// Whether a record of this length fits, in the log and later in the checkpoint.
    pub(crate) fn admit(&self, bytes: usize) -> Result<(), ShardError> {
        self.require(RESERVE_BYTES + 3 * bytes as u64)
    }

    /// As [`admit`](Self::admit), for records that a leader has admitted. It asks for less, so that on equally
    /// full disks the leader refuses a write rather than its followers leaving it in doubt.
    pub(crate) fn admit_decided(&self, bytes: usize) -> Result<(), ShardError> {
        self.require(RESERVE_BYTES / 2 + bytes as u64)
    }

    fn require(&self, bytes: u64) -> Result<(), ShardError> {
        let (owed, free) = (self.owed.load(Ordering::Relaxed), self.folder.free_bytes()?);
        let needed = owed.saturating_add(bytes);
        if free >= needed {
            // Not at once, or writes at the edge would each be logged.
            if free >= needed + RESERVE_BYTES && self.is_refusing.swap(false, Ordering::Relaxed) {
                tracing::info!("the disk has room again");
            }
            return Ok(());
        }
        if !self.is_refusing.swap(true, Ordering::Relaxed) {
            tracing::warn!(free, needed, "the disk is full, so writes are refused");
        }
        if owed > 0 && free >= owed {
            self.wants_checkpoints.store(true, Ordering::Relaxed);
            self.wake_keeper.notify_one();
        }
        Err(ShardError::DiskFull { free, needed })
    }

    /// Why writes are being refused, if they still are.
    pub(crate) fn problem(&self) -> Option<ShardError> {
        self.is_refusing.load(Ordering::Relaxed).then(|| self.admit(RESERVE_BYTES as usize / 8).err()).flatten()
    }

    pub(crate) fn take_wish_for_checkpoints(&self) -> bool {
        self.wants_checkpoints.swap(false, Ordering::Relaxed)
    }
}
