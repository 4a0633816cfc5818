//! The boundary with openraft: its type configuration, and translation to and from what the files hold.

mod log_store;
mod machine;
mod messages;
mod network;
mod runtime;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{Config, EmptyNode, EntryPayload, LogId, Membership, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_queue::log::{Kind, Record, RecordId, Vote};

use self::log_store::LogStore;
use self::machine::Machine;
pub(crate) use self::messages::answer;
use crate::ShardError;
use crate::id::CopyId;
use crate::network::Peers;
use crate::shard::{LogEnds, Replica};

/// In milliseconds. A follower stands for election once it has heard nothing for the longest timeout and then one
/// of its own, so writes resume 1.1 to 1.4 s after a leader is lost.
const HEARTBEAT: u64 = 150;
const ELECTION_TIMEOUT: std::ops::Range<u64> = 400..700;

openraft::declare_raft_types!(pub(crate) Types: D = Payload, R = (), Node = EmptyNode, AsyncRuntime = runtime::WatchedRuntime);

pub(crate) type Raft = openraft::Raft<Types, Machine>;

/// An encoded [`Commit`](tidegate_queue::Commit). It prints as its length, so that no value reaches a log line.
#[derive(Clone)]
pub(crate) struct Payload(pub(crate) Bytes);

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The copies of a shard, by their ids.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Holders {
    /// One set, or two while membership changes.
    voters: Vec<BTreeSet<u64>>,
    /// The voters, and those who only learn.
    all: BTreeSet<u64>,
}

impl Holders {
    pub(crate) fn alone(copy: CopyId) -> Self {
        Self { voters: vec![[copy.0].into()], all: [copy.0].into() }
    }

    fn of(membership: &Membership<u64, EmptyNode>) -> Self {
        Self { voters: membership.get_joint_config().clone(), all: membership.nodes().map(|(id, _)| *id).collect() }
    }

    fn membership(self) -> Membership<u64, EmptyNode> {
        Membership::new_with_defaults(self.voters, self.all)
    }
}

/// Starts this copy's part in its group. Without `peers` the member is alone.
pub(crate) async fn start(replica: &Arc<Replica>, peers: Option<Arc<Peers>>) -> Result<Raft, ShardError> {
    // A lone voter has no one to hear from, and an idle site should be idle.
    let slowness = if peers.is_some() { 1 } else { 100 };
    let config = Config {
        cluster_name: replica.id.folder_name(),
        heartbeat_interval: slowness * HEARTBEAT,
        election_timeout_min: slowness * ELECTION_TIMEOUT.start,
        election_timeout_max: slowness * ELECTION_TIMEOUT.end,
        backoff: "50ms ...400ms".into(),
        // A copy that returns from a partition must not depose a working leader.
        enable_pre_vote: Some(true),
        // A leader that has lost its majority must not keep the followers that it still reaches from electing another.
        quorum_loss_probe_interval: Some(4 * slowness * ELECTION_TIMEOUT.end),
        // Every start is a new term.
        enable_leader_restore: Some(false),
        // Otherwise a follower whose folder was put back from a copy would make its leader panic.
        allow_log_reversion: Some(true),
        // The replica checkpoints and the keeper reclaims; openraft does neither on its own.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    };
    let (log, machine, copy) = (LogStore(replica.clone()), Machine(replica.clone()), replica.copy);
    let network = network::Network { replica: replica.clone(), peers };
    let raft = Raft::new(copy.0, config.into(), network, log, machine).await.map_err(|fatal| replica.fail(fatal))?;
    if copy.is_founding() && replica.log.span().end == 0 {
        raft.initialize(BTreeSet::from([copy.0])).await.map_err(|error| replica.fail(error))?;
    } else if raft.with_raft_state(move |state| state.membership_state.effective().voter_ids().eq([copy.0])).await
        == Ok(true)
    {
        raft.trigger().elect(false).await.map_err(|fatal| replica.fail(fatal))?;
    }
    Ok(raft)
}

pub(crate) fn log_ends(raft: &Raft) -> Option<LogEnds> {
    let metrics = raft.data_metrics();
    let metrics = metrics.borrow_watched();
    let last = record_id(metrics.last_log.as_ref()?);
    Some(LogEnds { last, committed: metrics.local_committed.as_ref().map(record_id) })
}

fn record_id(id: &LogIdOf<Types>) -> RecordId {
    RecordId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
}

fn log_id(id: RecordId) -> LogIdOf<Types> {
    LogId::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
}

fn stored_vote(vote: &VoteOf<Types>) -> Vote {
    Vote { term: vote.leader_id.term, leader: vote.leader_id.node_id, committed: vote.committed }
}

fn raft_vote(vote: Vote) -> VoteOf<Types> {
    openraft::Vote { leader_id: LeaderId { term: vote.term, node_id: vote.leader }, committed: vote.committed }
}

fn record(entry: EntryOf<Types>) -> Record {
    let (kind, payload) = match entry.payload {
        EntryPayload::Blank => (Kind::Blank, Bytes::new()),
        EntryPayload::Normal(Payload(commit)) => (Kind::Data, commit),
        EntryPayload::Membership(membership) => (Kind::Membership, codec::encode(&Holders::of(&membership)).into()),
    };
    Record { id: record_id(&entry.log_id), kind, payload }
}

fn entry(record: Record) -> Result<EntryOf<Types>, Malformed> {
    let payload = match record.kind {
        Kind::Blank => EntryPayload::Blank,
        Kind::Data => EntryPayload::Normal(Payload(record.payload)),
        Kind::Membership => EntryPayload::Membership(codec::decode::<Holders>(&record.payload)?.membership()),
    };
    Ok(openraft::Entry { log_id: log_id(record.id), payload })
}

#[cfg(test)]
mod tests {
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tidegate_queue::disk::{Folder, SimulatedDisk};

    use super::*;
    use crate::id::{CopyId, MemberId};
    use crate::shard;
    use crate::state::Surroundings;
    use crate::{Catalog, Settings, ShardId};

    /// With no cache, every record the suite reads comes from a segment.
    struct Uncached;

    impl StoreBuilder<Types, LogStore, Machine> for Uncached {
        async fn build(&self) -> Result<((), LogStore, Machine), StorageError<Types>> {
            let folder = Folder::new(Arc::new(SimulatedDisk::default()), "/data");
            let settings = Settings {
                stores: None,
                site: "a".parse().unwrap(),
                shards: None,
                memory: 0,
                max_backlog: 1 << 20,
                resolvers: Default::default(),
                code: Default::default(),
                hooks: Default::default(),
            };
            let surroundings = Surroundings::new(&settings, MemberId(1), folder.clone(), Catalog::default());
            shard::files::create(&folder).unwrap();
            let replica = Replica::open(ShardId(0), CopyId(1), &folder, settings.limits(1), surroundings.into());
            let replica = Arc::new(replica.unwrap());
            Ok(((), LogStore(replica.clone()), Machine(replica)))
        }
    }

    #[tokio::test]
    async fn the_storage_passes_openrafts_suite() {
        Suite::test_all(Uncached).await.unwrap();
    }
}
