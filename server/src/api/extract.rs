//! What handlers take from a request. Each refuses with a [`Problem`].

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tidegate_cluster::{Catalog, Writes};
use tidegate_event::{Context, ContextError, MAX_CLIENT_BYTES, RegionName, Source, check_key};
use tidegate_queue::QueueKind;
use tidegate_region::Ttl;

use super::{Problem, Ready};
use crate::config::region::Period;
use crate::site::Site;

const MAX_FENCES: usize = 64;

/// The site, once it has recovered, and unless one of its tasks has panicked.
pub(super) struct Running(pub(super) Arc<Site>);

impl FromRequestParts<Ready> for Running {
    type Rejection = Problem;

    async fn from_request_parts(_: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        Self::of(ready)
    }
}

impl Running {
    pub(super) fn of(ready: &Ready) -> Result<Self, Problem> {
        let site = ready.get().ok_or_else(|| Problem::unavailable("the member is starting"))?;
        match site.tasks.panics.cause() {
            // The panic's message may quote users' data, and this answer needs no token.
            Some(_) => Err(Problem::unavailable("a task of the member has panicked, so it must be restarted")),
            None => Ok(Self(site.clone())),
        }
    }
}

/// The variable parts of the path.
pub(super) struct Segments<T>(pub(super) T);

impl<T: DeserializeOwned + Send> FromRequestParts<Ready> for Segments<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        let segments = Path::from_request_parts(parts, ready).await;
        segments.map(|Path(segments)| Self(segments)).map_err(|refusal| Problem::malformed(refusal.body_text()))
    }
}

#[derive(Deserialize)]
struct Names {
    region: String,
    key: Option<String>,
}

/// The region that the path names, and its key if it has one.
pub(super) struct Target {
    pub(super) site: Arc<Site>,
    catalog: Arc<Catalog>,
    pub(super) region: RegionName,
    pub(super) key: String,
}

impl FromRequestParts<Ready> for Target {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        let Running(site) = Running::from_request_parts(parts, ready).await?;
        let Segments(Names { region, key }) = Segments::from_request_parts(parts, ready).await?;
        let catalog = site.cluster.serving()?;
        let region = region_of(&catalog, &region)?;
        key.as_deref().map(check_key).transpose()?;
        Ok(Self { site, catalog, region, key: key.unwrap_or_default() })
    }
}

impl Target {
    /// An empty set of writes to the region, under the writer's name, context and locks.
    pub(super) fn writes(&self, headers: &HeaderMap) -> Result<Writes, Problem> {
        writes_to(&self.site, &self.catalog, &self.region, headers)
    }
}

pub(super) fn writes_to(
    site: &Site,
    catalog: &Arc<Catalog>,
    region: &RegionName,
    headers: &HeaderMap,
) -> Result<Writes, Problem> {
    let mut writes = Writes::default();
    writes.enter(catalog, context(site, region, headers)?)?;
    writes.fence(fences(headers)?);
    Ok(writes)
}

pub(super) fn context(site: &Site, region: &RegionName, headers: &HeaderMap) -> Result<Context, Problem> {
    let meta = headers.get("tidegate-meta").map(|value| value.as_bytes());
    Ok(Context::new(Source::at(site.cluster.site(), region), client(headers)?, meta)?)
}

pub(super) fn client(headers: &HeaderMap) -> Result<Option<&str>, Problem> {
    match headers.get("tidegate-client").map(|value| str::from_utf8(value.as_bytes())).transpose() {
        Ok(Some(client)) if client.len() > MAX_CLIENT_BYTES => Err(ContextError::ClientTooLong(client.len()).into()),
        client => client.map_err(|_| Problem::malformed("Tidegate-Client: the name is not UTF-8")),
    }
}

pub(super) fn fences(headers: &HeaderMap) -> Result<Vec<u64>, Problem> {
    let tokens =
        headers.get_all("tidegate-fence").into_iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b','));
    let tokens: Option<Vec<_>> = tokens.map(|token| str::from_utf8(token).ok()?.trim().parse().ok()).collect();
    tokens
        .filter(|tokens| tokens.len() <= MAX_FENCES)
        .ok_or_else(|| Problem::malformed("Tidegate-Fence: give the tokens of up to 64 locks, with commas between"))
}

/// A region that the site has.
pub(super) fn region_of(catalog: &Catalog, name: &str) -> Result<RegionName, Problem> {
    catalog.kind_of(name)?;
    name.parse().map_err(Problem::malformed)
}

/// A write's `ttl`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Lifetime(pub(super) Ttl);

impl TryFrom<String> for Lifetime {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text == "never" {
            Ok(Self(Ttl::Never))
        } else {
            Period::try_from(toml::Value::String(text)).map(|period| Self(Ttl::For(period.0)))
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WriteOptions {
    pub(super) ttl: Option<Lifetime>,
}

/// The sender, listener or source that the path names. It need not exist.
pub(super) struct Named {
    pub(super) site: Arc<Site>,
    pub(super) kind: QueueKind,
    pub(super) name: String,
}

impl FromRequestParts<Ready> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        let Running(site) = Running::from_request_parts(parts, ready).await?;
        let Segments(name) = Segments::from_request_parts(parts, ready).await?;
        let kind = match parts.uri.path().split('/').nth(2) {
            Some("senders") => QueueKind::Sender,
            Some("sources") => QueueKind::Source,
            _ => QueueKind::Listener,
        };
        Ok(Self { site, kind, name })
    }
}

/// The query string. A parameter that is not known is refused, since ignoring it would change the meaning.
pub(super) struct Parameters<T>(pub(super) T);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Nothing {}

impl<T: DeserializeOwned> FromRequestParts<Ready> for Parameters<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &Ready) -> Result<Self, Problem> {
        Query::try_from_uri(&parts.uri).map(|Query(parameters)| Self(parameters)).map_err(|refusal| {
            let cause = std::error::Error::source(&refusal).map_or_else(|| refusal.body_text(), ToString::to_string);
            Problem::malformed(cause.replace("field", "parameter")).within("the query string")
        })
    }
}
