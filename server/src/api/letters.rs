//! Listing, replaying and dropping a queue's dead letters.

use axum::Json;
use axum::http::header;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_cluster::Letters;
use tidegate_event::codec::Malformed;
use tidegate_event::{CLEAR_KEY, Entry, Run, Version};
use tidegate_queue::{Letter, QueueKind};

use super::extract::Parameters;
use super::{NDJSON, Problem};
use crate::api::extract::Named;
use crate::site::Site;
use crate::stream::{Interruption, Outlet};

/// Which letters are meant. With neither, all are.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Choice {
    id: Option<String>,
    region: Option<String>,
}

impl Choice {
    fn takes(&self, letter: &Letter) -> bool {
        self.id.as_ref().is_none_or(|id| *id == letter.id)
            && self
                .region
                .as_ref()
                .is_none_or(|region| letter.region.as_ref().is_some_and(|its| its.as_str() == region))
    }
}

#[derive(Serialize)]
struct Line<'a> {
    id: &'a str,
    reason: &'a str,
    op: &'a str,
    region: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    key: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a RawValue>,
    site: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta: Option<&'a RawValue>,
}

pub(super) async fn list(
    Named { site, kind, name }: Named,
    Parameters(choice): Parameters<Choice>,
) -> Result<impl IntoResponse, Problem> {
    let mut letters = letters(&site, kind, &name)?;
    let body = Outlet::spawn(&site.tasks, async move |outlet| {
        while let Some(page) = letters.next_page().await? {
            let lines = page
                .iter()
                .filter(|letter| choice.takes(letter))
                .map(if kind == QueueKind::Sender { line } else { event_line })
                .collect::<Result<Vec<_>, _>>()?;
            outlet.send_lines(lines).await?;
        }
        Ok::<_, Interruption>(())
    });
    Ok(([(header::CONTENT_TYPE, NDJSON)], body))
}

pub(super) async fn replay(
    Named { site, kind, name }: Named,
    Parameters(choice): Parameters<Choice>,
) -> Result<Json<Value>, Problem> {
    let (shards, is_chosen) = (site.cluster.shards(), |letter: &Letter| choice.takes(letter));
    shards.check_connected()?;
    let replay = async {
        match kind {
            QueueKind::Sender => {
                tidegate_sender::replay(shards, &site.dialler, &name, is_chosen).await.map_err(Problem::from)
            }
            QueueKind::Source => {
                Ok(tidegate_connector::replay_source(shards, &site.sinks.folder, &name, is_chosen).await?)
            }
            _ => Ok(tidegate_connector::replay(shards, &site.sinks, &name, is_chosen).await?),
        }
    };
    let replayed =
        site.tasks.unless_stopped(replay).await.ok_or_else(|| Problem::unavailable("the member is stopping"))??;
    Ok(Json(
        json!({ "replayed": replayed.delivered, "superseded": replayed.superseded, "rejected": replayed.rejected, "reason": replayed.reason }),
    ))
}

pub(super) async fn discard(
    Named { site, kind, name }: Named,
    Parameters(choice): Parameters<Choice>,
) -> Result<Json<Value>, Problem> {
    let (mut letters, mut dropped) = (letters(&site, kind, &name)?, 0);
    while let Some(page) = letters.next_page().await? {
        let ids: Vec<_> = page.into_iter().filter(|letter| choice.takes(letter)).map(|letter| letter.id).collect();
        dropped += ids.len();
        letters.discard(ids, false).await?;
    }
    Ok(Json(json!({ "dropped": dropped })))
}

fn letters(site: &Site, kind: QueueKind, name: &str) -> Result<Letters, Problem> {
    Ok(site.cluster.shards().letters(&site.cluster.serving()?.queue_name(kind, name)?)?)
}

/// A listener's or a source's letter is JSON, whose own id becomes `event_id`.
fn event_line(letter: &Letter) -> Result<Box<RawValue>, Malformed> {
    let event = String::from_utf8_lossy(&letter.body);
    let rest = event.trim_end().trim_start_matches("{\"id\":");
    let line = format!("{{\"id\":{},\"reason\":{},\"event_id\":{rest}", json!(letter.id), json!(letter.reason));
    RawValue::from_string(line).map_err(|cause| Malformed(cause.to_string()))
}

/// A letter may be dead because it is malformed, so whatever does not read is left out.
fn line(letter: &Letter) -> Result<Box<RawValue>, Malformed> {
    let empty = || Malformed("a dead letter is empty".into());
    let run = Run::split(&letter.body)?.pop().ok_or_else(empty)?;
    let Version { key, entry, .. } = run.items().next().ok_or_else(empty)??;
    let entry = Entry::decode(entry).ok().filter(|entry| entry.check().is_ok());
    let (value, dot) =
        entry.map_or((None, None), |entry| (entry.value(), entry.siblings.last().map(|write| write.dot)));
    let line = Line {
        id: &letter.id,
        reason: &letter.reason,
        op: if key == CLEAR_KEY { "clear" } else { value.map_or("destroy", |_| "put") },
        region: run.context.source.region.as_str(),
        key,
        value: value.and_then(|value| serde_json::from_slice(value).ok()),
        site: dot.map_or(run.context.source.origin.as_str(), |dot| dot.site),
        time: dot.map(|dot| dot.time.to_string()),
        client: run.context.client.as_deref(),
        meta: run.context.meta.as_deref().and_then(|meta| serde_json::from_str(meta).ok()),
    };
    serde_json::value::to_raw_value(&line).map_err(|cause| Malformed(cause.to_string()))
}
