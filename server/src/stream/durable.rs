//! What makes a stream a subscription's: it starts at the last acknowledgement, follows the catalog, and gives way to
//! a newer one.

use std::sync::Arc;

use tidegate_cluster::{Catalog, Cluster, Operation, ShardError, Subscription, SubscriptionStep};
use tidegate_queue::Position;
use tokio::sync::watch;

use super::StreamId;
use super::id::Stamp;
use super::reader::Reader;

pub(super) struct Durable {
    cluster: Cluster,
    name: String,
    stream: u64,
    /// As the stream goes by it.
    pub(super) subscription: Subscription,
    pub(super) catalogs: watch::Receiver<Arc<Catalog>>,
    checked: Arc<Catalog>,
}

impl Durable {
    /// Makes a stream the subscription's consumer.
    pub(super) async fn open(
        cluster: &Cluster,
        name: &str,
        stream: u64,
        reader: Option<u64>,
    ) -> Result<Self, ShardError> {
        cluster
            .operate(Operation::Subscription(name.into(), SubscriptionStep::Consume { stream, reader }), false)
            .await?;
        let (catalogs, checked) = (cluster.catalogs(), cluster.catalog());
        Ok(Self {
            cluster: cluster.clone(),
            name: name.into(),
            stream,
            subscription: checked.subscription(name)?.clone(),
            catalogs,
            checked,
        })
    }

    pub(super) fn stamp(&self) -> Stamp {
        Stamp { added: self.subscription.added, turn: self.subscription.turn }
    }

    /// Where it stands in each shard; none if a `reset` is owed.
    pub(super) async fn positions(&self) -> Result<Option<Vec<Position>>, ShardError> {
        let marks = self.cluster.shards().subscriber(&self.subscription.queue_name(&self.name)).await?;
        Ok(marks.iter().map(|mark| (mark.turn >= self.subscription.turn).then_some(mark.cursor.position)).collect())
    }

    /// Has a `reset` stay owed until the snapshot after it is acknowledged.
    pub(super) async fn owe_reset(&self) -> Result<(), ShardError> {
        self.cluster
            .operate(Operation::Subscription(self.name.clone(), SubscriptionStep::Reset(self.stream)), false)
            .await
            .map(drop)
    }

    /// Takes the latest definition, and says whether it is another.
    pub(super) fn refresh(&mut self) -> bool {
        let latest = self.catalogs.borrow_and_update().clone();
        if Arc::ptr_eq(&std::mem::replace(&mut self.checked, latest), &self.checked) {
            return false;
        }
        let changed = self.checked.subscription(&self.name).ok().filter(|latest| **latest != self.subscription);
        changed.map(|latest| self.subscription.clone_from(latest)).is_some()
    }

    /// Ends once the stream may not go on, and says why.
    pub(super) fn ending(&self) -> impl Future<Output = &'static str> + use<> {
        let (mut catalogs, name, stream) = (self.cluster.catalogs(), self.name.clone(), self.stream);
        async move {
            let ended =
                catalogs.wait_for(|catalog| catalog.subscription(&name).map(|now| now.consumer) != Ok(stream)).await;
            if ended.is_ok_and(|catalog| catalog.subscription(&name).is_ok()) {
                "another consumer has taken the subscription over"
            } else {
                "the subscription has been removed"
            }
        }
    }
}

/// Returns once the subscription's position is on disk, at or past the line that had this id.
pub(crate) async fn acknowledge(cluster: &Cluster, name: &str, id: &StreamId) -> Result<(), ShardError> {
    let catalog = cluster.serving()?;
    let (subscription, shards) = (catalog.subscription(name)?, catalog.shards().collect::<Vec<_>>());
    // A snapshot counts only as a whole, so its lines have nothing to acknowledge.
    if *id == StreamId::default() {
        return Ok(());
    }
    let refusal = |whose| ShardError::Conflict(format!("the id is not one of subscription {name}{whose}"));
    if id.stamp.added != subscription.added || id.positions.len() != shards.len() {
        return Err(refusal(""));
    }
    let mut reader = Reader::new(cluster, &shards);
    let (heads, place) = (reader.locate(None).await?, reader.locate(Some(&id.positions)).await?);
    if heads.positions.iter().zip(&id.positions).any(|(head, position)| position.index > head.index)
        || place.history() != id.history
    {
        return Err(refusal(" as it is now; the site has been put back from a copy"));
    }
    cluster.shards().acknowledge(&subscription.queue_name(name), id.stamp.turn, Some(&id.positions)).await
}
