//! Handing another copy's Raft messages to openraft, and wording its answers.

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};

use super::{Raft, entry, log_id, raft_vote, record_id, stored_vote};
use crate::ShardError;
use crate::network::{RaftCall, RaftReply};

pub(crate) async fn answer(raft: &Raft, call: RaftCall) -> Result<RaftReply, ShardError> {
    let fault = |cause: &dyn std::fmt::Display| ShardError::Fault(cause.to_string());
    match call {
        RaftCall::Append { vote, previous, records, committed } => {
            let request = AppendEntriesRequest {
                vote: raft_vote(vote),
                prev_log_id: previous.map(log_id),
                entries: records.into_iter().map(entry).collect::<Result<_, _>>()?,
                leader_commit: committed.map(log_id),
            };
            Ok(match raft.append_entries(request).await.map_err(|cause| fault(&cause))? {
                AppendEntriesResponse::Success => RaftReply::Accepted,
                AppendEntriesResponse::PartialSuccess(last) => RaftReply::AcceptedThrough(last.as_ref().map(record_id)),
                AppendEntriesResponse::Conflict => RaftReply::Conflict,
                AppendEntriesResponse::HigherVote(vote) => RaftReply::HigherVote(stored_vote(&vote)),
            })
        }
        RaftCall::Vote { vote, last, is_handover, is_trial } => {
            let request =
                VoteRequest { vote: raft_vote(vote), last_log_id: last.map(log_id), leadership_transfer: is_handover };
            let response = if is_trial { raft.pre_vote(request).await } else { raft.vote(request).await };
            let response = response.map_err(|cause| fault(&cause))?;
            let (vote, last) = (stored_vote(&response.vote), response.last_log_id.as_ref().map(record_id));
            Ok(RaftReply::Voted { vote, last, is_granted: response.vote_granted })
        }
        RaftCall::HandOver { vote, to, last } => {
            let request = TransferLeaderRequest::new(raft_vote(vote), to.0, last.map(log_id));
            let taken = raft.handle_transfer_leader(request).await.map_err(|cause| fault(&cause))?;
            taken.map(|()| RaftReply::Accepted).map_err(|cause| fault(&cause))
        }
    }
}
