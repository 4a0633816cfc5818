//! A running member: its copies, its peers, and the tasks that keep both in line with the catalog.

mod answer;
mod facts;
mod host;
mod hosting;
mod indexer;
mod join;
mod keeper;
mod loads;
mod overflow;
mod reconcile;
mod route;
mod steward;
mod through;
pub(crate) mod views;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tidegate_queue::StorageError;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::facts::Run;
use self::join::Search;
use self::loads::Flights;
use self::route::Routes;
pub(crate) use self::through::MIXED;
use self::views::Views;
use crate::catalog::Outlook;
use crate::id::{self, MemberId};
use crate::network::{CopyReport, Peers, Report};
use crate::settings::DEFAULT_SHARDS;
use crate::shard::transfer::Incoming;
use crate::shard::{Group, Leadership, Shard};
use crate::state::Surroundings;
use crate::streams::Streams;
use crate::{Catalog, DataFolder, OpenError, Profile, Seat, ShardError, ShardId, Shards};

/// Whether a member serves data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// What it is waiting for.
    Joining(String),
    Admitted,
    /// For good.
    Refused(ShardError),
}

#[derive(Debug)]
pub(crate) struct Node {
    pub(crate) data: DataFolder,
    pub(crate) surroundings: Arc<Surroundings>,
    pub(crate) profile: Profile,
    pub(crate) peers: Arc<Peers>,
    /// None for a lone member.
    pub(crate) search: Option<Search>,
    pub(crate) admission: watch::Sender<Admission>,
    copies: RwLock<BTreeMap<ShardId, Shard>>,
    incoming: Mutex<BTreeMap<ShardId, Arc<Incoming>>>,
    /// Held while copies are made, replaced or given up.
    hosting: tokio::sync::Mutex<()>,
    /// Why the copies are not those of the catalog.
    pub(crate) hosting_problem: Mutex<Option<String>>,
    views: Views,
    pub(crate) streams: Streams,
    routes: Routes,
    flights: Flights,
    is_stopping: AtomicBool,
    tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
}

impl Node {
    /// Opens the copies that the member has, and starts its tasks.
    pub(crate) async fn start(data: DataFolder, profile: Profile, seat: Option<Seat>) -> Result<Arc<Self>, OpenError> {
        let identity = data.identity();
        if seat.is_none() && identity.catalog.members.keys().any(|id| *id != identity.member) {
            return Err(OpenError::NotAlone(data.folder.path().into()));
        }
        let surroundings =
            Arc::new(Surroundings::new(&data.settings, identity.member, data.folder.clone(), identity.catalog));
        let transport = seat.as_ref().map(|seat| seat.transport.clone()).unwrap_or_default();
        let (listener, seeds) = seat.map(|seat| (seat.listener, seat.members)).unzip();
        let node = Arc::new(Self {
            peers: Peers::new(surroundings.clone(), transport, profile.address.clone()).into(),
            search: seeds.map(Search::new),
            admission: watch::Sender::new(Admission::Joining("the member is starting".into())),
            data,
            surroundings,
            profile,
            copies: RwLock::default(),
            incoming: Mutex::default(),
            hosting: tokio::sync::Mutex::default(),
            hosting_problem: Mutex::default(),
            views: Views::default(),
            streams: Streams::default(),
            routes: Routes::new(),
            flights: Flights::default(),
            is_stopping: AtomicBool::new(false),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        });
        if node.is_alone() && !node.catalog().is_founded() {
            node.found(Vec::new())?;
        }
        if let Err(error) = node.host().await {
            node.close().await;
            return Err(error);
        }
        node.spawn(node.clone().stop_copies_after_panic());
        node.spawn(node.clone().follow_catalog());
        node.spawn(node.clone().keep_logs());
        node.spawn(node.clone().join());
        node.spawn(node.clone().steward());
        node.spawn(node.clone().keep_indexes());
        node.spawn(node.clone().overflow());
        node.spawn(Shards::new(node.clone()).expire());
        node.spawn(Shards::new(node.clone()).evict());
        node.spawn(node.clone().expire_subscriptions());
        node.spawn(Shards::new(node.clone()).tidy_subscriptions());
        if let Some(listener) = listener {
            node.spawn(node.clone().listen(listener));
            node.spawn(node.clone().search());
            node.spawn(node.clone().reconcile());
        }
        Ok(node)
    }

    pub(crate) fn id(&self) -> MemberId {
        self.surroundings.member
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.search.is_none()
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.surroundings.catalog()
    }

    /// An error while the member may not serve data.
    pub(crate) fn admitted(&self) -> Result<(), ShardError> {
        match &*self.admission.borrow() {
            Admission::Admitted if self.catalog().members.contains_key(&self.id()) => Ok(()),
            Admission::Admitted => Err(ShardError::NotServing("the member has been removed from its site".into())),
            Admission::Joining(what) => Err(ShardError::NotServing(what.clone())),
            Admission::Refused(reason) => Err(reason.clone()),
        }
    }

    pub(crate) fn copy(&self, shard: ShardId) -> Option<Shard> {
        self.copies.read().get(&shard).cloned()
    }

    pub(crate) fn copies(&self) -> Vec<Shard> {
        self.copies.read().values().cloned().collect()
    }

    pub(crate) fn report(&self) -> Report {
        let report = |shard: &Shard, mut group: Group| CopyReport {
            shard: shard.id(),
            term: shard.term(),
            is_leading: shard.leadership() == Leadership::Leading,
            voters: group.voters.pop().into_iter().flatten().collect(),
            behind: shard.copies_behind(group),
            has_caught_up: shard.replica.has_caught_up(),
            log_ends: shard.log_ends(),
            bytes: self
                .incoming
                .lock()
                .get(&shard.id())
                .map_or_else(|| shard.log_bytes(), |incoming| incoming.received()),
            problem: shard.health().err().map(|problem| problem.to_string()),
            damage: shard.damage().cloned(),
        };
        Report {
            catalog: None,
            is_stopping: self.is_stopping.load(Ordering::Relaxed),
            copies: self.copies().iter().map(|shard| report(shard, shard.group())).collect(),
        }
    }

    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.surroundings.panics.watch(self.stop.clone().run_until_cancelled_owned(work)));
    }

    /// Lets the other members take over, even if the program that embeds this one never stops it. A stopped copy also
    /// takes no checkpoint of memory that the panic may have left half changed.
    async fn stop_copies_after_panic(self: Arc<Self>) {
        self.surroundings.panics.wait().await;
        for copy in self.copies() {
            copy.replica.fail("a task of the member has panicked");
        }
    }

    /// Hands its shards' leadership over, saves cursors and checkpoints, and frees the data folder.
    pub(crate) async fn close(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.data.folder.stop_waiting_for_space();
        let _hosting = self.hosting.lock().await;
        let copies = self.copies();
        join_all(copies.iter().filter(|shard| shard.epoch().is_some()).map(|shard| self.step_down(shard))).await;
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.peers.follow(&Catalog::default());
        let close = async |shard: &Shard| {
            shard.checkpoint().await;
            shard.close().await;
        };
        join_all(copies.iter().map(close)).await;
        std::mem::take(&mut *self.incoming.lock()).values().for_each(|incoming| incoming.close());
        self.data.release();
    }

    /// Makes a new site of this member and the `others`. It is on disk before anyone can hear of it.
    fn found(&self, others: Vec<(MemberId, Profile)>) -> Result<(), StorageError> {
        let shards = self.data.settings.shards.unwrap_or(DEFAULT_SHARDS);
        let catalog = Catalog::found(id::random() | 1, shards, (self.id(), self.profile.clone()), others);
        self.data.update(|identity| identity.catalog.clone_from(&catalog))?;
        self.surroundings.learn(catalog);
        Ok(())
    }

    fn outlook(&self) -> Outlook {
        let (down, catalog) = (self.peers.down(), self.catalog());
        let delay = catalog.definitions.policy.recovery_delay;
        let lost = down.iter().filter(|(_, for_how_long)| delay.is_some_and(|delay| *for_how_long >= delay));
        let moving = catalog.shards().filter(|shard| !catalog.placements[shard].is_settled);
        Outlook {
            lost: lost.map(|(id, _)| *id).collect(),
            down: down.iter().map(|(id, _)| *id).collect(),
            led_while_moving: moving.filter(|shard| matches!(self.leader_of(*shard), Ok(Some(_)))).collect(),
        }
    }
}

#[cfg(test)]
mod tests;
