//! The settings of a client and of its caches, in code or in a file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use tidegate_event::decode_text;

use crate::{Client, Delivery, Error};

const MAX_ENTRIES: u64 = 10_000;
/// The cache library takes none longer.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

/// Which entries a full cache gives up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Policy {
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
pub enum Format {
    /// As JSON, which each hit decodes.
    #[default]
    Bytes,
    /// Also as the object that [`Client::get_shared`] has first made of it.
    Object,
}

/// For [`Client::with_near_cache`].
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
    pub policy: Policy,
    /// How values are kept.
    pub format: Format,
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
            policy: Policy::Lru,
            format: Format::Bytes,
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
    /// 10,000 by default. Zero is no limit.
    pub max_entries: u64,
    /// Which go first.
    pub policy: Policy,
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
            max_entries: MAX_ENTRIES,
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    members: Vec<String>,
    ca: Option<PathBuf>,
    single_hop: Option<bool>,
    batching: Option<bool>,
    #[serde(default, deserialize_with = "some_duration")]
    retries: Option<Duration>,
    #[serde(default, deserialize_with = "some_duration")]
    timeout: Option<Duration>,
    #[serde(default)]
    near_cache: BTreeMap<String, NearCacheSettings>,
    #[serde(default)]
    query_cache: BTreeMap<String, QueryCacheSettings>,
}

impl Client {
    /// The client that a TOML file describes. A token is not part of it; add that with [`with_token`](Self::with_token).
    ///
    /// ```toml
    /// members = ["https://a:7070", "https://b:7070"]
    /// ca = "ca.pem"
    /// single-hop = true    # also: batching, retries, timeout
    ///
    /// [near-cache."*"]     # the keys of NearCacheSettings
    /// ttl = "10m"
    ///
    /// [query-cache.large]  # the keys of QueryCacheSettings
    /// region = "orders"
    /// where = "total > 100"
    /// ```
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let at = |place: String| move |cause: Error| Error::Setup(format!("{}: {place}{cause}", path.display()));
        let text = read(path)?;
        let file: File = toml::from_str(&text).map_err(|cause| {
            let line = cause.span().map(|span| format!("line {}: ", 1 + text[..span.start].matches('\n').count()));
            at(line.unwrap_or_default())(Error::Setup(cause.message().into()))
        })?;
        let mut client = Self::of_members(&file.members).map_err(at("`members`: ".into()))?;
        client = client.with_single_hop(file.single_hop != Some(false)).with_batching(file.batching != Some(false));
        client = file
            .timeout
            .into_iter()
            .fold(file.retries.into_iter().fold(client, Self::with_retries), Self::with_timeout);
        if let Some(ca) = file.ca {
            client = client.with_ca(&read(&path.with_file_name("").join(ca))?).map_err(at("`ca`: ".into()))?;
        }
        for (region, settings) in file.near_cache {
            client = client.with_near_cache(&region, settings).map_err(at(format!("near cache {region:?}: ")))?;
        }
        for (name, settings) in file.query_cache {
            settings.check().map_err(at(format!("query cache {name:?}: ")))?;
            client = client.with_query_cache(&name, settings);
        }
        Ok(client)
    }
}

fn read(path: &Path) -> Result<String, Error> {
    let fault = |cause: &dyn std::fmt::Display| Error::Setup(format!("{}: {cause}", path.display()));
    let bytes = std::fs::read(path).map_err(|cause| fault(&cause))?;
    String::from_utf8(decode_text(&bytes).map_err(|cause| fault(&cause))?.into())
        .map_err(|_| fault(&"the text is not UTF-8"))
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    humantime::parse_duration(&text)
        .map_err(|_| D::Error::custom(format!("{text:.80?} is not a duration like \"10s\"")))
}

fn some_duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}
