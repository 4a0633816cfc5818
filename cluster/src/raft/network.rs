//! openraft's way to the other copies of a shard, over the connections that all shards share.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use tidegate_region::Checkpoint;

use super::{Types, log_id, raft_vote, record, record_id, stored_vote};
use crate::ShardError;
use crate::id::{self, CopyId};
use crate::network::{Call, Peers, RaftCall, RaftReply, Reply, unpack};
use crate::shard::{Replica, transfer};

/// A dead member fails its calls sooner than this. It is for one whose disk hangs.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// The last step of a transfer checks the whole checkpoint, and other transfers to that member wait for it.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(super) struct Network {
    pub(super) replica: Arc<Replica>,
    pub(super) peers: Option<Arc<Peers>>,
}

pub(super) struct Line {
    network: Network,
    to: CopyId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Line;

    async fn new_client(&mut self, to: u64, _: &EmptyNode) -> Line {
        Line { network: self.clone(), to: CopyId(to) }
    }
}

impl Line {
    async fn call(&self, call: Call) -> Result<Reply, ShardError> {
        let peers = self.network.peers.as_ref().ok_or(ShardError::Unreachable)?;
        let patience = if matches!(call, Call::Transfer(..)) { TRANSFER_TIMEOUT } else { CALL_TIMEOUT };
        tokio::time::timeout(patience, peers.call(self.to.member(), &call))
            .await
            .unwrap_or(Err(ShardError::Unreachable))
    }

    async fn send(&self, call: RaftCall) -> Result<RaftReply, Unreachable<Types>> {
        let reply = self.call(Call::Raft(self.network.replica.id, self.to, call)).await;
        reply.and_then(|reply| unpack!(reply, Reply::Raft(reply) => reply)).map_err(|cause| Unreachable::new(&cause))
    }

    async fn canvass(
        &self,
        request: VoteRequest<Types>,
        is_trial: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (stored_vote(&request.vote), request.last_log_id.as_ref().map(record_id));
        if let Some(peers) = self.network.peers.as_ref().filter(|_| !request.leadership_transfer) {
            self.network.replica.check_candidate(peers, last).map_err(|cause| Unreachable::new(&cause))?;
        }
        match self.send(RaftCall::Vote { vote, last, is_handover: request.leadership_transfer, is_trial }).await? {
            RaftReply::Voted { vote, last, is_granted } => {
                Ok(VoteResponse::new(raft_vote(vote), last.map(log_id), is_granted))
            }
            _ => Err(unfit().into()),
        }
    }
}

fn unfit() -> Unreachable<Types> {
    Unreachable::from_string("the answer does not fit the question")
}

impl RaftNetworkV2<Types> for Line {
    type SnapshotData = Arc<Checkpoint>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        // openraft purges nothing while it streams doomed records, so a slow copy would hold the log past its limit.
        let first_kept = self.network.replica.reclaiming_before.load(Ordering::Relaxed);
        if request.entries.first().is_some_and(|entry| entry.log_id.index < first_kept) {
            return Err(Unreachable::from_string("the copy is too far behind for the log").into());
        }
        let call = RaftCall::Append {
            vote: stored_vote(&request.vote),
            previous: request.prev_log_id.as_ref().map(record_id),
            committed: request.leader_commit.as_ref().map(record_id),
            records: request.entries.into_iter().map(record).collect(),
        };
        match self.send(call).await? {
            RaftReply::Accepted => Ok(AppendEntriesResponse::Success),
            RaftReply::AcceptedThrough(last) => Ok(AppendEntriesResponse::PartialSuccess(last.map(log_id))),
            RaftReply::Conflict => Ok(AppendEntriesResponse::Conflict),
            RaftReply::HigherVote(vote) => Ok(AppendEntriesResponse::HigherVote(raft_vote(vote))),
            RaftReply::Voted { .. } => Err(unfit().into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (vote, last) = (stored_vote(request.from_leader()), request.last_log_id().map(record_id));
        self.send(RaftCall::HandOver { vote, to: CopyId(*request.to_node_id()), last }).await?;
        Ok(Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        leader_vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Arc<Checkpoint>>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (vote, last) =
            (stored_vote(&leader_vote), snapshot.meta.last_log_id.as_ref().map(record_id).ok_or_else(unfit)?);
        // The other copy's Raft judges the vote, and whether its log lacks the snapshot. Only then is it replaced.
        match self.send(RaftCall::Append { vote, previous: Some(last), records: Vec::new(), committed: None }).await? {
            RaftReply::Conflict => {}
            RaftReply::Accepted => return Ok(SnapshotResponse::new(leader_vote)),
            RaftReply::HigherVote(vote) => return Ok(SnapshotResponse::new(raft_vote(vote))),
            _ => return Err(unfit().into()),
        }
        let (line, replica, id) = (&*self, &self.network.replica, id::random());
        let step = move |step| async move { line.call(Call::Transfer(replica.id, line.to, id, step)).await.map(drop) };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = transfer::send(replica, snapshot.snapshot, (0, last), vote, step) => {
                sent.inspect_err(|cause| tracing::warn!(shard = %replica.id, "a transfer to another copy failed: {cause}"))
                    .map(|()| SnapshotResponse::new(leader_vote))
                    .map_err(|cause| Unreachable::new(&cause).into())
            }
        }
    }
}
