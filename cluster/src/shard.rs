//! One shard: what the rest of a member can ask of it.

mod failure;
mod files;
mod leader;
mod ledger;
mod queue;
mod replica;
mod snapshot;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use openraft::ReadPolicy;
use serde::{Deserialize, Serialize};
use tidegate_event::{Bucket, Clock, Epoch, RegionName, SiteName, Time};
use tidegate_queue::disk::Folder;
use tidegate_queue::log::{Kind, ReadError};
use tidegate_queue::retention::Holding;
use tidegate_queue::{Commit, QueueName, Selection};
use tidegate_region::{Request, Row, Verdict};
use tokio::sync::Notify;

pub(crate) use self::files::create;
use self::leader::Leader;
pub(crate) use self::ledger::Ledger;
pub use self::queue::Queue;
pub(crate) use self::replica::Replica;
pub use self::snapshot::Snapshot;
use crate::raft::{self, Raft};
use crate::room::Room;
use crate::settings::ShardLimits;
use crate::{OpenError, ShardError};

/// How long a write may wait for the disk before its writer is told that the outcome is unknown.
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);

/// How much log a reader gets at once, give or take a record.
const READ_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(u16);

impl ShardId {
    #[inline]
    pub(crate) fn of(key: &str, shards: u16) -> Self {
        Self(Bucket::of(key).number() % shards)
    }

    pub(crate) fn all(shards: u16) -> impl Iterator<Item = Self> {
        (0..shards).map(Self)
    }

    pub fn number(self) -> u16 {
        self.0
    }

    pub(crate) fn place(self) -> usize {
        self.0.into()
    }

    pub(crate) fn folder(self, data: &Folder) -> Folder {
        data.child(&format!("shard-{self}"))
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What all of a member's shards share.
#[derive(Debug)]
pub(crate) struct Surroundings {
    pub(crate) site: SiteName,
    pub(crate) clock: Clock,
    pub(crate) room: Room,
    pub(crate) limits: ShardLimits,
    /// Wakes the keeper.
    pub(crate) logs_changed: Notify,
}

/// Runs work that may wait for the disk, off the runtime's threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(_) => std::future::pending().await,
    }
}

/// A running shard. Clones share it.
#[derive(Clone)]
pub struct Shard {
    replica: Arc<Replica>,
    raft: Raft,
    leader: Arc<Leader>,
}

impl fmt::Debug for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Shard({})", self.id())
    }
}

impl Shard {
    pub(crate) async fn open(id: ShardId, folder: Folder, surroundings: Arc<Surroundings>) -> Result<Self, OpenError> {
        let replica = Arc::new(blocking(move || Replica::open(id, &folder, surroundings)).await?);
        let started = async {
            let raft = raft::start(&replica).await?;
            let leader = Leader::start(replica.clone(), raft.clone()).await?.into();
            Ok(Self { replica: replica.clone(), raft, leader })
        };
        let started = started.await;
        if started.is_err() {
            replica.close().await;
        }
        started
    }

    pub fn id(&self) -> ShardId {
        self.replica.id
    }

    /// An error once the shard has stopped.
    pub fn health(&self) -> Result<(), ShardError> {
        self.replica.failure.check()
    }

    /// The bytes of log on disk.
    pub fn log_bytes(&self) -> u64 {
        self.replica.log.extents().iter().map(|extent| extent.bytes).sum()
    }

    pub(crate) async fn write(&self, request: Request) -> Result<Verdict, ShardError> {
        self.health()?;
        self.replica.surroundings.room.admit(request.bytes())?;
        let written = tokio::time::timeout(WRITE_TIMEOUT, self.leader.write(request)).await;
        written.map_err(|_| ShardError::TimedOut(self.id()))?
    }

    pub(crate) async fn get(&self, region: &RegionName, key: &str) -> Result<Option<Row>, ShardError> {
        self.catch_up().await?;
        if let Some(row) = self.replica.store.get_cached(region, key) {
            return Ok(Some(row));
        }
        let (replica, region, key) = (self.replica.clone(), region.clone(), key.to_owned());
        Ok(blocking(move || replica.store.get(&region, &key)).await?)
    }

    /// The region as of some moment during the call.
    pub async fn snapshot(&self, region: &RegionName) -> Result<Snapshot, ShardError> {
        self.catch_up().await?;
        let (replica, region) = (self.replica.clone(), region.clone());
        Ok(Snapshot::new(blocking(move || replica.store.view(&region)).await))
    }

    /// The index and time of the last data record applied.
    pub fn head(&self) -> (u64, Time) {
        *self.replica.head.borrow()
    }

    /// Waits until a data record at or after `index` is applied.
    pub async fn reaches(&self, index: u64) -> Result<(), ShardError> {
        let mut head = self.replica.head.subscribe();
        tokio::select! {
            _ = head.wait_for(|(head, _)| *head >= index) => Ok(()),
            failure = self.replica.failure.wait() => Err(failure),
        }
    }

    /// The epoch of the data record at `index`, if there was one and it is not too long ago.
    pub fn epoch_at(&self, index: u64) -> Option<Epoch> {
        self.replica.ledger().epoch_at(index)
    }

    /// The first committed data records from `from` on; at least one, if the head has got there.
    /// None if they are reclaimed or damaged, which leaves the reader to catch up from the state.
    pub async fn commits(&self, mut from: u64) -> Result<Option<Vec<Commit>>, ShardError> {
        let (end, mut commits) = (self.head().0 + 1, Vec::new());
        while commits.is_empty() && from < end {
            let records = match self.replica.read_log(from..end, READ_BYTES).await {
                Ok(records) if !records.is_empty() => records,
                Ok(_) | Err(ReadError::Reclaimed) => return Ok(None),
                Err(ReadError::Storage(fault)) => {
                    tracing::error!(shard = %self.id(), "{fault}; its reader catches up from the state instead");
                    return Ok(None);
                }
            };
            from += records.len() as u64;
            for record in records.iter().filter(|record| record.kind == Kind::Data) {
                commits.push(Commit::decode(record.id.index, &record.payload)?);
            }
        }
        Ok(Some(commits))
    }

    /// One queue's handle on this shard.
    pub fn queue(&self, name: QueueName, selection: Selection) -> Queue {
        Queue::new(self.clone(), name, selection)
    }

    pub(crate) fn holding(&self, queues: &[QueueName]) -> Holding {
        let (segments, unsaved_from) = (self.replica.log.extents(), self.replica.store.checkpoint().index() + 1);
        let ledger = self.replica.ledger();
        let wanted = |queue| ledger.bookmarks.get(queue).map_or(0, |bookmark| bookmark.cursor.position.next_index());
        Holding { segments, unsaved_from, queued_from: queues.iter().map(wanted).min().unwrap_or(u64::MAX) }
    }

    /// Gives up the log through `index`, which the checkpoint covers.
    pub(crate) async fn reclaim(&self, index: u64) {
        // openraft purges only what it knows a snapshot to cover. If it has stopped, there is nothing to do.
        let mut known = self.raft.watch_snapshot_progress();
        if known.get().is_none_or(|snapshot| snapshot.index < index) && self.raft.trigger().snapshot().await.is_ok() {
            let _ = tokio::time::timeout(Duration::from_secs(1), known.changed()).await;
        }
        let _ = self.raft.trigger().purge_log(index).await;
    }

    pub(crate) async fn close(&self) {
        self.leader.stop().await;
        // A failure has been logged where it happened, and the log still holds all that a checkpoint would.
        let _ = self.replica.checkpoint().await;
        self.replica.failure.close();
        let _ = self.raft.shutdown().await;
        self.replica.close().await;
    }

    /// Waits until this copy has applied every write that was acknowledged before the call.
    async fn catch_up(&self) -> Result<(), ShardError> {
        self.health()?;
        self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.map(drop).map_err(|error| self.replica.fail(error))
    }
}
