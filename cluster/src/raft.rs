//! The boundary with openraft: its type configuration, and translation to and from what the files hold.

mod log_store;
mod machine;
mod network;

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{Config, EmptyNode, EntryPayload, LogId, Membership, SnapshotPolicy};
use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_queue::log::{Kind, Record, RecordId, Vote};

use self::log_store::LogStore;
use self::machine::Machine;
use crate::ShardError;
use crate::shard::Replica;

/// The id of a site's only member.
const LONE_MEMBER: u64 = 1;

openraft::declare_raft_types!(pub(crate) Types: D = Payload, R = (), Node = EmptyNode);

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

/// Which members hold a shard.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Holders {
    /// One set, or two while membership changes.
    voters: Vec<BTreeSet<u64>>,
    /// The voters, and those who only learn.
    all: BTreeSet<u64>,
}

impl Holders {
    fn of(membership: &Membership<u64, EmptyNode>) -> Self {
        Self { voters: membership.get_joint_config().clone(), all: membership.nodes().map(|(id, _)| *id).collect() }
    }

    fn membership(self) -> Membership<u64, EmptyNode> {
        Membership::new_with_defaults(self.voters, self.all)
    }
}

/// Starts the shard's group, with this member as its one voter, and has it stand for election.
pub(crate) async fn start(replica: &Arc<Replica>) -> Result<Raft, ShardError> {
    let config = Config {
        cluster_name: format!("shard-{}", replica.id),
        // A lone voter has no one to hear from, and an idle site should be idle.
        enable_tick: false,
        // Every start is a new term, and so a new epoch.
        enable_leader_restore: Some(false),
        // The replica checkpoints and the keeper reclaims; openraft does neither on its own.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    };
    let (log, machine) = (LogStore(replica.clone()), Machine(replica.clone()));
    let started = Raft::new(LONE_MEMBER, config.into(), network::Alone, log, machine).await;
    let raft = started.map_err(|fatal| replica.fail(fatal))?;
    if raft.is_initialized().await.map_err(|fatal| replica.fail(fatal))? {
        raft.trigger().elect(false).await.map_err(|fatal| replica.fail(fatal))?;
    } else {
        raft.initialize(BTreeSet::from([LONE_MEMBER])).await.map_err(|error| replica.fail(error))?;
    }
    Ok(raft)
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
    use tidegate_event::Clock;
    use tidegate_queue::disk::{Folder, SimulatedDisk};

    use super::*;
    use crate::room::Room;
    use crate::shard::{self, Surroundings};
    use crate::{Settings, ShardId};

    /// With no cache, every record the suite reads comes from a segment.
    struct Uncached;

    impl StoreBuilder<Types, LogStore, Machine> for Uncached {
        async fn build(&self) -> Result<((), LogStore, Machine), StorageError<Types>> {
            let folder = Folder::new(Arc::new(SimulatedDisk::default()), "/data");
            let settings = Settings { site: "a".parse().unwrap(), shards: None, memory: 0, max_backlog: 1 << 20 };
            let (room, limits) = (Room::new(folder.clone()), settings.limits(1));
            let surroundings = Surroundings {
                site: settings.site,
                clock: Clock::default(),
                room,
                limits,
                logs_changed: Default::default(),
            };
            shard::create(&folder).unwrap();
            let replica = Arc::new(Replica::open(ShardId::of("k", 1), &folder, surroundings.into()).unwrap());
            Ok(((), LogStore(replica.clone()), Machine(replica)))
        }
    }

    #[tokio::test]
    async fn the_storage_passes_openrafts_suite() {
        Suite::test_all(Uncached).await.unwrap();
    }
}
