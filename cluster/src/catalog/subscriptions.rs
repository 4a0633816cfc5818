//! Durable subscriptions, as the catalog defines them. Their positions are bookmarks in the shards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, codec};
use tidegate_query::{Watch, WatchDefinition};
use tidegate_queue::{QueueDefinition, QueueKind, QueueName, Regions};

use super::queues::unknown;
use crate::{Catalog, ShardError, ShardId};

/// The catalog is copied whole with every change.
const MAX_SUBSCRIPTIONS: usize = 1000;
const MAX_OUSTED: usize = 8;
const MAX_BYTES: usize = 4 << 20;

/// What a subscriber asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SubscriptionDefinition {
    /// By name. One may have the empty name.
    pub queries: BTreeMap<String, WatchDefinition>,
    /// After this long without a consumer, its backlog is given up.
    pub idle_timeout: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    pub definition: SubscriptionDefinition,
    /// For each query that was added later, the last record of each shard that it does not apply to.
    since: BTreeMap<String, BTreeMap<ShardId, u64>>,
    /// The version of the catalog that added it.
    pub added: u64,
    /// The version that last called for a `reset`, or zero. That is owed until every bookmark has this turn.
    pub turn: u64,
    /// The id of the last stream to have opened it, which alone may go on.
    pub consumer: u64,
    /// What that stream's reader calls itself, if anything, and the last few that others have taken over from.
    reader: Option<u64>,
    ousted: Vec<u64>,
    pub is_expired: bool,
    pub(super) queue: QueueDefinition,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Revision {
    /// It creates the subscription if there is none.
    Whole(SubscriptionDefinition),
    /// None removes the query.
    Query(String, Option<Box<WatchDefinition>>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SubscriptionStep {
    Define {
        revision: Revision,
        /// Whether a new query begins with a snapshot. Otherwise it begins after these records.
        is_initial: bool,
        heads: BTreeMap<ShardId, u64>,
    },
    /// This stream takes over, unless its reader has been ousted.
    Consume { stream: u64, reader: Option<u64> },
    /// This stream is about to send a `reset`.
    Reset(u64),
    /// No stream has had it for too long, since this one.
    Expire(u64),
}

/// A continuous query that is ready to use.
#[derive(Clone, Debug)]
pub struct Interest {
    /// Empty if it has none.
    pub name: String,
    pub watch: Arc<Watch>,
    since: BTreeMap<ShardId, u64>,
}

impl Interest {
    pub fn new(watch: Watch) -> Self {
        Self { name: String::new(), watch: watch.into(), since: BTreeMap::new() }
    }

    pub fn region(&self) -> &RegionName {
        &self.watch.definition.region
    }

    /// Whether it is about a region's changes in this record.
    #[inline]
    pub fn applies(&self, region: &RegionName, shard: ShardId, index: u64) -> bool {
        self.region() == region && self.since.get(&shard).is_none_or(|since| index > *since)
    }
}

impl Subscription {
    pub fn queue_name(&self, name: &str) -> QueueName {
        QueueName::Subscription { name: name.into(), added: self.added }
    }

    pub fn interests(&self) -> Result<Vec<Interest>, ShardError> {
        let interest = |(name, query): (&String, &WatchDefinition)| {
            let watch = Watch::new(query.clone()).map_err(|cause| ShardError::Fault(cause.to_string()))?;
            Ok(Interest {
                name: name.clone(),
                watch: watch.into(),
                since: self.since.get(name).cloned().unwrap_or_default(),
            })
        };
        self.definition.queries.iter().map(interest).collect()
    }

    /// A query that is changed makes its consumer's results wrong, so that too calls for a `reset`.
    fn define(&mut self, revision: &Revision, is_initial: bool, heads: &BTreeMap<ShardId, u64>, version: u64) {
        let mut new = self.definition.clone();
        match revision {
            Revision::Whole(definition) => new.clone_from(definition),
            Revision::Query(name, Some(query)) => drop(new.queries.insert(name.clone(), *query.clone())),
            Revision::Query(name, None) => drop(new.queries.remove(name)),
        }
        let since = self.since.clone();
        self.since.retain(|name, _| new.queries.contains_key(name));
        for (name, query) in &new.queries {
            let renamed = self
                .definition
                .queries
                .iter()
                .find(|(old_name, old)| *old == query && !new.queries.contains_key(*old_name));
            match self.definition.queries.get(name) {
                Some(old) if old == query => {}
                None if let Some((old_name, _)) = renamed => {
                    self.since.extend(since.get(old_name).map(|since| (name.clone(), since.clone())))
                }
                None if !is_initial && self.added == version => {}
                None if !is_initial => drop(self.since.insert(name.clone(), heads.clone())),
                _ => self.turn = version,
            }
        }
        self.queue.regions = Regions::Only(new.queries.values().map(|query| query.region.clone()).collect());
        self.definition = new;
    }
}

impl Catalog {
    pub fn subscription(&self, name: &str) -> Result<&Subscription, ShardError> {
        self.subscriptions.get(name).ok_or_else(|| unknown(QueueKind::Subscription, name))
    }

    pub fn subscriptions(&self) -> &BTreeMap<String, Subscription> {
        &self.subscriptions
    }

    /// The turn that a queue's bookmark must have for its position to count.
    pub(crate) fn turn_of(&self, queue: &QueueName) -> u64 {
        self.subscriptions
            .get(queue.name())
            .filter(|_| queue.kind() == QueueKind::Subscription)
            .map_or(0, |subscription| subscription.turn)
    }

    pub(super) fn take_subscription_step(&mut self, name: &str, step: &SubscriptionStep) -> Result<(), ShardError> {
        let version = self.version;
        if let SubscriptionStep::Define { revision: Revision::Whole(_), .. } = step {
            self.subscriptions.entry(name.into()).or_insert(Subscription { added: version, ..Subscription::default() });
        }
        let subscription = self.subscriptions.get_mut(name).ok_or_else(|| unknown(QueueKind::Subscription, name))?;
        match *step {
            SubscriptionStep::Define { ref revision, is_initial, ref heads } => {
                subscription.define(revision, is_initial, heads, version)
            }
            SubscriptionStep::Consume { reader: Some(reader), .. } if subscription.ousted.contains(&reader) => {
                return Err(ShardError::Conflict("another consumer has taken the subscription over".into()));
            }
            SubscriptionStep::Consume { stream, reader } => {
                subscription.ousted.extend(subscription.reader.filter(|last| Some(*last) != reader));
                subscription.ousted.drain(..subscription.ousted.len().saturating_sub(MAX_OUSTED));
                (subscription.consumer, subscription.reader, subscription.is_expired) = (stream, reader, false);
            }
            SubscriptionStep::Reset(stream) if stream == subscription.consumer => subscription.turn = version,
            SubscriptionStep::Expire(stream) if stream == subscription.consumer && !subscription.is_expired => {
                (subscription.turn, subscription.is_expired) = (version, true);
            }
            _ => {}
        }
        let is_too_much =
            || self.subscriptions.len() > MAX_SUBSCRIPTIONS || codec::encode(&self.subscriptions).len() > MAX_BYTES;
        if matches!(step, SubscriptionStep::Define { .. }) && is_too_much() {
            return Err(ShardError::Conflict(
                "the site has reached the limit of 1,000 subscriptions, or of 4 MiB for their queries".into(),
            ));
        }
        Ok(())
    }
}
