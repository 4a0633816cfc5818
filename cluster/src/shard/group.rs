//! A copy's view of its Raft group, and the changes that its leader can make to it. openraft does the changing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, Instant, RaftMetrics};

use super::Shard;
use crate::ShardError;
use crate::id::CopyId;
use crate::raft::{Raft, Types};

/// A leader that no majority has answered for this long is not sent requests.
const LEASE: Duration = Duration::from_millis(1500);

/// After this long it also gives up its duties. Their work, such as a batch for Kafka, must not reach a consumer long
/// after a successor's.
const ABANDONMENT: Duration = Duration::from_secs(4);

/// A copy that lacks more of the log than this does not count as holding the shard.
const NEAR_BYTES: u64 = 32 << 20;

const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(PartialEq, Eq)]
pub(crate) enum Leadership {
    Leading,
    Following(CopyId),
    Unknown,
}

#[derive(Debug)]
pub(crate) struct Group {
    /// One set, or two while they change.
    pub(crate) voters: Vec<BTreeSet<CopyId>>,
    pub(crate) copies: BTreeSet<CopyId>,
    /// Whether the above is committed.
    pub(crate) is_committed: bool,
    pub(crate) last_committed: u64,
    /// How far the leader knows each copy's log to match its own, where it knows.
    pub(crate) matched: BTreeMap<CopyId, u64>,
}

pub(crate) enum Change {
    AddLearners(BTreeSet<CopyId>),
    /// Voters that are left out stay as learners.
    SetVoters(BTreeSet<CopyId>),
    RemoveLearners(BTreeSet<CopyId>),
}

/// Whether a majority has answered this leader within that time.
fn is_backed(metrics: &RaftMetrics<Types>, within: Duration) -> bool {
    metrics.last_quorum_acked.is_some_and(|acked| acked.into_inner().elapsed() < within)
        || metrics.membership_config.voter_ids().eq([metrics.id])
}

/// Returns once a leader has long been without a majority. Raft does not tell one that is cut off of its successor.
pub(super) async fn abandonment(raft: &Raft) {
    tokio::time::sleep(ABANDONMENT).await;
    while is_backed(&raft.metrics().borrow_watched(), ABANDONMENT) {
        tokio::time::sleep(ABANDONMENT / 4).await;
    }
}

impl Shard {
    pub(crate) fn leadership(&self) -> Leadership {
        let metrics = self.raft.metrics();
        let (metrics, own) = (metrics.borrow_watched(), self.copy().0);
        match metrics.current_leader {
            _ if self.health().is_err() => Leadership::Unknown,
            _ if metrics.state.is_leader() && is_backed(&metrics, LEASE) => Leadership::Leading,
            Some(leader) if leader != own => Leadership::Following(CopyId(leader)),
            _ => Leadership::Unknown,
        }
    }

    /// Whether the term has ended within that time.
    pub(crate) async fn sees_end_of(&self, term: u64, patience: Duration) -> bool {
        self.raft.wait(Some(patience)).metrics(|metrics| metrics.current_term > term, "a later term").await.is_ok()
    }

    pub(crate) fn term(&self) -> u64 {
        self.raft.metrics().borrow_watched().current_term
    }

    pub(crate) fn group(&self) -> Group {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let (membership, progress) = (metrics.membership_config.membership(), metrics.replication.iter().flatten());
        Group {
            voters: membership.get_joint_config().iter().map(|set| set.iter().copied().map(CopyId).collect()).collect(),
            copies: membership.nodes().map(|(id, _)| CopyId(*id)).collect(),
            is_committed: metrics.membership_config.log_id() == metrics.committed_membership_config.log_id(),
            last_committed: metrics.local_committed.map_or(0, |id| id.index),
            matched: progress.filter_map(|(id, matched)| Some((CopyId(*id), matched.as_ref()?.index))).collect(),
        }
    }

    /// While this copy leads, the others that need a transfer or much of the log.
    pub(crate) fn copies_behind(&self, Group { copies, matched, .. }: Group) -> Vec<CopyId> {
        let first = self.replica.log.span().start;
        let is_near = |copy: &CopyId| {
            matched.get(copy).is_some_and(|last| last + 1 >= first && self.log_bytes_from(last + 1) <= NEAR_BYTES)
        };
        copies.into_iter().filter(|copy| self.epoch().is_some() && *copy != self.copy() && !is_near(copy)).collect()
    }

    pub(crate) async fn change_group(&self, change: Change) -> Result<(), ShardError> {
        let ids = |copies: BTreeSet<CopyId>| copies.into_iter().map(|copy| copy.0);
        let change = match change {
            Change::AddLearners(copies) => ChangeMembers::AddNodes(ids(copies).map(|id| (id, EmptyNode {})).collect()),
            Change::SetVoters(copies) => ChangeMembers::ReplaceAllVoters(ids(copies).collect()),
            Change::RemoveLearners(copies) => ChangeMembers::RemoveNodes(ids(copies).collect()),
        };
        let changed = tokio::time::timeout(CHANGE_TIMEOUT, self.raft.change_membership(change, true)).await;
        changed
            .map_err(|_| ShardError::TimedOut(self.id()))?
            .map(drop)
            .map_err(|cause| ShardError::Fault(cause.to_string()))
    }

    /// Stores the cursors, and asks another voter to take over. From then on this copy takes no write in its term.
    pub(crate) async fn hand_over(&self, to: CopyId) {
        self.flush_cursors().await;
        if self.raft.trigger().transfer_leader(to.0).await.is_ok() {
            let (waiting, own) = (self.raft.wait(Some(LEASE)), self.copy().0);
            let succeeded =
                waiting.metrics(|metrics| metrics.current_leader.is_some_and(|leader| leader != own), "a successor");
            if succeeded.await.is_ok() {
                let to = self.replica.state.surroundings.catalog().name_of(to.member()).map(ToString::to_string);
                tracing::info!(shard = %self.id(), to, "handed leadership over");
            }
        }
    }
}
