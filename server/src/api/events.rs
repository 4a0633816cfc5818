//! The route of a region's event stream.

use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use serde::Deserialize;

use super::extract::{Parameters, Target};
use super::{NDJSON, Problem};
use crate::stream::{Feed, Format, Outlet, Start, StreamId};

const SSE: &str = "text/event-stream";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    #[serde(default)]
    initial: bool,
    after: Option<String>,
}

pub(super) async fn events(
    target: Target,
    Parameters(options): Parameters<Options>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let header = |name: &str| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
    // A browser that reconnects repeats its first URL, so the header is the newer of the two.
    let start = match header("last-event-id").filter(|id| !id.is_empty()).or(options.after) {
        Some(id) => {
            Start::After(StreamId::parse(&id).ok_or_else(|| Problem::malformed(format!("{id:?} is not an event id")))?)
        }
        None if options.initial => Start::Snapshot,
        None => Start::Now,
    };
    let (format, content_type) = match header("accept") {
        Some(accept) if accept.to_ascii_lowercase().contains(SSE) => (Format::Sse, SSE),
        _ => (Format::Ndjson, NDJSON),
    };
    // The starting point is fixed before the answer, so a write made after it is never missed.
    let feed = Feed::new(target.site.cluster.clone(), target.region, format, start).await?;
    let body = Outlet::spawn(&target.site.tasks, async |outlet| feed.run(outlet).await);
    Ok((
        [("content-type", content_type), (header::CACHE_CONTROL.as_str(), "no-cache"), ("x-accel-buffering", "no")],
        body,
    ))
}
