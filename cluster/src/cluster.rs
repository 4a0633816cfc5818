//! A member's view of its site: all the shards, and which one holds a key.

use std::sync::Arc;

use futures_util::future::join_all;
use tidegate_event::{Clock, RegionName, SiteName};
use tidegate_queue::QueueName;
use tidegate_region::{Row, Verdict};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use crate::room::Room;
use crate::shard::Surroundings;
use crate::{DataFolder, OpenError, Shard, ShardError, ShardId, Writes, keeper};

/// The shards of a site. Clones share them.
#[derive(Clone, Debug)]
pub struct Cluster(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    shards: Vec<Shard>,
    keeper: AbortOnDropHandle<()>,
    data: DataFolder,
}

impl Cluster {
    /// Recovers every shard, and returns once all of them take writes. The log is kept for `queues`.
    pub async fn open(data: DataFolder, queues: Vec<QueueName>) -> Result<Self, OpenError> {
        let surroundings = Arc::new(Surroundings {
            site: data.settings.site.clone(),
            clock: Clock::default(),
            room: Room::new(data.folder.clone()),
            limits: data.settings.limits(data.shards),
            logs_changed: Notify::new(),
        });
        let opening =
            ShardId::all(data.shards).map(|id| Shard::open(id, id.folder(&data.folder), surroundings.clone()));
        let (mut shards, mut failure) = (Vec::new(), None);
        for opened in join_all(opening).await {
            match opened {
                Ok(shard) => shards.push(shard),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        if let Some(error) = failure {
            join_all(shards.iter().map(Shard::close)).await;
            return Err(error);
        }
        let keeper = keeper::run(shards.clone(), queues, data.settings.max_backlog, surroundings);
        Ok(Self(Arc::new(Inner { shards, keeper: AbortOnDropHandle::new(tokio::spawn(keeper)), data })))
    }

    pub fn site(&self) -> &SiteName {
        &self.0.data.settings.site
    }

    pub fn shards(&self) -> &[Shard] {
        &self.0.shards
    }

    /// The key's entry, which may be a tombstone, as of some moment during the call.
    pub async fn get(&self, region: &RegionName, key: &str) -> Result<Option<Row>, ShardError> {
        self.0.shards[ShardId::of(key, self.0.data.shards).place()].get(region, key).await
    }

    pub fn writes(&self) -> Writes {
        Writes::new(self.0.shards.len())
    }

    /// Returns once every write is on disk. The verdict is that of a write made alone.
    /// After an error some of the writes may be applied, but of each key's writes only the first ones.
    pub async fn write(&self, writes: Writes) -> Result<Verdict, ShardError> {
        let requests = writes.into_requests()?.into_iter();
        let verdicts = join_all(requests.map(|(shard, request)| self.0.shards[shard.place()].write(request))).await;
        verdicts.into_iter().try_fold(Verdict::Done, |_, verdict| verdict)
    }

    /// Finishes the writes under way, saves the cursors and a checkpoint, and stops the shards.
    pub async fn close(&self) {
        self.0.keeper.abort();
        self.0.data.folder.stop_waiting_for_space();
        join_all(self.0.shards.iter().map(Shard::close)).await;
        self.0.data.release();
    }
}
