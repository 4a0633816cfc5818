//! The site as the rest of a member sees it: any request can be made here, wherever its shard is.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tidegate_event::{Entry, RegionName, SiteName, Time};
use tidegate_queue::QueueKind;
use tidegate_region::Verdict;
use tidegate_wire::Transport;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::DropGuard;

use crate::catalog::Edit;
use crate::network::{Ask, Reply, unpack};
use crate::node::{Admission, Node, Run};
use crate::{
    Catalog, Consent, DataFolder, Definitions, LoadProgress, Move, OpenError, Operation, Overview, Profile, Review,
    ShardError, ShardId, Shards, Snapshot, Tail, Writes,
};

/// A shard that has no leader for this long takes no writes either.
const NEWS_TIMEOUT: Duration = Duration::from_secs(5);
const DESTROY_TIMEOUT: Duration = Duration::from_secs(50);

/// What a member needs to be one of several.
#[derive(Debug)]
pub struct Seat {
    /// The cluster port.
    pub listener: TcpListener,
    pub transport: Transport,
    /// Where to look for the site.
    pub members: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consistency {
    /// Sees every write acknowledged before the read began.
    Linearizable,
    /// Reads this member's copy, if it has one, however far behind that is.
    Local,
}

/// Clones share one member. Its tasks end when the last is dropped.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub(crate) node: Arc<Node>,
    shards: Shards,
    _stop_on_drop: Arc<DropGuard>,
}

impl Cluster {
    /// Opens the member's copies and begins to join its site. Without a `seat`, the member is the whole site.
    pub async fn open(data: DataFolder, profile: Profile, seat: Option<Seat>) -> Result<Self, OpenError> {
        let node = Node::start(data, profile, seat).await?;
        Ok(Self { _stop_on_drop: node.stop.clone().drop_guard().into(), shards: Shards::new(node.clone()), node })
    }

    /// Waits until the member can serve. An error means that it never will.
    pub async fn ready(&self) -> Result<(), ShardError> {
        loop {
            if let Admission::Refused(reason) = &*self.node.admission.borrow() {
                return Err(reason.clone());
            }
            match self.readiness() {
                Err(ShardError::NotServing(_) | ShardError::NoLeader(_)) => {
                    tokio::time::sleep(Duration::from_millis(5)).await
                }
                outcome => return outcome,
            }
        }
    }

    /// Ends if the member learns that its site will not have it.
    pub async fn refusal(&self) -> ShardError {
        let mut admission = self.node.admission.subscribe();
        loop {
            if let Admission::Refused(reason) = &*admission.borrow_and_update() {
                return reason.clone();
            }
            let _ = admission.changed().await;
        }
    }

    /// Whether every shard can be reached, and this member's own copies work.
    pub fn readiness(&self) -> Result<(), ShardError> {
        self.node.copies().iter().try_for_each(|copy| copy.health())?;
        let catalog = self.serving()?;
        self.node.hosting_problem.lock().clone().map_or(Ok(()), |problem| Err(ShardError::NotServing(problem)))?;
        catalog.shards().try_for_each(|shard| {
            // A copy that has been elected may still be replaying its log.
            let is_open = |leader: &_| {
                *leader != self.node.id() || self.node.copy(shard).is_some_and(|copy| copy.epoch().is_some())
            };
            self.node.leader_of(shard)?.filter(is_open).map(drop).ok_or(ShardError::NoLeader(shard))
        })
    }

    pub fn site(&self) -> &SiteName {
        &self.node.surroundings.site
    }

    pub fn profile(&self) -> &Profile {
        &self.node.profile
    }

    /// The latest catalog known.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.node.catalog()
    }

    pub fn catalogs(&self) -> watch::Receiver<Arc<Catalog>> {
        self.node.surroundings.catalogs.subscribe()
    }

    /// The catalog to route by, if the member serves data.
    pub fn serving(&self) -> Result<Arc<Catalog>, ShardError> {
        self.node.admitted().map(|()| self.catalog())
    }

    pub fn overview(&self) -> Overview {
        self.node.overview()
    }

    /// The key's encoded entry, which may be a tombstone or past its deadline. This is a use of it.
    pub async fn get(
        &self,
        region: &RegionName,
        key: &str,
        consistency: Consistency,
    ) -> Result<Option<Bytes>, ShardError> {
        let catalog = self.serving()?;
        let kind = catalog.kind_of(region.as_str())?;
        let shard = catalog.shard_of(kind, key);
        // A copy that is still being filled would deny keys that the site has long had.
        let is_whole = |_: &_| catalog.placements[&shard].is_settled && consistency == Consistency::Local;
        if let Some(copy) =
            self.node.copy(shard).filter(is_whole).filter(|copy| copy.health().is_ok() && copy.head().0 > 0)
        {
            let entry = copy.get(region, key, true).await?;
            // Only the leader loads.
            if catalog.store(region).is_err()
                || Entry::live_value_of(entry.as_deref().unwrap_or_default(), Time::now())?.is_some()
            {
                return Ok(entry);
            }
        }
        let (_, reply) = self.node.ask(shard, Ask::Get(region.clone(), key.to_owned())).await?;
        unpack!(reply, Reply::Entry(entry) => entry)
    }

    /// Loads keys from the region's store. Unless it `replaces`, only those that have no value.
    pub async fn load(
        &self,
        region: &RegionName,
        keys: Vec<String>,
        replaces: bool,
    ) -> Result<LoadProgress, ShardError> {
        let (catalog, mut by_shard) = (self.serving()?, BTreeMap::<_, Vec<_>>::new());
        let kind = catalog.store(region).and_then(|_| catalog.kind_of(region.as_str()))?;
        keys.into_iter().for_each(|key| by_shard.entry(catalog.shard_of(kind, &key)).or_default().push(key));
        let load = async |(shard, keys)| {
            let (_, reply) = self.node.ask(shard, Ask::Load(region.clone(), keys, replaces)).await?;
            unpack!(reply, Reply::Loaded(progress) => progress)
        };
        let mut progress = LoadProgress::default();
        try_join_all(by_shard.into_iter().map(load)).await?.into_iter().for_each(|part| progress.add(part));
        Ok(progress)
    }

    /// See [`Shards::write`].
    pub async fn write(&self, writes: Writes) -> Result<Verdict, ShardError> {
        self.shards.write(writes).await
    }

    /// What links and the upkeep of regions work on.
    pub fn shards(&self) -> &Shards {
        &self.shards
    }

    /// The shards that hold the region, once each has a leader.
    pub async fn shards_of(&self, region: &RegionName) -> Result<Vec<ShardId>, ShardError> {
        let catalog = self.serving()?;
        let kind = catalog.kind_of(region.as_str())?;
        try_join_all(catalog.shards_of(kind).map(|shard| self.node.ask(shard, Ask::Head(0)))).await?;
        Ok(catalog.shards_of(kind).collect())
    }

    /// The regions' parts of the shard, as of some moment during the call.
    pub async fn snapshot(&self, shard: ShardId, regions: Vec<RegionName>) -> Result<Snapshot, ShardError> {
        Snapshot::open(self.node.clone(), shard, regions).await
    }

    /// Returns once every shard has removed the entries of a region that this version of the catalog destroyed.
    pub async fn destruction(&self, region: &RegionName, version: u64) {
        let _ = self
            .catalogs()
            .wait_for(|catalog| catalog.version >= version && catalog.destroying.get(region) != Some(&version))
            .await;
    }

    pub fn tail(&self, shard: ShardId) -> Tail {
        Tail::new(self.node.clone(), shard)
    }

    /// The catalog as of some moment during the call.
    pub async fn latest_catalog(&self) -> Result<Arc<Catalog>, ShardError> {
        self.node.admitted()?;
        self.node.edit(Edit::Nothing, false).await?;
        Ok(self.catalog())
    }

    /// Judges the changes from the catalog's definitions to those that are wanted. It changes nothing.
    pub async fn review(&self, catalog: &Arc<Catalog>, wanted: &Definitions, consent: Consent, run: Run) -> Review {
        catalog.review(wanted, &self.node.facts(catalog, wanted, run).await, consent)
    }

    /// Changes the catalog, or with `simulate` only works out the moves. Copies then move in the background.
    pub async fn operate(&self, operation: Operation, simulate: bool) -> Result<Vec<Move>, ShardError> {
        if !self.catalog().is_founded() {
            self.node.admitted()?;
        }
        let mut listeners = Vec::new();
        let mut destroyed = Vec::new();
        match &operation {
            Operation::DestroyRegion(region) => destroyed.push(region),
            Operation::SetFunction(_, Some(function)) => {
                self.node.data.settings.code.function(&function.code).map_err(ShardError::Conflict)?;
            }
            Operation::Redefine(change) => {
                let [before, after] = &**change;
                let is_changed = |name: &&String| before.listeners.get(*name) != after.listeners.get(*name);
                listeners.extend(after.listeners.keys().filter(is_changed));
                destroyed.extend(before.regions.keys().filter(|name| !after.regions.contains_key(*name)));
            }
            _ => {}
        }
        let moves = self.node.edit(Edit::Operate(operation.clone()), simulate).await?;
        let _ =
            tokio::time::timeout(NEWS_TIMEOUT, join_all(listeners.into_iter().map(|name| self.spread_news_of(name))))
                .await;
        for region in destroyed {
            let mut catalogs = self.catalogs();
            let destroyed = tokio::time::timeout(
                DESTROY_TIMEOUT,
                catalogs.wait_for(|catalog| !catalog.destroying.contains_key(region)),
            );
            let late = || {
                ShardError::NotServing(format!("region {region} is gone, but some shard has yet to remove its entries"))
            };
            destroyed.await.map(drop).map_err(|_| late())?;
        }
        Ok(moves)
    }

    /// Returns once every shard's leader knows of the listener, so that no later write passes it by.
    async fn spread_news_of(&self, listener: &str) {
        while let Ok((queue, _)) = self.catalog().queue(QueueKind::Listener, listener)
            && !self.shards.survey().await.is_ok_and(|survey| survey.has_stopped(&queue, 0))
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Hands leadership over, saves the cursors and a checkpoint, and frees the data folder.
    pub async fn close(&self) {
        self.node.close().await;
    }
}
