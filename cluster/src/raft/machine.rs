//! A replica's state, as openraft uses it. A Raft snapshot is the latest checkpoint.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};
use tidegate_region::Checkpoint;

use super::{Types, log_id, record};
use crate::shard::Replica;
use crate::state::Ledger;

pub(crate) struct Machine(pub(super) Arc<Replica>);

pub(crate) struct Builder {
    replica: Arc<Replica>,
    /// Whether to take a checkpoint first, rather than offer the one there is.
    afresh: bool,
}

fn meta(ledger: &Ledger) -> SnapshotMetaOf<Types> {
    let held =
        ledger.holders.clone().map(|(id, holders)| StoredMembership::new(Some(log_id(id)), holders.membership()));
    SnapshotMeta { last_log_id: ledger.applied.map(log_id), last_membership: held.unwrap_or_default() }
}

fn latest(replica: &Replica) -> io::Result<SnapshotOf<Types, Arc<Checkpoint>>> {
    let snapshot = replica.state.store.checkpoint();
    Ok(Snapshot { meta: meta(&Ledger::of(&snapshot).map_err(|cause| replica.fail_io(cause))?), snapshot })
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Arc<Checkpoint>;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Arc<Checkpoint>>> {
        if self.afresh {
            self.replica.checkpoint().await.map_err(io::Error::other)?;
        }
        latest(&self.replica)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Arc<Checkpoint>;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = meta(&self.0.state.ledger());
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.0.apply(&record(entry)).await.map_err(|cause| self.0.fail_io(cause))?;
            if let Some(responder) = responder {
                responder.send(());
            }
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Builder> {
        Some(Builder { replica: self.0.clone(), afresh: force })
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder { replica: self.0.clone(), afresh: true }
    }

    /// Between members a snapshot goes by a transfer, which brings the backlog too and does not come through here.
    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, source: Arc<Checkpoint>) -> io::Result<()> {
        self.0.replace(source).await.map_err(|cause| self.0.fail_io(cause))
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Arc<Checkpoint>>>> {
        Ok(Some(latest(&self.0)?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
