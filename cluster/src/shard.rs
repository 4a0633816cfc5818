//! This member's copy of one shard.

mod election;
mod failure;
pub(crate) mod files;
mod group;
mod leader;
mod led;
mod replica;
pub(crate) mod transfer;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use openraft::ReadPolicy;
use tidegate_event::codec::Malformed;
use tidegate_event::{Epoch, RegionName, Time};
use tidegate_queue::log::{Kind, ReadError, Vote};
use tidegate_queue::retention::Holding;
use tidegate_queue::{Commit, QueueName};
use tidegate_region::{Table, Verdict};

pub(crate) use self::election::LogEnds;
pub(crate) use self::group::{Change, Group, Leadership};
pub(crate) use self::leader::Chore;
use self::leader::Leader;
pub(crate) use self::replica::Replica;
use crate::id::CopyId;
use crate::network::{Peers, RaftCall, RaftReply};
use crate::raft::{self, Raft};
use crate::state::{Proposal, Rehearsal};
use crate::{ShardError, ShardId};

/// How much log a reader gets at once, give or take a record.
const READ_BYTES: usize = 256 << 10;

/// Runs work that may wait for the disk, off the runtime's threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Only a runtime that is shutting down cancels it, and that drops this task too.
        Err(_) => std::future::pending().await,
    }
}

pub(crate) fn commits(records: Vec<(u64, Bytes)>) -> Result<Vec<Commit>, Malformed> {
    records.iter().map(|(index, payload)| Commit::decode(*index, payload)).collect()
}

/// A running copy. Clones share it.
#[derive(Clone)]
pub(crate) struct Shard {
    pub(crate) replica: Arc<Replica>,
    raft: Raft,
    leader: Arc<Leader>,
}

impl fmt::Debug for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Shard({})", self.id())
    }
}

impl Shard {
    pub(crate) async fn start(replica: Replica, peers: Option<Arc<Peers>>) -> Result<Self, ShardError> {
        let replica = Arc::new(replica);
        match replica.state.surroundings.panics.watch(raft::start(&replica, peers)).await {
            Ok(raft) => Ok(Self { leader: Leader::start(replica.clone(), raft.clone()).into(), replica, raft }),
            Err(error) => {
                replica.close().await;
                Err(error)
            }
        }
    }

    pub(crate) fn id(&self) -> ShardId {
        self.replica.id
    }

    pub(crate) fn copy(&self) -> CopyId {
        self.replica.copy
    }

    /// An error once the copy has stopped.
    pub(crate) fn health(&self) -> Result<(), ShardError> {
        self.replica.failure.check()
    }

    /// The epoch that this copy has opened, while it leads.
    pub(crate) fn epoch(&self) -> Option<Epoch> {
        *self.leader.epoch.borrow()
    }

    pub(crate) fn log_bytes(&self) -> u64 {
        self.replica.log.extents().iter().map(|extent| extent.bytes).sum()
    }

    pub(crate) fn log_bytes_from(&self, index: u64) -> u64 {
        self.replica.log.bytes_from(index)
    }

    pub(crate) fn vote(&self) -> Option<Vote> {
        self.replica.log.vote()
    }

    pub(crate) async fn answer_raft(&self, call: RaftCall, peers: &Peers) -> Result<RaftReply, ShardError> {
        // A leader hands over only to a copy that has its whole log.
        if let RaftCall::Vote { last, is_handover: false, .. } = &call {
            self.replica.check_candidate(peers, *last)?;
        }
        // A follower that filled its disk to the last byte could not even reclaim its log, or give a copy up.
        if let RaftCall::Append { records, .. } = &call
            && records.iter().any(|record| record.kind == Kind::Data)
        {
            self.replica
                .state
                .surroundings
                .room
                .admit_decided(records.iter().map(|record| record.payload.len()).sum())?;
        }
        let is_complete = call.reaches_commit();
        let reply = raft::answer(&self.raft, call).await?;
        if is_complete && matches!(reply, RaftReply::Accepted) {
            self.replica.has_caught_up.store(true, Ordering::Relaxed);
        }
        Ok(reply)
    }

    /// None until Raft has read the log, or while that is empty.
    pub(crate) fn log_ends(&self) -> Option<LogEnds> {
        raft::log_ends(&self.raft)
    }

    pub(crate) fn damage(&self) -> Option<&String> {
        self.replica.damage.get()
    }

    pub(crate) async fn write(&self, proposal: Proposal) -> Result<Verdict, ShardError> {
        self.admit(&proposal)?;
        self.leader.write(proposal, None).await
    }

    /// Records what a store has taken of a request.
    pub(crate) async fn write_stored(&self, proposal: Proposal, stored: Rehearsal) -> Result<Verdict, ShardError> {
        self.leader.write(proposal, Some(stored)).await
    }

    pub(crate) fn admit(&self, proposal: &Proposal) -> Result<(), ShardError> {
        // A repeated request may have been applied already, and then the disk is no reason to refuse it.
        if !proposal.is_repeated {
            self.replica.state.surroundings.room.admit(proposal.writes.runs.len())?;
        }
        self.replica.state.surroundings.clock.resume(proposal.writes.after);
        Ok(())
    }

    pub(crate) async fn record(&self, chore: Chore) -> Result<(), ShardError> {
        self.leader.record(chore).await
    }

    /// Confirms that this copy leads, and waits until it has applied every write acknowledged before the call.
    pub(crate) async fn catch_up(&self) -> Result<(), ShardError> {
        self.epoch().ok_or(ShardError::NotLeader)?;
        self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.map(drop).map_err(|_| ShardError::NotLeader)
    }

    /// The key's encoded entry, as this copy has it.
    pub(crate) async fn get(&self, region: &RegionName, key: &str, is_use: bool) -> Result<Option<Bytes>, ShardError> {
        let (state, table) = (self.replica.state.clone(), Table::entries(region));
        let row = if is_use && state.surroundings.charter(region).counts_reads() {
            let (region, key) = (region.clone(), key.to_owned());
            blocking(move || state.use_entry(&region, &key, Time::now())).await?
        } else if let Some(row) = state.store.get_cached(&table, key) {
            row
        } else {
            let key = key.to_owned();
            blocking(move || state.store.get(&table, &key)).await?
        };
        Ok(row.map(|row| Bytes::copy_from_slice(row.contents())))
    }

    /// The index and time of the last data record applied.
    pub(crate) fn head(&self) -> (u64, Time) {
        *self.replica.head.borrow()
    }

    /// Waits until a data record at or after `index` is applied.
    pub(crate) async fn reaches(&self, index: u64) -> Result<(), ShardError> {
        let mut head = self.replica.head.subscribe();
        tokio::select! {
            _ = head.wait_for(|(head, _)| *head >= index) => Ok(()),
            failure = self.replica.failure.wait() => Err(failure),
        }
    }

    /// The epoch of the data record at `index`, if there was one and it is not too long ago.
    pub(crate) fn epoch_at(&self, index: u64) -> Option<Epoch> {
        self.replica.state.ledger().epoch_at(index)
    }

    /// The first committed data records from `from` on; at least one, if the head has got there.
    /// None if they are reclaimed or damaged, which leaves the reader to catch up from the state.
    pub(crate) async fn records(&self, mut from: u64) -> Option<Vec<(u64, Bytes)>> {
        let (end, mut found) = (self.head().0 + 1, Vec::new());
        while found.is_empty() && from < end {
            let records = match self.replica.read_log(from..end, READ_BYTES).await {
                Ok(records) if !records.is_empty() => records,
                Ok(_) | Err(ReadError::Reclaimed) => return None,
                Err(ReadError::Storage(fault)) => {
                    tracing::error!(shard = %self.id(), "{fault}; its reader catches up from the state instead");
                    return None;
                }
            };
            from += records.len() as u64;
            found.extend(
                records
                    .into_iter()
                    .filter(|record| record.kind == Kind::Data)
                    .map(|data| (data.id.index, data.payload)),
            );
        }
        Some(found)
    }

    /// A queue comes with the turn that its bookmark must have to hold any log.
    pub(crate) fn holding(&self, queues: &[(QueueName, u64)]) -> Holding {
        let (segments, unsaved_from) = (self.replica.log.extents(), self.replica.state.store.checkpoint().index() + 1);
        let ledger = self.replica.state.ledger();
        let wanted = |(queue, turn): &(QueueName, u64)| ledger.wanted_from(queue, *turn);
        let mut pins = self.replica.pins.lock();
        pins.retain(|pin| pin.strong_count() > 0);
        let pinned = pins.iter().filter_map(|pin| pin.upgrade().map(|from| *from));
        Holding {
            segments,
            unsaved_from,
            queued_from: queues.iter().map(wanted).chain(pinned).min().unwrap_or(u64::MAX),
        }
    }

    /// Gives up the log through `index`, which the checkpoint covers.
    pub(crate) async fn reclaim(&self, index: u64) {
        // openraft purges only what it knows a snapshot to cover. If it has stopped, there is nothing to do.
        let mut known = self.raft.watch_snapshot_progress();
        if known.get().is_none_or(|snapshot| snapshot.index < index) && self.raft.trigger().snapshot().await.is_ok() {
            let covered = known.wait_until(|snapshot| snapshot.is_some_and(|snapshot| snapshot.index >= index));
            let _ = tokio::time::timeout(Duration::from_secs(1), covered).await;
        }
        let Some(index) = known.get().map(|snapshot| snapshot.index.min(index)) else { return };
        let _ = self.raft.trigger().purge_log(index).await;
        self.replica.reclaiming_before.fetch_max(index + 1, Ordering::Relaxed);
    }

    /// Cursors that cannot be stored in a second are only repeated.
    pub(crate) async fn flush_cursors(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.record(Chore::Flush)).await;
    }

    /// Shortens the next recovery. A failure is logged where it happens, and the log still holds everything.
    pub(crate) async fn checkpoint(&self) {
        let _ = self.replica.checkpoint().await;
    }

    /// After this, nothing writes to the copy's files.
    pub(crate) async fn close(&self) {
        self.leader.stop();
        self.replica.failure.close();
        let _ = self.raft.shutdown().await;
        self.replica.close().await;
    }
}
