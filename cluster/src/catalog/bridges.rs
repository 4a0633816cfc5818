//! Kafka topics, and the sources that read them, as the catalog defines them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tidegate_event::RegionName;
use tidegate_queue::{QueueKind, QueueName};

use super::queues::{Queued, unknown};
use super::{Catalog, Secret};
use crate::ShardError;

/// What a record's value holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KafkaFormat {
    #[default]
    Json,
    Event,
    Debezium,
    Avro,
    Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KafkaDefinition {
    /// `host:port`, with commas between.
    pub brokers: String,
    pub topic: String,
    pub format: KafkaFormat,
    /// librdkafka's.
    pub properties: BTreeMap<String, Secret>,
    /// The text of an Avro schema. A registry's ids mean nothing at another, so none is ever stored.
    pub schema: Option<String>,
    pub registry: Option<RegistryDefinition>,
    /// Where a listener that delivers exactly once commits its cursors.
    pub cursor_topic: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegistryDefinition {
    pub url: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub ca_file: Option<PathBuf>,
    pub subject: Option<String>,
}

/// Where a new source begins to read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceStart {
    #[default]
    Earliest,
    Latest,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceDefinition {
    pub region: RegionName,
    pub kafka: KafkaDefinition,
    /// The field that holds an entry's key, if the record's key does not.
    pub key: Option<String>,
    pub start: SourceStart,
    pub is_paused: bool,
}

impl Queued for SourceDefinition {
    fn pause(&mut self) -> &mut bool {
        &mut self.is_paused
    }
}

impl Catalog {
    pub fn source(&self, name: &str) -> Result<&SourceDefinition, ShardError> {
        self.definitions.sources.get(name).ok_or_else(|| unknown(QueueKind::Source, name))
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = (QueueName, &SourceDefinition)> {
        let sources = self.sources.iter().zip(self.definitions.sources.values());
        sources.map(|((name, added), source)| (QueueName::Source { name: name.clone(), added: *added }, source))
    }

    /// Notes the version that has added each source, so that one which is removed and added again starts afresh.
    pub(super) fn follow_sources(&mut self) {
        let added = |name: &String| (name.clone(), self.sources.get(name).copied().unwrap_or(self.version));
        self.sources = self.definitions.sources.keys().map(added).collect();
    }
}
