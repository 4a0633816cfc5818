//! Refusing writes while the disk still has room for cursors and checkpoints.

use std::sync::atomic::{AtomicU64, Ordering};

use tidegate_queue::disk::Folder;

use crate::ShardError;

/// For cursor moves, votes, new segments and the fixed cost of checkpoints.
const RESERVE_BYTES: u64 = 8 << 20;

/// The free space of a member's disk, less what its shards are going to need.
#[derive(Debug)]
pub(crate) struct Room {
    folder: Folder,
    owed: AtomicU64,
}

impl Room {
    pub(crate) fn new(folder: Folder) -> Self {
        Self { folder, owed: AtomicU64::new(0) }
    }

    /// A shard's next checkpoint needs `now` bytes, where it needed `before`.
    pub(crate) fn revise(&self, before: u64, now: u64) {
        self.owed.fetch_add(now.wrapping_sub(before), Ordering::Relaxed);
    }

    /// Whether a record of this length fits, in the log and later in the checkpoint.
    pub(crate) fn admit(&self, bytes: usize) -> Result<(), ShardError> {
        let needed = self.owed.load(Ordering::Relaxed).saturating_add(RESERVE_BYTES + 3 * bytes as u64);
        let free = self.folder.free_bytes()?;
        if free >= needed { Ok(()) } else { Err(ShardError::DiskFull { free, needed }) }
    }
}
