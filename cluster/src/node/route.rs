//! Taking a request to its shard's leader, wherever that is and however often it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidegate_region::Verdict;

use super::Node;
use crate::catalog::Edit;
use crate::id::{self, MemberId};
use crate::network::{Ask, Call, Reply, unpack};
use crate::shard::Leadership;
use crate::state::{Proposal, RequestId, Routed};
use crate::{Move, ShardError, ShardId};

/// How long requests wait for an election. After that they are refused at once, until there is a leader.
const ELECTION_PATIENCE: Duration = Duration::from_secs(4);

/// How long a request may take in all, as when a disk is slow.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

const RETRY_PAUSE: Duration = Duration::from_millis(10);
const LEADER_CHECK: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
struct Route {
    leaderless_since: Option<Instant>,
    requests: u64,
    /// The numbers of the writes under way.
    unanswered: BTreeSet<u64>,
}

#[derive(Debug)]
pub(super) struct Routes {
    session: u64,
    shards: Mutex<BTreeMap<ShardId, Route>>,
}

impl Routes {
    pub(super) fn new() -> Self {
        Self { session: id::random(), shards: Mutex::default() }
    }

    fn with<T>(&self, shard: ShardId, work: impl FnOnce(&mut Route) -> T) -> T {
        work(self.shards.lock().entry(shard).or_default())
    }
}

/// Keeps a write's receipt from being dropped while the write may still be sent again.
struct Unanswered<'a>(&'a Routes, ShardId, u64);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.with(self.1, |route| route.unanswered.remove(&self.2));
    }
}

impl Node {
    /// Who leads, as far as this member can tell. None during an election, and an error if that goes on too long.
    pub(crate) fn leader_of(&self, shard: ShardId) -> Result<Option<MemberId>, ShardError> {
        let copy = self.copy(shard);
        let leader = match copy.as_ref().map(|copy| (copy.leadership(), copy.term())) {
            Some((Leadership::Leading, _)) => Some(self.id()),
            _ if self.is_alone() => return copy.map_or(Ok(()), |copy| copy.health()).map(|()| None),
            Some((Leadership::Following(leader), term)) if self.peers.still_leads(leader.member(), shard, term) => {
                Some(leader.member())
            }
            _ => self.peers.leader_of(shard),
        };
        let since = self.routes.with(shard, |route| {
            route.leaderless_since = leader.is_none().then(|| route.leaderless_since.unwrap_or_else(Instant::now));
            route.leaderless_since
        });
        if since.is_some_and(|since| since.elapsed() > ELECTION_PATIENCE) {
            Err(ShardError::NoLeader(shard))
        } else {
            Ok(leader)
        }
    }

    pub(crate) async fn call(self: &Arc<Self>, member: MemberId, call: Call) -> Result<Reply, ShardError> {
        if member == self.id() { self.clone().answer(call).await } else { self.peers.call(member, &call).await }
    }

    /// The leader's reply, and which member that is.
    pub(crate) async fn ask(self: &Arc<Self>, shard: ShardId, mut ask: Ask) -> Result<(MemberId, Reply), ShardError> {
        let asking = async {
            loop {
                if let Some(leader) = self.leader_of(shard)? {
                    // A leader that is cut off never answers, so its successor is asked without waiting for it.
                    let succeeded = async {
                        while self.leader_of(shard).is_ok_and(|now| now.is_none_or(|now| now == leader)) {
                            tokio::time::sleep(LEADER_CHECK).await;
                        }
                    };
                    tokio::select! {
                        biased;
                        reply = self.call(leader, Call::Lead(shard, ask.clone())) => match reply {
                            Err(ShardError::NotLeader | ShardError::Unreachable | ShardError::Stopped { .. }) => {}
                            reply => return reply.map(|reply| (leader, reply)),
                        },
                        () = succeeded => {}
                    }
                    if let Ask::Write(proposal) = &mut ask {
                        proposal.is_repeated = true;
                    }
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        };
        tokio::time::timeout(REQUEST_TIMEOUT, asking).await.unwrap_or(Err(ShardError::TimedOut(shard)))
    }

    /// Has runs of writes applied once, however often they have to be sent.
    pub(crate) async fn write(self: &Arc<Self>, shard: ShardId, writes: Routed) -> Result<Verdict, ShardError> {
        let id = self.routes.with(shard, |route| {
            route.requests += 1;
            route.unanswered.insert(route.requests);
            let floor = route.unanswered.first().copied().unwrap_or(route.requests);
            RequestId { session: self.routes.session, number: route.requests, floor }
        });
        let _unanswered = Unanswered(&self.routes, shard, id.number);
        let (_, reply) = self.ask(shard, Ask::Write(Proposal { id, is_repeated: false, writes })).await?;
        unpack!(reply, Reply::Verdict(verdict) => verdict)
    }

    /// Afterwards this member's catalog is at least as late as the edit's.
    pub(crate) async fn edit(self: &Arc<Self>, edit: Edit, simulate: bool) -> Result<Vec<Move>, ShardError> {
        let (_, reply) = self.ask(ShardId::CATALOG, Ask::Edit { edit: edit.into(), simulate }).await?;
        let (catalog, moves) = unpack!(reply, Reply::Edited(catalog, moves) => (catalog, moves))?;
        self.surroundings.learn(catalog);
        Ok(moves)
    }
}
