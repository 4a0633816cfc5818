//! Continuous queries, the streams that carry them, and durable subscriptions.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::Error;

/// Which of a region's changes a stream carries, and how much of each. The default is all of them, whole.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Interest {
    /// For a subscription's query, unless the condition is a whole SELECT.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// An OQL condition, or `SELECT * FROM /region WHERE …`.
    #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    /// The values of `$1` and on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub params: Vec<Value>,
    /// If any of `keys`, `prefix` and `regex` is given, a key must fit one of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<Vec<String>>,
    /// What keys begin with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// A regular expression for the whole key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub regex: Option<String>,
    /// Leaves out the changes of the writer that has this name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub except_client: Option<String>,
    /// Leaves out the values.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keys_only: bool,
    /// An update comes as a [`patch`](crate::Event::patch) where that is shorter.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub patches: bool,
}

/// When a stream's lines leave. The default sends each at once.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// Of the updates of a key that wait together, only the last is sent.
    pub conflate: bool,
    /// Lines leave once there are this many.
    pub batch_size: Option<usize>,
    /// Or once the first has waited this long.
    pub batch_delay: Duration,
    /// A connection that is silent for this long is taken for lost; 15 s by default. Heartbeats come three times as
    /// often, but at most every 100 ms. It must be longer than `batch_delay`.
    pub max_silence: Duration,
}

impl Default for Delivery {
    fn default() -> Self {
        Self { conflate: false, batch_size: None, batch_delay: Duration::ZERO, max_silence: Duration::from_secs(15) }
    }
}

impl Delivery {
    /// Of a cache's settings.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let refusal = if self.batch_delay > Duration::from_secs(5) {
            "`batch-delay` must be at most 5s"
        } else if self.batch_size == Some(0) {
            "`batch-size` must be at least 1"
        } else if self.max_silence < Duration::from_millis(300).max(2 * self.batch_delay) {
            "`max-silence` must be at least 300ms, and twice `batch-delay`"
        } else {
            return Ok(());
        };
        Err(Error::Setup(refusal.into()))
    }
}

/// What a durable subscription is to hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Subscription {
    /// A query that has no name, unless this is the default.
    #[serde(flatten)]
    pub interest: Interest,
    /// Further queries, by the name that their events carry.
    pub queries: BTreeMap<String, Interest>,
    /// Whether a query that is new begins with a `reset` and a snapshot.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub initial: bool,
    /// Like `5m`. After so long without a consumer the backlog is given up, and the next gets a `reset`.
    pub idle_timeout: Option<String>,
}

/// The state of a durable subscription.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubscriptionStatus {
    /// Its name.
    pub name: String,
    /// `connected`, `disconnected` or `expired`.
    pub state: String,
    /// Events that are not acknowledged. In a list, this counts changes that its queries may yet leave out.
    pub pending: Option<u64>,
    /// The age of the oldest of them.
    pub lag_seconds: f64,
    /// What it holds.
    pub settings: Subscription,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// An event stream that is open at some member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OpenStream {
    /// What closes it.
    pub id: String,
    /// The member that serves it.
    pub member: String,
    /// When it was opened, in RFC 3339.
    pub opened: String,
    /// Its query, unless it is a subscription's.
    pub query: Option<Interest>,
    /// Its subscription.
    pub subscription: Option<String>,
    /// How many `creates`, `updates`, `destroys`, `snapshots` and `errors` it has sent, and how many updates it has
    /// `conflated`.
    pub sent: BTreeMap<String, u64>,
}
