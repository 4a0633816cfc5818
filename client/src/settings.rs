//! The settings of a client's caches, in code or in a file.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::{Delivery, Error};

const MAX_ENTRIES: u64 = 10_000;
/// The cache library takes none longer.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

/// Which entries a full cache gives up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EvictionPolicy {
    /// Those that were used longest ago.
    #[default]
    Lru,
    /// Those that are used least often.
    Lfu,
}

/// How a near cache keeps values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NearCacheFormat {
    /// As JSON, which each hit decodes.
    #[default]
    Bytes,
    /// Also as the object that [`Client::get_shared`](crate::Client::get_shared) has first made of it.
    Object,
}

/// For [`Client::with_near_cache`](crate::Client::with_near_cache).
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct NearCacheSettings {
    /// Whether a stream tells it of others' writes, as by default. Without, only `ttl` bounds how stale a value gets.
    pub invalidate: bool,
    /// Whether it keeps the values that this client puts. Those puts are not batched.
    pub cache_puts: bool,
    /// How long it keeps a value.
    #[serde(deserialize_with = "some_duration")]
    pub ttl: Option<Duration>,
    /// How long it keeps one that is not read.
    #[serde(deserialize_with = "some_duration")]
    pub max_idle: Option<Duration>,
    /// 10,000 by default.
    pub max_entries: u64,
    /// In place of `max_entries`: the most bytes of keys and JSON.
    pub max_bytes: Option<u64>,
    /// Which go first.
    pub policy: EvictionPolicy,
    /// How values are kept.
    pub format: NearCacheFormat,
    /// Invalidations are sent once there are this many; 100 by default.
    pub batch_size: usize,
    /// Or once the first has waited this long; 10 ms by default.
    #[serde(deserialize_with = "duration")]
    pub batch_delay: Duration,
    /// It stops answering when its stream has been silent for this long; 3 s by default.
    #[serde(deserialize_with = "duration")]
    pub max_silence: Duration,
}

impl Default for NearCacheSettings {
    fn default() -> Self {
        Self {
            invalidate: true,
            cache_puts: false,
            ttl: None,
            max_idle: None,
            max_entries: MAX_ENTRIES,
            max_bytes: None,
            policy: EvictionPolicy::Lru,
            format: NearCacheFormat::Bytes,
            batch_size: 100,
            batch_delay: Duration::from_millis(10),
            max_silence: Duration::from_secs(3),
        }
    }
}

impl NearCacheSettings {
    pub(crate) fn delivery(&self) -> Delivery {
        Delivery {
            conflate: true,
            batch_size: Some(self.batch_size),
            batch_delay: self.batch_delay,
            max_silence: self.max_silence,
        }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if [self.ttl, self.max_idle].into_iter().flatten().any(|time| time.is_zero() || time > LONGEST) {
            return Err(Error::Setup(
                "`ttl` and `max-idle` must be above zero and at most a year; leave one out for no limit".into(),
            ));
        } else if self.max_bytes.unwrap_or(self.max_entries) == 0 {
            return Err(Error::Setup("`max-entries` and `max-bytes` must be at least 1".into()));
        }
        self.delivery().check()
    }
}

/// For a [`QueryCache`](crate::QueryCache).
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct QueryCacheSettings {
    /// The region that it shows.
    pub region: String,
    /// An OQL condition. None is every entry.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The values of `$1` and on.
    pub params: Vec<Value>,
    /// Whether it begins with the entries that match, as by default, or only takes those that change.
    pub populate: bool,
    /// Whether it holds only keys, and fetches a value when it is asked for one.
    pub keys_only: bool,
    /// Whether only the last of a key's updates that wait together is sent.
    pub coalesce: bool,
    /// Changes are sent once there are this many.
    pub batch_size: Option<usize>,
    /// Or once the first has waited this long. By default none waits.
    #[serde(deserialize_with = "duration")]
    pub batch_delay: Duration,
    /// The most values that it holds. It keeps every key. Zero, the default, is no limit.
    pub max_entries: u64,
    /// Which go first.
    pub policy: EvictionPolicy,
    /// OQL expressions, by name.
    pub indexes: BTreeMap<String, String>,
    /// It is not current once its stream has been silent for this long; 15 s by default.
    #[serde(deserialize_with = "duration")]
    pub max_silence: Duration,
}

impl Default for QueryCacheSettings {
    fn default() -> Self {
        let Delivery { conflate: coalesce, batch_size, batch_delay, max_silence } = Delivery::default();
        let (region, condition, params, keys_only, policy, indexes) = Default::default();
        Self {
            region,
            condition,
            params,
            populate: true,
            keys_only,
            coalesce,
            batch_size,
            batch_delay,
            max_entries: 0,
            policy,
            indexes,
            max_silence,
        }
    }
}

impl QueryCacheSettings {
    /// The entries of a region for which an OQL condition holds, with the default settings.
    pub fn new(region: &str, condition: &str) -> Self {
        Self { region: region.into(), condition: Some(condition.into()), ..Self::default() }
    }

    /// Finds what is wrong with them, as far as that needs no site.
    pub fn check(&self) -> Result<(), Error> {
        if self.region.is_empty() {
            return Err(Error::Setup("a query cache needs a `region`".into()));
        } else if self.keys_only && !self.indexes.is_empty() {
            return Err(Error::Setup("a query cache of `keys-only` has no values for `indexes`".into()));
        }
        self.indexes
            .iter()
            .try_for_each(|(name, expression)| crate::view::index(&self.region, name, expression).map(drop))?;
        self.delivery().check()
    }

    pub(crate) fn delivery(&self) -> Delivery {
        Delivery {
            conflate: self.coalesce,
            batch_size: self.batch_size,
            batch_delay: self.batch_delay,
            max_silence: self.max_silence,
        }
    }
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    humantime::parse_duration(&text)
        .map_err(|_| D::Error::custom(format!("{text:.80?} is not a duration like \"10s\"")))
}

pub(crate) fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}
