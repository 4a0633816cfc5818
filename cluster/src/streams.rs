//! The event streams that are open at a site's members, so that any member can list and close them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidegate_event::{MemberName, Time};
use tidegate_query::WatchDefinition;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::catalog::{Edit, Subscription, SubscriptionStep};
use crate::id::MemberId;
use crate::network::{Call, Reply, unpack};
use crate::node::Node;
use crate::{Cluster, Operation, ShardError, ShardId};

/// What a stream has been sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamCounts {
    pub creates: u64,
    pub updates: u64,
    pub destroys: u64,
    pub snapshots: u64,
    pub errors: u64,
    /// Updates that were left out for a later one.
    pub conflated: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum StreamOf {
    Query(Box<WatchDefinition>),
    Subscription(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamStatus {
    pub id: u64,
    pub member: MemberName,
    pub opened: Time,
    pub of: StreamOf,
    pub counts: StreamCounts,
}

#[derive(Debug, Default)]
pub(crate) struct Streams {
    open: Mutex<BTreeMap<u64, (StreamStatus, CancellationToken)>>,
    lines: AtomicU64,
}

/// A stream is listed for as long as this is held.
#[derive(Debug)]
pub struct Listing {
    node: Arc<Node>,
    pub id: u64,
    /// Cancelled once an operator has closed it.
    pub closing: CancellationToken,
    /// Why it has ended, unless its reader has gone.
    pub ending: Option<String>,
}

impl Listing {
    pub fn report(&self, counts: StreamCounts) {
        let lines = |counts: StreamCounts| counts.creates + counts.updates + counts.destroys + counts.snapshots;
        if let Some((status, _)) = self.node.streams.open.lock().get_mut(&self.id) {
            let earlier = std::mem::replace(&mut status.counts, counts);
            self.node.streams.lines.fetch_add(lines(counts).saturating_sub(lines(earlier)), Ordering::Relaxed);
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let removed = self.node.streams.open.lock().remove(&self.id);
        let cause = self.ending.take().unwrap_or_else(|| "its reader has gone".into());
        removed.into_iter().for_each(|(status, _)| self.node.tell_of(&status, "disconnected", Some(cause.clone())));
    }
}

impl Streams {
    /// All of them, or only the one that it closes.
    pub(crate) fn answer(&self, closes: Option<u64>) -> Vec<StreamStatus> {
        let open = self.open.lock();
        let chosen = || open.values().filter(|(status, _)| closes.is_none_or(|id| id == status.id));
        chosen().filter(|_| closes.is_some()).for_each(|(_, closing)| closing.cancel());
        chosen().map(|(status, _)| status.clone()).collect()
    }
}

impl Node {
    fn tell_of(&self, stream: &StreamStatus, state: &str, cause: Option<String>) {
        let (kind, name, region) = match &stream.of {
            StreamOf::Query(query) => ("stream", format!("{:016x}", stream.id), Some(query.region.as_str())),
            StreamOf::Subscription(name) => ("subscription", name.clone(), None),
        };
        tracing::info!(region, cause, "{kind} {name} is {state}");
        self.surroundings.bulletins.post(kind, name, state, cause);
    }

    /// Of the members that answer.
    pub(crate) async fn streams(self: &Arc<Self>, closes: Option<u64>) -> Vec<StreamStatus> {
        const PATIENCE: Duration = Duration::from_secs(2);
        let ask = async |member: MemberId| {
            let reply = tokio::time::timeout(PATIENCE, self.call(member, Call::Streams(closes)))
                .await
                .unwrap_or(Err(ShardError::Unreachable));
            reply.and_then(|reply| unpack!(reply, Reply::Streams(streams) => streams)).unwrap_or_default()
        };
        let mut streams = join_all(self.catalog().members.keys().copied().map(ask).collect::<Vec<_>>()).await.concat();
        streams.sort_by_key(|stream| stream.opened);
        streams
    }

    /// While this member leads the catalog, it gives up the backlogs of subscriptions that have long had no consumer.
    pub(crate) async fn expire_subscriptions(self: Arc<Self>) {
        let is_watched =
            |subscription: &Subscription| subscription.definition.idle_timeout.is_some() && !subscription.is_expired;
        let (mut catalogs, mut idle_since) = (self.surroundings.catalogs.subscribe(), BTreeMap::new());
        while catalogs.wait_for(|catalog| catalog.subscriptions().values().any(is_watched)).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let (catalog, earlier) = (self.catalog(), std::mem::take(&mut idle_since));
            if self.copy(ShardId::CATALOG).is_none_or(|shard| shard.epoch().is_none()) {
                continue;
            }
            let open: BTreeSet<_> = self.streams(None).await.iter().map(|stream| stream.id).collect();
            for (name, subscription) in catalog
                .subscriptions()
                .iter()
                .filter(|(_, subscription)| is_watched(subscription) && !open.contains(&subscription.consumer))
            {
                let visit = (subscription.added, subscription.consumer);
                let since = *idle_since
                    .entry(visit)
                    .or_insert_with(|| earlier.get(&visit).copied().unwrap_or_else(Instant::now));
                let expiry = Operation::Subscription(name.clone(), SubscriptionStep::Expire(subscription.consumer));
                if Some(since.elapsed()) >= subscription.definition.idle_timeout
                    && self.edit(Edit::Operate(expiry), false).await.is_ok()
                {
                    let cause = "it has had no consumer for its idle timeout";
                    tracing::info!(cause, "subscription {name} is expired");
                    self.surroundings.bulletins.post("subscription", name, "expired", Some(cause.into()));
                }
            }
        }
    }
}

impl Cluster {
    pub fn list_stream(&self, of: StreamOf) -> Listing {
        let (id, closing) = (crate::id::random() | 1, CancellationToken::new());
        let status = StreamStatus {
            id,
            member: self.profile().name.clone(),
            opened: Time::now(),
            of,
            counts: StreamCounts::default(),
        };
        self.node.tell_of(&status, "connected", None);
        self.node.streams.open.lock().insert(id, (status, closing.clone()));
        Listing { node: self.node.clone(), id, closing, ending: None }
    }

    /// The streams at the members that are up, oldest first.
    pub async fn streams(&self) -> Vec<StreamStatus> {
        self.node.streams(None).await
    }

    /// False if no member has it.
    pub async fn close_stream(&self, id: u64) -> bool {
        !self.node.streams(Some(id)).await.is_empty()
    }

    /// The ids of the streams that this member has open, and how many events and entries it has ever sent on any.
    pub fn own_streams(&self) -> (BTreeSet<u64>, u64) {
        (self.node.streams.open.lock().keys().copied().collect(), self.node.streams.lines.load(Ordering::Relaxed))
    }
}
