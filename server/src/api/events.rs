//! The routes of event streams: opening, listing and closing them.

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tidegate_cluster::{StreamOf, StreamStatus};

use super::guard::Pass;
use super::interest::{self, Asked};
use super::subscriptions::Readable;
use super::{NDJSON, SSE};
use crate::api::extract::{Nothing, Parameters, Running, Segments, Target};
use crate::api::problem::Problem;
use crate::site::Site;
use crate::stream::{Feed, Format, Manner, Outlet, Start, StreamId};

const LONGEST_DELAY: Duration = Duration::from_secs(5);
const HEARTBEATS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(5);

/// The query string of a stream. serde cannot flatten one, so the keys of a query are repeated here.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Options {
    initial: bool,
    after: Option<String>,
    r#where: Option<String>,
    params: Option<String>,
    keys: Option<String>,
    prefix: Option<String>,
    regex: Option<String>,
    except_client: Option<String>,
    keys_only: bool,
    patches: bool,
    conflate: bool,
    batch_size: Option<NonZeroUsize>,
    batch_delay: Option<String>,
    heartbeat: Option<String>,
}

/// The part of it that a subscription's stream takes.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Delivery {
    conflate: bool,
    batch_size: Option<NonZeroUsize>,
    batch_delay: Option<String>,
    heartbeat: Option<String>,
    after: Option<String>,
    consumer: Option<u64>,
}

pub(super) async fn of_region(
    Target { site, region, .. }: Target,
    pass: Pass,
    Parameters(options): Parameters<Options>,
    method: Method,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let Options {
        initial,
        after,
        r#where,
        params,
        keys,
        prefix,
        regex,
        except_client,
        keys_only,
        patches,
        conflate,
        batch_size,
        batch_delay,
        heartbeat,
    } = options;
    let manner = Delivery { conflate, batch_size, batch_delay, heartbeat, ..Delivery::default() }.check(&headers)?;
    let start = match last_id(&headers, after.as_deref())? {
        Some(id) => Start::After(id),
        None if initial => Start::Snapshot,
        None => Start::Now,
    };
    let params = params.map(|text| array("params", &text)).transpose()?.unwrap_or_default();
    let keys =
        keys.map(|text| {
            if text.starts_with('[') { array("keys", &text) } else { Ok(text.split(',').map(String::from).collect()) }
        })
        .transpose()?;
    let watch = Asked { region: Some(region), r#where, params, keys, prefix, regex, except_client, keys_only, patches }
        .check(&*site.cluster.serving()?, &pass)?;
    if method == Method::HEAD {
        return Ok(respond(manner, Outlet::no_body()));
    }
    let feed = Feed::of_query(site.clone(), watch, manner, start).await?;
    Ok(respond(manner, body_of(&site, feed)))
}

pub(super) async fn of_subscription(
    Readable { site, name, .. }: Readable,
    Parameters(delivery): Parameters<Delivery>,
    method: Method,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let (after, reader, manner) =
        (last_id(&headers, delivery.after.as_deref())?, delivery.consumer, delivery.check(&headers)?);
    // Opening the feed would take the subscription from its consumer.
    if method == Method::HEAD {
        site.cluster.serving()?.subscription(&name)?;
        return Ok(respond(manner, Outlet::no_body()));
    }
    let feed = Feed::of_subscription(site.clone(), &name, manner, after, reader).await?;
    Ok(respond(manner, body_of(&site, feed)))
}

pub(super) async fn list(Running(site): Running, _: Parameters<Nothing>) -> Json<Value> {
    let describe = |StreamStatus { id, member, opened, of, counts }| {
        let mut stream =
            json!({ "id": format!("{id:016x}"), "member": member, "opened": opened.to_string(), "sent": counts });
        match of {
            StreamOf::Query(query) => stream["query"] = interest::describe(&query),
            StreamOf::Subscription(name) => stream["subscription"] = name.into(),
        }
        stream
    };
    Json(json!({ "streams": Value::from_iter(site.cluster.streams().await.into_iter().map(describe)) }))
}

pub(super) async fn close(
    Running(site): Running,
    Segments(id): Segments<String>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    match u64::from_str_radix(&id, 16) {
        Ok(id) if site.cluster.close_stream(id).await => Ok(StatusCode::NO_CONTENT),
        _ => Err(Problem::new(StatusCode::NOT_FOUND, format!("the site has no stream {id:?}"))),
    }
}

/// A browser that reconnects repeats its first URL, so the header is the newer of the two.
fn last_id(headers: &HeaderMap, after: Option<&str>) -> Result<Option<StreamId>, Problem> {
    let last = headers.get("last-event-id").map(|id| String::from_utf8_lossy(id.as_bytes()));
    last.as_deref().filter(|id| !id.is_empty()).or(after).map(parse_id).transpose()
}

pub(super) fn parse_id(id: &str) -> Result<StreamId, Problem> {
    StreamId::parse(id).ok_or_else(|| Problem::malformed(format!("{:?} is not an event id", format!("{id:.200}"))))
}

impl Delivery {
    fn check(self, headers: &HeaderMap) -> Result<Manner, Problem> {
        let delay = self.batch_delay.map_or(Some(Duration::ZERO), |text| {
            humantime::parse_duration(&text).ok().filter(|delay| *delay <= LONGEST_DELAY)
        });
        let heartbeat = self.heartbeat.map_or(Some(*HEARTBEATS.end()), |text| {
            humantime::parse_duration(&text).ok().filter(|interval| HEARTBEATS.contains(interval))
        });
        Ok(Manner {
            heartbeat: heartbeat
                .ok_or_else(|| Problem::malformed("`heartbeat` must be a duration from 100ms to 5s"))?,
            format: if super::accepts(headers, SSE) { Format::Sse } else { Format::Ndjson },
            conflates: self.conflate,
            batch_size: self.batch_size.map_or(usize::MAX, NonZeroUsize::get),
            batch_delay: delay
                .ok_or_else(|| Problem::malformed("`batch-delay` must be a duration of up to 5s, like 100ms"))?,
        })
    }
}

fn array<T: DeserializeOwned>(name: &str, text: &str) -> Result<T, Problem> {
    let json = tidegate_event::json::compact(text.as_bytes())
        .map_err(|cause| Problem::from(cause).within(format_args!("`{name}`")))?;
    serde_json::from_slice(&json).map_err(|cause| Problem::malformed(format!("`{name}` must be a JSON array: {cause}")))
}

fn body_of(site: &Site, feed: Feed) -> Body {
    Outlet::spawn(&site.tasks, async |outlet| feed.run(outlet).await)
}

fn respond(manner: Manner, body: Body) -> Response {
    let content_type = if manner.format == Format::Sse { SSE } else { NDJSON };
    let headers = [("content-type", content_type), ("cache-control", "no-cache"), ("x-accel-buffering", "no")];
    (headers, body).into_response()
}
