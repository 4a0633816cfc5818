//! Where a listener's events go.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tidegate_cluster::{FileDefinition, Queue, Shards, SinkDefinition, StoreOf};

use crate::file::FileSink;
use crate::store::sink::StoreSink;
use crate::webhook::Webhook;
use crate::{Backend, Databases, kafka};

/// Why a consumer has not taken a batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It cannot be reached. The batch is tried again.
    Unreachable(String),
    /// It does not take the batch now, and may say for how long.
    Busy(String, Option<Duration>),
    /// It will never take some event of the batch.
    Rejected(String),
}

pub trait Sink: Send + Sync {
    /// Takes events, each a line of JSON. Success means that they need never be sent again.
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>>;
}

/// Who delivers.
#[derive(Clone, Default)]
#[cfg_attr(not(feature = "kafka"), expect(dead_code))]
pub(crate) struct Carrier {
    /// The site and its lineage, which no other site has, not even a new one of its name.
    pub(crate) via: String,
    /// None for what is told or replayed apart from the lanes.
    pub(crate) lane: Option<Queue>,
    /// None if the sink is only checked.
    pub(crate) shards: Option<Shards>,
}

impl Carrier {
    pub(crate) fn of(shards: &Shards, lane: Option<&Queue>) -> Self {
        Self {
            via: format!("{}/{:016x}", shards.site(), shards.catalog().lineage()),
            lane: lane.cloned(),
            shards: Some(shards.clone()),
        }
    }
}

/// Whether the value of one of librdkafka's properties must not be shown.
pub fn is_secret_property(name: &str) -> bool {
    ["password", "passphrase", "secret", "key.pem", "oauthbearer.config", "jaas"].iter().any(|part| name.contains(part))
}

/// What a member needs to make the sinks that listeners name.
#[derive(Clone, Default)]
pub struct Sinks {
    /// Where relative paths start.
    pub folder: PathBuf,
    /// The member's data folder, where a file listener keeps its record.
    pub data_folder: PathBuf,
    /// Those of the embedding program, by name.
    pub custom: BTreeMap<String, Arc<dyn Sink>>,
    pub stores: BTreeMap<String, Arc<dyn Backend>>,
    /// Made of those when it is first needed.
    databases: OnceLock<Arc<Databases>>,
}

impl fmt::Debug for Sinks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.custom.keys()).finish()
    }
}

impl Sinks {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, ..Self::default() }
    }

    pub fn databases(&self) -> &Arc<Databases> {
        self.databases.get_or_init(|| Databases::new(self.folder.clone(), self.stores.clone()).into())
    }

    /// It does not touch the consumer. The error says why this member cannot deliver.
    pub fn check(&self, definition: &SinkDefinition) -> Result<(), String> {
        match definition {
            SinkDefinition::Kafka(topic) => kafka::check_sink(topic, &self.folder),
            _ => self.open(definition, Carrier::default()).map(drop),
        }
    }

    pub(crate) fn open(&self, definition: &SinkDefinition, carrier: Carrier) -> Result<Arc<dyn Sink>, String> {
        match definition {
            SinkDefinition::Webhook(webhook) => Ok(Arc::new(Webhook::new(webhook, &self.folder)?)),
            SinkDefinition::File(file) => {
                let definition = FileDefinition { path: self.folder.join(&file.path), ..*file };
                Ok(Arc::new(FileSink { definition, data_folder: self.data_folder.clone() }))
            }
            SinkDefinition::Kafka(topic) => kafka::open_sink(topic, &self.folder, carrier),
            SinkDefinition::Store(region, store) => Ok(Arc::new(StoreSink {
                of: StoreOf { region: region.clone(), store: store.clone() },
                databases: self.databases().clone(),
                shards: carrier.shards.ok_or("a store is set in its region")?,
                lane: carrier.lane,
            })),
            SinkDefinition::Custom(name) => self.custom.get(name).cloned().ok_or_else(|| {
                format!("no listener named {name:?} is registered; only a program that embeds Tidegate can have one")
            }),
        }
    }
}
