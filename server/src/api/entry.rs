//! Reading and writing one entry.

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tidegate_cluster::{Consistency, ShardError};
use tidegate_event::json::JsonError;
use tidegate_event::{Entry, Tag, Time};
use tidegate_region::{Action, Charter, Condition, Tags, Ttl, Verdict, Write};

use super::Problem;
use super::extract::{Parameters, Target, WriteOptions};
use super::keys::absent;
use super::upload::Upload;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ReadOptions {
    #[serde(default)]
    local: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DeleteOptions {
    #[serde(default)]
    invalidate: bool,
}

pub(super) async fn get(
    target: Target,
    Parameters(options): Parameters<ReadOptions>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let Condition { if_match, if_none_match } = condition(&headers)?;
    let consistency = if options.local { Consistency::Local } else { Consistency::Linearizable };
    let stored = target.site.cluster.get(&target.region, &target.key, consistency).await?;
    let entry = stored.as_deref().map(Entry::decode).transpose().map_err(ShardError::from)?;
    let Some((tag, value)) = entry.and_then(|entry| Some((entry.tag(), entry.value_at(Time::now())?))) else {
        return Ok(absent(target.region.as_str(), &target.key));
    };
    if if_match.is_some_and(|tags| !tags.matches(Some(tag))) {
        Err(condition_failed(&target))
    } else if if_none_match.is_some_and(|tags| tags.matches(Some(tag))) {
        Ok((StatusCode::NOT_MODIFIED, etag(tag)).into_response())
    } else {
        // No event would tell of the end of a value that the region does not keep.
        let is_unkept = has_charter(&target, |charter| charter.keeps_nothing);
        let caching = is_unkept.then_some([(header::CACHE_CONTROL, "no-store")]);
        Ok((etag(tag), caching, idle_timeout(&target), [(header::CONTENT_TYPE, "application/json")], value.to_vec())
            .into_response())
    }
}

/// Tells a near cache how soon it must read an entry again for the site to know that it is in use.
fn idle_timeout(target: &Target) -> Option<[(&'static str, HeaderValue); 1]> {
    let catalog = target.site.cluster.catalog();
    let charter = &catalog.definitions().regions.get(&target.region)?.charter;
    let timeout = charter.idle_timeout.into_iter().chain(charter.region_idle_timeout).min()?;
    Some([("tidegate-idle-timeout-ms", u64::try_from(timeout.as_millis()).ok()?.into())])
}

fn has_charter(target: &Target, holds: impl FnOnce(&Charter) -> bool) -> bool {
    target.site.cluster.catalog().definitions().regions.get(&target.region).is_some_and(|region| holds(&region.charter))
}

pub(super) async fn put(
    target: Target,
    Parameters(WriteOptions { ttl }): Parameters<WriteOptions>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<Response, Problem> {
    let is_kept = || has_charter(&target, Charter::keeps_as_written);
    let (value, was_kept) = (body.value().await?, is_kept());
    // A client that has read the value and changed a part of it asks for the deadline that a patch would have.
    let is_like_patch = headers.get("tidegate-like-patch").is_some_and(|flag| flag == "true");
    let ttl = ttl.map(|ttl| ttl.0).or(is_like_patch.then_some(Ttl::Inherited));
    let mut response = write(&target, &headers, Action::Put(&value), ttl).await?;
    if was_kept && is_kept() {
        response.headers_mut().insert("tidegate-as-written", HeaderValue::from_static("true"));
    }
    Ok((idle_timeout(&target), response).into_response())
}

pub(super) async fn patch(
    target: Target,
    Parameters(WriteOptions { ttl }): Parameters<WriteOptions>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<Response, Problem> {
    // Read as a merge patch, a list of operations would replace the value with itself.
    if headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/json-patch")) {
        let detail = "PATCH takes a JSON Merge Patch (application/merge-patch+json), not a JSON Patch";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
    }
    write(&target, &headers, Action::Patch(&body.value().await?), ttl.map(|ttl| ttl.0)).await
}

pub(super) async fn delete(
    target: Target,
    Parameters(options): Parameters<DeleteOptions>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    write(&target, &headers, if options.invalidate { Action::Invalidate } else { Action::Destroy }, None).await
}

async fn write(
    target: &Target,
    headers: &HeaderMap,
    action: Action<'_>,
    ttl: Option<Ttl>,
) -> Result<Response, Problem> {
    let mut writes = target.writes(headers)?;
    let condition = Some(condition(headers)?).filter(|condition| *condition != Condition::default());
    writes.push(&Write { condition, ttl, ..Write::new(&target.key, action) });
    match target.site.cluster.write(writes).await? {
        Verdict::Created(tag) => Ok((StatusCode::CREATED, etag(tag)).into_response()),
        Verdict::Updated(tag) => Ok((StatusCode::OK, etag(tag)).into_response()),
        Verdict::Done => Ok(StatusCode::NO_CONTENT.into_response()),
        Verdict::ConditionFailed => Err(condition_failed(target)),
        Verdict::Refused(refusal) => Err(refusal.into()),
        Verdict::Mismatch | Verdict::Committed(_) | Verdict::Returned(_) => {
            Err(Problem::unavailable("the write was taken for something else"))
        }
        Verdict::TooLarge => Err(Problem::from(JsonError::TooLarge).within("after the patch")),
    }
}

fn etag(tag: Tag) -> [(HeaderName, String); 1] {
    [(header::ETAG, format!("\"{tag}\""))]
}

fn condition_failed(target: &Target) -> Problem {
    let detail = format!("key {:?} is not in the state that If-Match or If-None-Match requires", target.key);
    Problem::new(StatusCode::PRECONDITION_FAILED, detail)
}

fn condition(headers: &HeaderMap) -> Result<Condition, Problem> {
    Ok(Condition { if_match: tags(headers, header::IF_MATCH)?, if_none_match: tags(headers, header::IF_NONE_MATCH)? })
}

/// A tag that this site could not have given is left out, and so matches nothing. Quotes are optional,
/// since shells remove them so easily.
fn tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<Tags>, Problem> {
    let mut tags = Vec::new();
    for value in headers.get_all(&name) {
        let list = value.to_str().map_err(|_| Problem::malformed(format!("{name} is not ASCII")))?;
        for item in list.split(',').map(str::trim) {
            if item == "*" {
                return Ok(Some(Tags::Any));
            }
            // RFC 9110 lets a weak tag count for If-None-Match only.
            let item = item.strip_prefix("W/").filter(|_| name == header::IF_NONE_MATCH).unwrap_or(item);
            tags.extend(Tag::parse(item.trim_matches('"')));
        }
    }
    Ok(headers.contains_key(&name).then_some(Tags::OneOf(tags)))
}
