//! What handlers take from a request. Each refuses with a [`Problem`].

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tidegate_cluster::{Catalog, Writes};
use tidegate_event::{Context, RegionName, Source, check_key};
use tidegate_queue::QueueKind;

use super::{Problem, Ready};
use crate::site::Site;

/// The site, once it has recovered.
pub(super) struct Running(pub(super) Arc<Site>);

impl FromRequestParts<Ready> for Running {
    type Rejection = Problem;

    async fn from_request_parts(_: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        Self::of(ready)
    }
}

impl Running {
    pub(super) fn of(ready: &Ready) -> Result<Self, Problem> {
        ready.get().cloned().map(Self).ok_or_else(|| Problem::unavailable("the member is starting"))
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
        catalog.kind_of(&region)?;
        let region = region.parse().map_err(Problem::malformed)?;
        key.as_deref().map(check_key).transpose()?;
        Ok(Self { site, catalog, region, key: key.unwrap_or_default() })
    }
}

impl Target {
    /// An empty set of writes to the region, under the writer's name and context.
    pub(super) fn writes(&self, headers: &HeaderMap) -> Result<Writes, Problem> {
        let (cluster, header) = (&self.site.cluster, |name| headers.get(name).map(|value| value.as_bytes()));
        let client = header("tidegate-client").map(str::from_utf8).transpose();
        let client = client.map_err(|_| Problem::malformed("Tidegate-Client: the name is not UTF-8"))?;
        let source = Source::at(cluster.site(), &self.region);
        let mut writes = Writes::default();
        writes.enter(&self.catalog, Context::new(source, client, header("tidegate-meta"))?)?;
        Ok(writes)
    }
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
