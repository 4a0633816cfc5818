//! Where a listener's events go.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tidegate_cluster::{FileDefinition, Queue, Shards, SinkDefinition};

use crate::file::FileSink;
use crate::kafka;
use crate::webhook::Webhook;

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
}

impl Carrier {
    pub(crate) fn of(shards: &Shards, lane: Option<&Queue>) -> Self {
        Self { via: format!("{}/{:016x}", shards.site(), shards.catalog().lineage()), lane: lane.cloned() }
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
    /// Those of the embedding program, by name.
    pub custom: BTreeMap<String, Arc<dyn Sink>>,
}

impl fmt::Debug for Sinks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.custom.keys()).finish()
    }
}

impl Sinks {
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
                Ok(Arc::new(FileSink(FileDefinition { path: self.folder.join(&file.path), ..*file })))
            }
            SinkDefinition::Kafka(topic) => kafka::open_sink(topic, &self.folder, carrier),
            SinkDefinition::Custom(name) => self.custom.get(name).cloned().ok_or_else(|| {
                format!("no listener named {name:?} is registered; only a program that embeds Tidegate can have one")
            }),
        }
    }
}
