//! What callers and listeners ask of the shards about regions' stores.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tidegate_event::{Entry, RegionName};
use tidegate_queue::QueueKind;
use tidegate_region::Action;
use xxhash_rust::xxh3::xxh3_64;

use super::Shards;
use crate::network::unpack;
use crate::state::{Answer, Errand, Post, Question};
use crate::{RowChange, ShardError, StoreNotice, store_listener};

const PAUSE: Duration = Duration::from_millis(20);

impl Shards {
    /// Returns once the region's store has all that was written before the call, or has rejected it.
    pub async fn flush(&self, region: &RegionName) -> Result<(), ShardError> {
        if self.serving()?.store(region)?.writing.is_none() {
            return Ok(());
        }
        let (name, hurry) = (store_listener(region), async {
            loop {
                self.hurry(region).await;
                tokio::time::sleep(PAUSE).await;
            }
        });
        tokio::select! {
            drained = self.drain(QueueKind::Listener, &name) => drained?,
            never = hurry => never,
        }
        // Entries count as stored only once the bookmarks say so on disk.
        let survey = self.survey().await?;
        try_join_all(survey.shards.iter().map(|(id, shard)| self.run(*id, Errand::Store(shard.epoch)))).await.map(drop)
    }

    /// Evicts the entries that the region's store has.
    pub async fn evict_all(&self, region: &RegionName) -> Result<(), ShardError> {
        self.shed_all(&self.survey().await?, region, Action::Shed(None)).await.map(drop)
    }

    /// Evicts the key's value, if that was loaded.
    pub async fn unload(&self, region: &RegionName, key: &str) -> Result<(), ShardError> {
        let (stored, _) = self.peek(region, key).await?;
        let entry = stored.as_deref().map(Entry::decode).transpose()?.filter(|entry| entry.load().is_some());
        self.shed(region, Action::Shed(None), entry.map(|entry| (key.into(), entry.tag())).into_iter().collect()).await
    }

    /// For changes of one shard and region, whether later writes have made them out of date.
    pub async fn superseded(&self, changes: &[RowChange<'_>]) -> Result<Vec<bool>, ShardError> {
        let (Some(RowChange { of, key, .. }), catalog) = (changes.first(), self.serving()?) else {
            return Ok(Vec::new());
        };
        let rows = changes.iter().map(|change| (change.key.into(), change.value.map(xxh3_64))).collect();
        let shard = catalog.shard_of(catalog.kind_of(of.region.as_str())?, key);
        unpack!(self.ask(shard, Question::Superseded(of.region.clone(), rows)).await?, Answer::Superseded(flags) => flags)
    }

    pub async fn post_store(&self, region: &RegionName, notice: StoreNotice) -> Result<(), ShardError> {
        self.post(Post::Store(region.clone(), notice)).await.map(drop)
    }

    /// Has what waits for the region's store leave without the rest of its delay.
    pub(super) async fn hurry(&self, region: &RegionName) {
        let catalog = self.catalog();
        if let Ok(queue) = catalog.queue_name(QueueKind::Listener, &store_listener(region)) {
            join_all(catalog.shards().map(|shard| self.ask(shard, Question::Hurry(queue.clone())))).await;
        }
    }
}
