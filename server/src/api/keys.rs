//! Listing keys, reading many, and what there is to know of one apart from its value.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{Consistency, ShardError};
use tidegate_event::{Entry, Presence, Time, check_key, json};

use super::extract::{Nothing, Parameters, Target};
use super::upload::Upload;
use super::{NDJSON, Problem};
use crate::stream::{Interruption, Outlet};

pub(super) const MAX_KEYS: usize = 10_000;
const READS_AT_ONCE: usize = 8;
const PIECE_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    #[serde(default)]
    prefix: String,
    after: Option<String>,
    limit: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Wanted {
    keys: Vec<String>,
}

pub(super) async fn list(
    target: Target,
    Parameters(Paging { prefix, after, limit }): Parameters<Paging>,
) -> Result<Json<Value>, Problem> {
    let limit = Some(limit.unwrap_or(1000)).filter(|limit| (1..=MAX_KEYS).contains(limit));
    let limit = limit.ok_or_else(|| Problem::malformed("`limit` must be from 1 to 10,000"))?;
    let page = target.site.cluster.shards().keys(&target.region, &prefix, after.as_deref(), limit).await?;
    Ok(Json(json!({ "keys": page.keys, "next": page.next })))
}

pub(super) fn check_keys(keys: &[String]) -> Result<(), Problem> {
    if keys.len() > MAX_KEYS {
        return Err(Problem::too_large("there are more keys than the limit of 10,000"));
    }
    keys.iter().enumerate().try_for_each(|(at, key)| {
        check_key(key).map_err(|cause| Problem::from(cause).within(format_args!("keys[{at}]")))
    })
}

pub(super) async fn get_many(
    Target { site, region, .. }: Target,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<impl IntoResponse, Problem> {
    let (Wanted { keys }, cluster) = (body.arguments().await?, site.cluster.clone());
    check_keys(&keys)?;
    let lines = Outlet::spawn(&site.tasks, async move |outlet| {
        let (_share, cluster, region, mut piece) = (body, &cluster, &region, Vec::new());
        let read = |key: String| async move {
            cluster.get(region, &key, Consistency::Linearizable).await.map(|entry| (key, entry))
        };
        let mut entries = stream::iter(keys).map(read).buffered(READS_AT_ONCE);
        while let Some((key, stored)) = entries.try_next().await? {
            let entry = stored.as_deref().map(Entry::decode).transpose()?;
            if let Some((tag, value)) = entry.and_then(|entry| Some((entry.tag(), entry.value_at(Time::now())?))) {
                piece.extend_from_slice(b"{\"key\":");
                json::append_string(&mut piece, &key);
                piece.extend([format!(",\"etag\":\"{tag}\",\"value\":").as_bytes(), value, b"}\n"].concat());
            }
            if piece.len() >= PIECE_BYTES {
                Outlet::unless_stalled(outlet.send(std::mem::take(&mut piece))).await?;
            }
        }
        outlet.send(piece).await?;
        Ok::<_, Interruption>(())
    });
    Ok(([(header::CONTENT_TYPE, NDJSON)], lines))
}

pub(super) async fn version(
    Target { site, region, key, .. }: Target,
    _: Parameters<Nothing>,
) -> Result<Response, Problem> {
    let ((stored, used), now) = (site.cluster.shards().peek(&region, &key).await?, Time::now());
    let entry = stored.as_deref().map(Entry::decode).transpose().map_err(ShardError::from)?;
    let Some(entry) = entry.filter(|entry| entry.presence_at(now) != Presence::Tombstone) else {
        return Ok(absent(region.as_str(), &key));
    };
    let (value, winner) = (entry.value_at(now), entry.shown_by(entry.outcome).1.map(|at| entry.siblings[at]));
    let author = winner.or(entry.siblings.last().copied()).map(|write| write.dot);
    let expires = winner.map_or_else(|| entry.deadline(), |write| write.deadline()).filter(|_| value.is_some());
    let text = |time: Option<Time>| time.map(|time| time.to_string());
    let version = json!({
        "etag": entry.tag().to_string(),
        "invalid": value.is_none(),
        "bytes": value.map_or(0, <[u8]>::len),
        "site": author.map(|dot| dot.site),
        "written": text(author.map(|dot| dot.time)),
        "expires": text(expires),
        "used": text(used),
        "concurrent": entry.siblings.len().saturating_sub(1),
    });
    Ok(Json(version).into_response())
}

/// The header lets a client tell an absent key from a wrong region or a wrong URL.
pub(super) fn absent(region: &str, key: &str) -> Response {
    let problem = Problem::new(StatusCode::NOT_FOUND, format!("region {region} has no key {key:?}"));
    ([("tidegate-absent", "key")], problem).into_response()
}
