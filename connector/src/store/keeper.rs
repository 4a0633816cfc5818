//! What the catalog's leader does for a store: it opens it, so that a fault shows before the first miss, and carries out
//! a load of all keys. Only the keys pass through here. Each shard's leader loads its own, as it does for a miss.

use std::time::Duration;

use tidegate_cluster::{Cluster, LoadOrder, LoadProgress, LoadStep, Operation, StoreNotice, StoreOf};
use tidegate_event::check_key;
use tidegate_queue::Backoff;
use tokio::sync::mpsc;

use super::{Databases, bounded};

const BATCH_KEYS: usize = 1024;
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// A query of keys that gives none for this long is taken for lost.
const SILENCE: Duration = Duration::from_secs(600);

struct Keeper<'a> {
    cluster: &'a Cluster,
    databases: &'a Databases,
    of: &'a StoreOf,
    notice: StoreNotice,
    backoff: Backoff,
}

/// Runs until it is dropped.
pub(crate) async fn run(cluster: &Cluster, databases: &Databases, of: &StoreOf, order: Option<LoadOrder>) {
    let backoff = Backoff::new(LONGEST_BACKOFF, fastrand::u64(..));
    let mut keeper = Keeper { cluster, databases, of, notice: StoreNotice::default(), backoff };
    while let Err(problem) = keeper.attempt(order).await {
        keeper.wait_after(problem).await;
    }
    std::future::pending().await
}

impl Keeper<'_> {
    async fn attempt(&mut self, order: Option<LoadOrder>) -> Result<(), String> {
        let (of, cluster) = (self.of, self.cluster);
        let backend = bounded(of, self.databases.open(of)).await.map_err(|cause| cause.to_string())?;
        self.notice = StoreNotice::default();
        self.post().await;
        let Some(order) = order else { return Ok(()) };
        if order.replaces {
            self.reload_held_keys().await?;
        }
        let (sender, keys) = mpsc::channel(BATCH_KEYS);
        let listing =
            async { backend.keys(of, sender).await.map_err(|cause| format!("its keys cannot be listed: {cause}")) };
        tokio::try_join!(listing, self.load(keys, order.replaces))?;
        let LoadProgress { keys, loaded, failed, .. } = self.notice.progress;
        tracing::info!(region = %of.region, keys, loaded, failed, "a load is over");
        let step = LoadStep::Finish(order, self.notice.progress.clone());
        cluster
            .operate(Operation::Load(of.region.clone(), step), false)
            .await
            .map(drop)
            .map_err(|cause| cause.to_string())
    }

    /// The store lists only the keys that have rows. Loading those of the region evicts the ones whose rows are gone.
    async fn reload_held_keys(&self) -> Result<(), String> {
        let region = &self.of.region;
        let mut after = None;
        loop {
            let page = self.cluster.shards().keys(region, "", after.as_deref(), BATCH_KEYS).await;
            let page = page.map_err(|cause| cause.to_string())?;
            self.cluster.load(region, page.keys, true).await.map_err(|cause| cause.to_string())?;
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn load(&mut self, mut keys: mpsc::Receiver<String>, replaces: bool) -> Result<(), String> {
        loop {
            let mut batch = Vec::new();
            while batch.len() < BATCH_KEYS
                && let Some(key) =
                    tokio::time::timeout(SILENCE, keys.recv()).await.map_err(|_| "the query of keys is silent")?
            {
                match check_key(&key) {
                    Ok(()) => batch.push(key),
                    Err(cause) => self.notice.progress.add(LoadProgress {
                        keys: 1,
                        loaded: 0,
                        failed: 1,
                        failure: Some(cause.to_string()),
                    }),
                }
            }
            if batch.is_empty() {
                return Ok(());
            }
            let progress = loop {
                match self.cluster.load(&self.of.region, batch.clone(), replaces).await {
                    Ok(progress) => break progress,
                    Err(cause) => self.wait_after(cause.to_string()).await,
                }
            };
            self.backoff.reset();
            self.notice.problem = None;
            self.notice.progress.add(progress);
            self.post().await;
        }
    }

    async fn wait_after(&mut self, problem: String) {
        if self.notice.problem.as_ref() != Some(&problem) {
            tracing::warn!(region = %self.of.region, problem, "a store cannot be used");
        }
        self.notice.problem = Some(problem);
        self.post().await;
        tokio::time::sleep(self.backoff.next_wait()).await;
    }

    /// If this fails, the catalog has another leader, which has a board of its own.
    async fn post(&self) {
        let _ = self.cluster.shards().post_store(&self.of.region, self.notice.clone()).await;
    }
}
