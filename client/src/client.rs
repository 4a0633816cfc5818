//! A client's settings. Its calls are in the modules below.

mod entries;
mod functions;
mod keys;
mod links;
mod locks;
mod operations;
mod puts;
mod queries;
mod queues;
mod resuming;
mod site;
mod stores;
mod streams;
mod transport;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::HeaderValue;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::RootCertStore;
use serde::Serialize;

use self::puts::Puts;
pub(crate) use self::transport::origin;
use crate::members::Members;
use crate::near::NearCaches;
use crate::pool::{self, Pool};
use crate::{Error, NearCacheSettings, QueryCache, QueryCacheSettings};

/// Longer than a write waits for a lock, unless its region says otherwise.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(90);
const LONG_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// Several elections.
const FAILOVER: Duration = Duration::from_secs(15);

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// Connections to a site. Clones share them, and the near caches. It needs a tokio runtime.
#[derive(Clone, Debug)]
pub struct Client {
    http: Pool,
    members: Arc<Members>,
    authorization: Option<HeaderValue>,
    /// How long an answer may take to begin.
    patience: Duration,
    /// How long a call is tried again once every member has failed.
    persistence: Duration,
    is_single_hop: bool,
    /// The query string of a write.
    ttl: String,
    fences: Vec<u64>,
    puts: Option<Arc<Puts>>,
    near: Arc<NearCaches>,
    views: Arc<BTreeMap<String, QueryCacheSettings>>,
}

impl Client {
    /// A client of the member or the load balancer at a URL such as `http://127.0.0.1:7070`. It connects on the first
    /// call, and a call that fails is not made again.
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self { persistence: Duration::ZERO, is_single_hop: false, ..Self::of_members([url])? })
    }

    /// A client of the site that has members at these URLs. It learns of the others, sends each key to the member that
    /// leads its shard, and [tries again](Self::with_retry_time) for 15 s.
    pub fn of_members(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let members = Members::new(urls)?;
        Ok(Self {
            http: pool::pool(if members.is_secure() { pool::system_roots() } else { RootCertStore::empty() })?,
            members: members.into(),
            authorization: None,
            patience: ANSWER_TIMEOUT,
            persistence: FAILOVER,
            is_single_hop: true,
            ttl: String::new(),
            fences: Vec::new(),
            puts: Some(Arc::default()),
            near: Arc::default(),
            views: Arc::default(),
        })
    }

    /// For `https`, trusts these certificates in place of the system's.
    pub fn with_ca(self, pem: &str) -> Result<Self, Error> {
        Ok(Self { http: pool::pool(pool::roots_of(pem)?)?, ..self.apart() })
    }

    /// Sends `token` as a bearer token with every call. The client no longer shares near caches with its earlier clones.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        let mut header = HeaderValue::try_from(format!("Bearer {token}"))
            .map_err(|_| Error::Setup("the token holds a character that a header cannot".into()))?;
        header.set_sensitive(true);
        Ok(Self { authorization: Some(header), ..self.apart() })
    }

    /// Whether keys go straight to their members. Without, only the URLs that were given are used.
    #[must_use]
    pub fn with_single_hop(self, is_single_hop: bool) -> Self {
        Self { is_single_hop, ..self }
    }

    /// How long a call is tried again. That is done only where it is safe: for one that changes nothing, or that no
    /// member has received. A write whose answer is lost is an error.
    #[must_use]
    pub fn with_retry_time(self, time: Duration) -> Self {
        Self { persistence: time, ..self }
    }

    /// How long a member has to begin its answer, in place of 90 s. Calls that are asked to wait get that time too.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { patience: timeout, puts: self.puts.as_ref().map(|_| Arc::default()), ..self }
    }

    /// Whether [puts](Self::put) that are made at the same time share requests, as they do by default.
    #[must_use]
    pub fn with_batching(self, batches: bool) -> Self {
        Self { puts: batches.then(Arc::default), ..self }
    }

    /// Has [`get`](Self::get) keep the values of a region, or with `"*"` of each that has no settings of its own. Clones
    /// that are made from now on share the caches.
    pub fn with_near_cache(self, region: &str, settings: NearCacheSettings) -> Result<Self, Error> {
        settings.check()?;
        Ok(Self { near: self.near.with(Some((region, settings))).into(), ..self })
    }

    /// Names a view for [`query_cache`](Self::query_cache).
    #[must_use]
    pub fn with_query_cache(mut self, name: &str, settings: QueryCacheSettings) -> Self {
        Arc::make_mut(&mut self.views).insert(name.into(), settings);
        self
    }

    /// A client whose puts, patches and batches have this time to live, in place of their region's. None is for ever.
    #[must_use]
    pub fn with_ttl(&self, ttl: Option<Duration>) -> Self {
        let puts = self.puts.as_ref().map(|_| Arc::default());
        Self { ttl: format!("?ttl={}", ttl.map_or("never".into(), spell)), puts, ..self.clone() }
    }

    /// A client whose writes, transactions and calls are refused unless this [token](crate::Lease::token) still holds
    /// its lock.
    #[must_use]
    pub fn with_fence(&self, token: u64) -> Self {
        Self { fences: [&self.fences[..], &[token]].concat(), puts: None, ..self.clone() }
    }

    /// Opens the view of this name, as [`QueryCache::open`] does. Each call makes another.
    pub async fn query_cache(&self, name: &str) -> Result<QueryCache, Error> {
        let settings = self.views.get(name).ok_or_else(|| Error::Setup(format!("no query cache is named {name:?}")))?;
        QueryCache::open(self, settings.clone()).await
    }

    /// For the task of a cache, which must not keep the caches alive.
    pub(crate) fn bare(&self) -> Self {
        Self { near: Arc::default(), ..self.clone() }
    }

    /// It shares nothing that depends on who is calling.
    fn apart(self) -> Self {
        Self { puts: self.puts.as_ref().map(|_| Arc::default()), near: self.near.with(None).into(), ..self }
    }

    /// For a call that is asked to wait this long.
    fn waiting(&self, time: Duration) -> Self {
        Self { patience: self.patience.saturating_add(time), ..self.clone() }
    }

    /// For calls whose work grows with the data.
    fn patient(&self) -> Self {
        self.waiting(LONG_TIMEOUT)
    }
}

fn json_body<T: Serialize + ?Sized>(value: &T) -> Result<Option<(&'static str, Vec<u8>)>, Error> {
    Ok(Some(("application/json", serde_json::to_vec(value)?)))
}

pub(crate) fn spell(duration: Duration) -> String {
    format!("{}ms", duration.as_millis())
}

fn region_path(region: &str, rest: &str) -> String {
    format!("/v1/regions/{}{rest}", utf8_percent_encode(region, RESERVED))
}

fn entry_path(region: &str, key: &str) -> Result<String, Error> {
    key_path(region, "entries", key)
}

fn key_path(region: &str, route: &str, key: &str) -> Result<String, Error> {
    match key.is_empty() {
        true => Err(Error::Setup("the key is empty".into())),
        false => Ok(region_path(region, &format!("/{route}/{}", utf8_percent_encode(key, RESERVED)))),
    }
}
