//! Senders, listeners, sources and their dead letters.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::event::present;

/// Names a sender, a listener or a source.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queue {
    /// It feeds another site.
    Sender(String),
    /// It feeds a webhook, a file, a Kafka topic or a program.
    Listener(String),
    /// It feeds a region from a Kafka topic.
    Source(String),
}

impl Queue {
    /// `sender`, `listener` or `source`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Sender(_) => "sender",
            Self::Listener(_) => "listener",
            Self::Source(_) => "source",
        }
    }

    /// Its name among those of its kind.
    pub fn name(&self) -> &str {
        let (Self::Sender(name) | Self::Listener(name) | Self::Source(name)) = self;
        name
    }
}

/// A change that a remote site has rejected, an event that a listener's consumer has, or a record that a source has.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Names it among its queue's.
    pub id: String,
    /// Why it was rejected.
    pub reason: String,
    /// The id that the listener's event has, or the topic, partition and offset of the source's record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_id: Option<String>,
    /// The event's op, of a sender `put`, `destroy` or `clear`, and of a source `record`, `put`, `destroy` or `gap`.
    pub op: String,
    /// Its region, unless it is a reset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// Its key, unless it is a clear or a reset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The value that was written.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    /// The value that a listener's event says was replaced.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub old: Option<Box<RawValue>>,
    /// The site at which the write was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// When it was made there, or when a source rejected its record, in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// The name that the writer gave itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    /// The context that the writer attached.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub meta: Option<Box<RawValue>>,
    /// The `key` and the `value` of a record that a source could not decode, in base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<Box<RawValue>>,
}

/// Which of a queue's dead letters are meant.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeadLetterFilter {
    /// Every one.
    #[default]
    All,
    /// Those of this region.
    Region(String),
    /// The one with this id.
    Id(String),
}

/// What came of replaying dead letters.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Replayed {
    /// How many the consumer took. They are gone.
    pub replayed: u64,
    /// How many were not sent, since later changes have superseded them. They are gone too.
    #[serde(default)]
    pub superseded: u64,
    /// How many it rejected again. They stay.
    pub rejected: u64,
    /// Why it rejected the last of those.
    pub reason: Option<String>,
}
