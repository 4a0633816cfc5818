//! The calls.

mod functions;
mod keys;
mod links;
mod locks;
mod operations;
mod queries;
mod queues;
mod stores;
mod streams;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, Response, StatusCode, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::RootCertStore;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::connector::{self, Pool};
use crate::{
    Batch, Entry, Error, Lines, MemberStatus, Move, Placement, Problem, Region, RegionType, StateChange, Status,
    Transaction,
};

/// Longer than a write waits for a lock, unless its region says otherwise.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(90);
const LONG_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Twice the largest value.
const MAX_ANSWER_BYTES: usize = 16 << 20;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// A connection pool to one member. Clones share it. It needs a tokio runtime.
#[derive(Clone, Debug)]
pub struct Client {
    http: Pool,
    url: Arc<str>,
    authorization: Option<HeaderValue>,
    /// How long an answer may take to begin.
    patience: Duration,
    /// The query string of a write.
    ttl: String,
    fences: Vec<u64>,
}

impl Client {
    /// A client of the member at a URL such as `http://127.0.0.1:7070`. It connects on the first call.
    pub fn new(url: &str) -> Result<Self, Error> {
        if url.contains('@') {
            return Err(Error::Setup("the URL cannot hold a user name or a password; give a token".into()));
        }
        let uri = url.parse::<Uri>().ok().filter(|uri| uri.query().is_none());
        let http = connector::pool(match uri.as_ref().and_then(Uri::scheme_str) {
            Some("http") => RootCertStore::empty(),
            Some("https") => connector::system_roots(),
            _ => return Err(Error::Setup(format!("{url:?} is not a URL like http://127.0.0.1:7070"))),
        })?;
        Ok(Self {
            http,
            url: url.trim_end_matches('/').into(),
            authorization: None,
            patience: ANSWER_TIMEOUT,
            ttl: String::new(),
            fences: Vec::new(),
        })
    }

    /// For `https`, trusts these certificates in place of the system's.
    pub fn with_ca(self, pem: &str) -> Result<Self, Error> {
        Ok(Self { http: connector::pool(connector::roots_of(pem)?)?, ..self })
    }

    /// Sends `token` as a bearer token with every call.
    pub fn with_token(self, token: &str) -> Result<Self, Error> {
        let mut header = HeaderValue::try_from(format!("Bearer {token}"))
            .map_err(|_| Error::Setup("the token holds a character that a header cannot".into()))?;
        header.set_sensitive(true);
        Ok(Self { authorization: Some(header), ..self })
    }

    /// A client whose puts, patches and batches have this time to live, in place of their region's. None is for ever.
    #[must_use]
    pub fn with_ttl(&self, ttl: Option<Duration>) -> Self {
        Self { ttl: format!("?ttl={}", ttl.map_or("never".into(), spell)), ..self.clone() }
    }

    /// A client whose writes, transactions and calls are refused unless this [token](crate::Lease::token) still holds
    /// its lock.
    #[must_use]
    pub fn with_fence(&self, token: u64) -> Self {
        Self { fences: [&self.fences[..], &[token]].concat(), ..self.clone() }
    }

    /// The key's value, if it has one. A region that does not exist is an error.
    pub async fn get<T: DeserializeOwned>(&self, region: &str, key: &str) -> Result<Option<T>, Error> {
        self.value(&entry_path(region, key)?).await
    }

    /// As [`get`](Self::get), from the member's own copy. That needs no majority, and may be behind.
    pub async fn get_local<T: DeserializeOwned>(&self, region: &str, key: &str) -> Result<Option<T>, Error> {
        self.value(&(entry_path(region, key)? + "?local=true")).await
    }

    async fn value<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Error> {
        let response = self.request(Method::GET, path, None).await?;
        if response.status() == StatusCode::NOT_FOUND && response.headers().contains_key("tidegate-absent") {
            self.read(response).await?;
            return Ok(None);
        }
        self.decode(self.accept(response).await?).await.map(Some)
    }

    /// Writes a value, and returns once it is on disk.
    pub async fn put<T: Serialize + ?Sized>(&self, region: &str, key: &str, value: &T) -> Result<(), Error> {
        let body = json_body(value)?;
        self.call(Method::PUT, &(entry_path(region, key)? + &self.ttl), body).await.map(drop)
    }

    /// Applies a JSON Merge Patch, which creates the entry if it is absent.
    pub async fn patch<T: Serialize + ?Sized>(&self, region: &str, key: &str, patch: &T) -> Result<(), Error> {
        let body = ("application/merge-patch+json", serde_json::to_vec(patch)?);
        self.call(Method::PATCH, &(entry_path(region, key)? + &self.ttl), Some(body)).await.map(drop)
    }

    /// Destroys an entry. It is no error if there is none.
    pub async fn delete(&self, region: &str, key: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &entry_path(region, key)?, None).await.map(drop)
    }

    /// Removes a key's value, and keeps the key.
    pub async fn invalidate(&self, region: &str, key: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &(entry_path(region, key)? + "?invalidate=true"), None).await.map(drop)
    }

    /// Makes all of the writes, or none. For each op it gives the tag of the value that it has left, if any.
    pub async fn commit(&self, transaction: &Transaction) -> Result<Vec<Option<String>>, Error> {
        self.field(Method::POST, "/v1/transactions", json_body(transaction)?, "etags").await
    }

    /// Makes many writes, and returns how many once all are on disk.
    pub async fn write(&self, region: &str, batch: Batch) -> Result<u64, Error> {
        let body = ("application/x-ndjson", batch.lines);
        self.field(Method::POST, &(region_path(region, "/entries") + &self.ttl), Some(body), "written").await
    }

    /// Every entry of a region, in no set order.
    pub async fn dump(&self, region: &str) -> Result<Lines<Entry>, Error> {
        self.lines(&region_path(region, "/entries")).await
    }

    /// The state of the site.
    pub async fn status(&self) -> Result<Status, Error> {
        self.decode(self.call(Method::GET, "/v1/status", None).await?).await
    }

    /// The changes of state at the site, from now on.
    pub async fn state_changes(&self) -> Result<Lines<StateChange>, Error> {
        self.lines("/v1/status/events").await
    }

    /// The site's members. Unlike [`status`](Self::status), this asks no other member.
    pub async fn members(&self) -> Result<Vec<MemberStatus>, Error> {
        self.field(Method::GET, "/v1/cluster/members", None, "members").await
    }

    /// The site's regions.
    pub async fn regions(&self) -> Result<Vec<Region>, Error> {
        self.field(Method::GET, "/v1/regions", None, "regions").await
    }

    /// One region, with its size and its settings.
    pub async fn region(&self, region: &str) -> Result<Region, Error> {
        self.decode(self.call(Method::GET, &region_path(region, ""), None).await?).await
    }

    /// Changes those of a region's settings that are given, as an object with the keys of its table in a file. `null`
    /// puts one back to its default. A region that does not exist is created.
    pub async fn set_region<T: Serialize + ?Sized>(&self, region: &str, settings: &T) -> Result<(), Error> {
        self.call(Method::PUT, &region_path(region, ""), json_body(settings)?).await.map(drop)
    }

    /// Creates a region at this site. It is no error if it is there with this type.
    pub async fn create_region(&self, region: &str, kind: RegionType) -> Result<(), Error> {
        let body = json_body(&json!({ "type": kind }))?;
        self.call(Method::PUT, &region_path(region, ""), body).await.map(drop)
    }

    /// Destroys a region and its entries at this site.
    pub async fn destroy_region(&self, region: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &region_path(region, ""), None).await.map(drop)
    }

    /// Changes where copies belong, and says which move. They do so in the background; [`status`](Self::status)
    /// tells when no shard is moving.
    pub async fn place(&self, placement: &Placement) -> Result<Vec<Move>, Error> {
        self.placement(placement, false).await
    }

    /// What [`place`](Self::place) would move.
    pub async fn simulate(&self, placement: &Placement) -> Result<Vec<Move>, Error> {
        self.placement(placement, true).await
    }

    async fn placement(&self, placement: &Placement, simulate: bool) -> Result<Vec<Move>, Error> {
        let member = |name: &str, rest: &str| format!("members/{}{rest}", utf8_percent_encode(name, RESERVED));
        let (method, path, body) = match placement {
            Placement::Rebalance => (Method::POST, "rebalance".into(), None),
            Placement::Move { shard, from, to } => {
                let body = serde_json::to_vec(&json!({ "shard": shard, "from": from, "to": to }))?;
                (Method::POST, "move".into(), Some(("application/json", body)))
            }
            Placement::Drain(name) => (Method::POST, member(name, "/drain"), None),
            Placement::Activate(name) => (Method::POST, member(name, "/activate"), None),
            Placement::Remove(name) => (Method::DELETE, member(name, ""), None),
        };
        self.field(method, &format!("/v1/cluster/{path}?simulate={simulate}"), body, "moves").await
    }

    /// One field of the answer to a call.
    async fn field<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, Vec<u8>)>,
        name: &str,
    ) -> Result<T, Error> {
        let mut answer: Map<String, Value> = self.decode(self.call(method, path, body).await?).await?;
        Ok(serde_json::from_value(answer.remove(name).unwrap_or_default())?)
    }

    async fn lines<T: DeserializeOwned + Send + 'static>(&self, path: &str) -> Result<Lines<T>, Error> {
        Ok(Lines::new(self.url.clone(), self.call(Method::GET, path, None).await?.into_body()))
    }

    async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, Vec<u8>)>,
    ) -> Result<Response<Incoming>, Error> {
        self.accept(self.request(method, path, body).await?).await
    }

    async fn request(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, Vec<u8>)>,
    ) -> Result<Response<Incoming>, Error> {
        self.send(self.prepare(method, path, body)?).await
    }

    fn prepare(
        &self,
        method: Method,
        path: &str,
        body: Option<(&str, Vec<u8>)>,
    ) -> Result<Request<Full<Bytes>>, Error> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        request = self.fences.iter().fold(request, |request, token| request.header("tidegate-fence", *token));
        let request = match body {
            Some((content_type, body)) => request.header(CONTENT_TYPE, content_type).body(body.into()),
            None => request.body(Full::default()),
        };
        request.map_err(|cause| Error::Setup(format!("cannot make a request of this: {cause}")))
    }

    async fn send(&self, request: Request<Full<Bytes>>) -> Result<Response<Incoming>, Error> {
        let answer = tokio::time::timeout(self.patience, self.http.request(request)).await;
        answer
            .map_err(|late| Error::connection(&self.url, &late))?
            .map_err(|cause| Error::connection(&self.url, &cause))
    }

    /// Turns an answer that is not a success into an error.
    async fn accept(&self, response: Response<Incoming>) -> Result<Response<Incoming>, Error> {
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem = serde_json::from_slice(&self.read(response).await?).unwrap_or_else(|_| {
            let detail = format!("{} answered {:?}", self.url, status.canonical_reason().unwrap_or_default());
            Problem { status: status.as_u16(), detail, reason: None, written: None }
        });
        Err(Error::Refused(problem))
    }

    async fn decode<T: DeserializeOwned>(&self, response: Response<Incoming>) -> Result<T, Error> {
        Ok(serde_json::from_slice(&self.read(response).await?)?)
    }

    async fn read(&self, response: Response<Incoming>) -> Result<Bytes, Error> {
        let body = tokio::time::timeout(ANSWER_TIMEOUT, Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect());
        let body = body.await.map_err(|late| Error::connection(&self.url, &late))?;
        Ok(body.map_err(|cause| Error::connection(&self.url, &*cause))?.to_bytes())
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
