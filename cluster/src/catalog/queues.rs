//! Senders and listeners, as the catalog defines them.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, SiteName};
use tidegate_query::LensDefinition;
use tidegate_queue::{Call, QueueDefinition, QueueKind, QueueName, Reset, Turns};
use tidegate_region::StoreDefinition;

use super::KafkaDefinition;
use crate::{Catalog, Definitions, ShardError};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderDefinition {
    /// The remote site.
    pub site: SiteName,
    /// Its receivers, as `host:port`. Members may reach them by different ways, so each prefers its own file's.
    pub addresses: Vec<String>,
    pub queue: QueueDefinition,
    /// How long after one repair the next begins, if nothing calls for one sooner.
    pub repair_interval: Duration,
    pub sends_deltas: bool,
    /// In bytes a second, over all of its connections.
    pub bandwidth: Option<u64>,
}

impl SenderDefinition {
    /// A sender of every region, with the default settings.
    pub fn new(site: SiteName, addresses: Vec<String>) -> Self {
        let (queue, repair_interval) = (QueueDefinition::default(), Duration::from_secs(600));
        Self { site, addresses, queue, repair_interval, sends_deltas: true, bandwidth: None }
    }

    pub fn sends(&self, region: &RegionName) -> bool {
        self.queue.regions.contains(region)
    }

    /// Whether the remote site gets only some of the region's entries or fields.
    pub fn filters(&self, region: &RegionName) -> bool {
        self.queue.lens.affects(region)
    }

    pub fn queue_name(&self, name: &str) -> QueueName {
        QueueName::Sender { name: name.into(), site: self.site.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListenerDefinition {
    pub sink: SinkDefinition,
    pub queue: QueueDefinition,
    pub start: Start,
    pub takes_expiry: bool,
}

/// What a new listener is given first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Start {
    #[default]
    Now,
    Snapshot,
}

/// Where a listener's events go. Relative paths start at each member's configuration file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SinkDefinition {
    Webhook(WebhookDefinition),
    File(FileDefinition),
    Kafka(KafkaDefinition),
    /// The name under which the embedding program registers its own.
    Custom(String),
    Store(RegionName, Arc<StoreDefinition>),
}

impl SinkDefinition {
    /// Whether its consumer keeps the latest of each key, and so catches up from entries and tombstones with no `reset`.
    pub fn is_mirror(&self) -> bool {
        matches!(self, Self::Kafka(_) | Self::Store(..))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WebhookDefinition {
    /// Many services put a key in it.
    pub url: Secret,
    pub timeout: Duration,
    pub headers: BTreeMap<String, Secret>,
    pub secret: Option<Secret>,
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileDefinition {
    pub path: PathBuf,
    pub rotate_bytes: Option<u64>,
    /// How many rotated files stay. None is all.
    pub kept_files: Option<u32>,
}

/// Text that is never shown.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// What senders, listeners and sources have in common.
pub(super) trait Queued: Clone {
    fn pause(&mut self) -> &mut bool;
}

impl Queued for SenderDefinition {
    fn pause(&mut self) -> &mut bool {
        &mut self.queue.is_paused
    }
}

impl Queued for ListenerDefinition {
    fn pause(&mut self) -> &mut bool {
        &mut self.queue.is_paused
    }
}

/// Each queue that is in both is paused or running as it is in `others`.
pub(super) fn keep_pauses<T: Queued>(queues: &mut BTreeMap<String, T>, others: &BTreeMap<String, T>) {
    for (name, queue) in queues {
        if let Some(other) = others.get(name) {
            *queue.pause() = *other.clone().pause();
        }
    }
}

/// A step of a listener's [`Turns`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TurnStep {
    Call(Call),
    Begin,
    Tell,
}

impl Catalog {
    pub fn sender(&self, name: &str) -> Result<&SenderDefinition, ShardError> {
        self.definitions.senders.get(name).ok_or_else(|| unknown(QueueKind::Sender, name))
    }

    pub fn listener(&self, name: &str) -> Result<(&ListenerDefinition, &Turns), ShardError> {
        let listener = self.definitions.listeners.get(name).or_else(|| self.store_listeners.get(name));
        listener.zip(self.turns.get(name)).ok_or_else(|| unknown(QueueKind::Listener, name))
    }

    pub(crate) fn listeners(&self) -> impl Iterator<Item = (&String, &ListenerDefinition)> {
        self.definitions.listeners.iter().chain(&self.store_listeners)
    }

    pub fn queue(&self, kind: QueueKind, name: &str) -> Result<(QueueName, &QueueDefinition), ShardError> {
        match kind {
            QueueKind::Sender => self.sender(name).map(|sender| (sender.queue_name(name), &sender.queue)),
            QueueKind::Listener => self.listener(name).map(|(listener, turns)| {
                (QueueName::Listener { name: name.into(), added: turns.added }, &listener.queue)
            }),
            QueueKind::Subscription => {
                self.subscription(name).map(|subscription| (subscription.queue_name(name), &subscription.queue))
            }
            QueueKind::Source => Err(ShardError::Unknown(format!("source {name} has no cursor in the log"))),
        }
    }

    pub(crate) fn queues(&self) -> impl Iterator<Item = (QueueName, &QueueDefinition)> {
        let senders = self.definitions.senders.keys().map(|name| (QueueKind::Sender, name));
        let listeners = self.listeners().map(|(name, _)| (QueueKind::Listener, name));
        let subscriptions = self.subscriptions.keys().map(|name| (QueueKind::Subscription, name));
        senders.chain(listeners).chain(subscriptions).filter_map(|(kind, name)| self.queue(kind, name).ok())
    }

    /// Unlike [`queue`](Self::queue), it also knows sources.
    pub fn queue_name(&self, kind: QueueKind, name: &str) -> Result<QueueName, ShardError> {
        match (kind, self.sources.get(name)) {
            (QueueKind::Source, Some(added)) => Ok(QueueName::Source { name: name.into(), added: *added }),
            (QueueKind::Source, None) => Err(unknown(kind, name)),
            _ => self.queue(kind, name).map(|(name, _)| name),
        }
    }

    /// Each queue with the turn that its bookmark must have to hold any log.
    pub(crate) fn queue_turns(&self) -> Vec<(QueueName, u64)> {
        self.queues().map(|(queue, _)| (queue.clone(), self.turn_of(&queue))).collect()
    }

    pub(crate) fn queue_names(&self) -> impl Iterator<Item = QueueName> {
        self.queues().map(|(name, _)| name).chain(self.sources().map(|(name, _)| name))
    }

    pub(crate) fn has_queue(&self, queue: &QueueName) -> bool {
        self.queue_name(queue.kind(), queue.name()).as_ref() == Ok(queue)
    }

    pub fn is_paused(&self, queue: &QueueName) -> bool {
        match queue.kind() {
            QueueKind::Source => self.source(queue.name()).is_ok_and(|source| source.is_paused),
            _ => self.definition_of(queue).is_some_and(|queue| queue.is_paused),
        }
    }

    /// None if the queue has been removed, even if another has its name.
    pub(crate) fn definition_of(&self, queue: &QueueName) -> Option<&QueueDefinition> {
        self.queue(queue.kind(), queue.name()).ok().filter(|(name, _)| name == queue).map(|(_, definition)| definition)
    }

    /// Whether the queue is a listener that is yet to be told a `reset` or a `clear`.
    pub(crate) fn is_turning(&self, queue: &QueueName) -> bool {
        queue.kind() == QueueKind::Listener && self.turns.get(queue.name()).is_some_and(|turns| turns.call.is_some())
    }

    /// Whether whoever drives the queue by this catalog can go on under the other.
    pub(crate) fn agrees_on(&self, other: &Self, queue: &QueueName) -> bool {
        let name = queue.name();
        match queue.kind() {
            QueueKind::Sender => self.sender(name) == other.sender(name) && self.destroying == other.destroying,
            QueueKind::Subscription => self.subscription(name) == other.subscription(name),
            QueueKind::Source => self.source(name) == other.source(name),
            QueueKind::Listener => {
                let [ours, theirs] = [self, other].map(|catalog| {
                    catalog
                        .listener(name)
                        .map(|(listener, turns)| (listener, turns.added, turns.number, turns.call.is_some()))
                });
                ours == theirs
            }
        }
    }

    /// What another site may see of a region, if all that is sent to it is filtered.
    pub fn lens_for<'a>(&'a self, site: &'a SiteName, region: &'a RegionName) -> Option<&'a LensDefinition> {
        let senders = || self.senders_to(site, region);
        senders().next().filter(|_| senders().all(|sender| sender.filters(region))).map(|sender| &sender.queue.lens)
    }

    pub fn senders_to<'a>(
        &'a self,
        site: &'a SiteName,
        region: &'a RegionName,
    ) -> impl Iterator<Item = &'a SenderDefinition> {
        self.definitions.senders.values().filter(move |sender| sender.site == *site && sender.sends(region))
    }

    pub(super) fn pause(&mut self, kind: QueueKind, name: &str) -> Result<&mut bool, ShardError> {
        let found = match kind {
            QueueKind::Sender => self.definitions.senders.get_mut(name).map(Queued::pause),
            QueueKind::Listener => {
                self.definitions.listeners.get_mut(name).or(self.store_listeners.get_mut(name)).map(Queued::pause)
            }
            QueueKind::Source => self.definitions.sources.get_mut(name).map(Queued::pause),
            QueueKind::Subscription => None,
        };
        found.ok_or_else(|| unknown(kind, name))
    }

    /// A step that was meant for another turn than the latest is left out.
    pub(super) fn take_turn_step(&mut self, queue: &QueueName, number: u64, step: &TurnStep) {
        let is_listed = self.definition_of(queue).is_some();
        let Some(turns) = self.turns.get_mut(queue.name()).filter(|turns| is_listed && turns.number == number) else {
            return;
        };
        match step {
            TurnStep::Call(call) => turns.call(call, self.version),
            TurnStep::Begin => turns.call.iter_mut().for_each(|call| call.has_begun = true),
            TurnStep::Tell => turns.tell(),
        }
    }

    /// Gives new listeners their turns, and calls one for each that is now to see other entries than `before`.
    pub(super) fn follow_listeners(&mut self, before: &Definitions) {
        self.follow_stores();
        self.turns
            .retain(|name, _| self.definitions.listeners.contains_key(name) || self.store_listeners.contains_key(name));
        for (name, now) in self.definitions.listeners.iter().chain(&self.store_listeners) {
            let turns = self.turns.entry(name.clone()).or_insert(Turns { added: self.version, ..Turns::default() });
            let sees_otherwise = |then: &ListenerDefinition| {
                then.queue.lens != now.queue.lens
                    || (now.start == Start::Snapshot && then.queue.regions != now.queue.regions)
            };
            if before.listeners.get(name).is_some_and(sees_otherwise) {
                turns.call(&Call::reset(Reset::Lens), self.version);
            }
        }
    }
}

pub(super) fn unknown(kind: QueueKind, name: &str) -> ShardError {
    ShardError::Unknown(format!("the site has no {} {name:?}", kind.as_str()))
}
