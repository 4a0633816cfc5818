//! Adding, changing, removing, pausing and draining senders, listeners and sources. None of it waits for a consumer,
//! but for a drain that is asked to.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{Catalog, Definitions, Operation, ShardError};
use tidegate_event::json::{member, merge_patch};
use tidegate_queue::{QueueKind, QueueName};

use super::changes::{ChangeOptions, ChangeReport, redefine, status_of, unless_made};
use super::extract::{Named, Nothing, Parameters};
use super::upload::Upload;
use crate::api::problem::Problem;
use crate::config::settings::{self, Secrets};
use crate::site::Site;

/// Settings are part of the catalog, which every member holds and passes on.
const MAX_SETTINGS_BYTES: usize = 128 << 10;
/// Of a drain that names no timeout.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// Time enough to ask the shards, for a drain that is not to wait.
const GLANCE: Duration = Duration::from_millis(250);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DrainOptions {
    timeout: Option<String>,
}

impl DrainOptions {
    pub(super) fn timeout(&self) -> Result<Duration, Problem> {
        let timeout = self.timeout.as_deref().map_or(Ok(PATIENCE), humantime::parse_duration);
        timeout.map_err(|_| Problem::malformed("`timeout` must be a duration, like 30s"))
    }
}

pub(super) async fn get(queue: Named, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    queue.settings(&*queue.site.cluster.serving()?, Secrets::Hidden).map(Json)
}

pub(super) async fn put(
    queue: Named,
    Parameters(options): Parameters<ChangeOptions>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<Response, Problem> {
    let body = body.value().await?;
    let only_adds = headers.get(header::IF_NONE_MATCH).is_some_and(|tags| tags == "*");
    let changes = redefine(&queue.site, options, |catalog, wanted| {
        if only_adds && catalog.queue_name(queue.kind, &queue.name).is_ok() {
            let detail = format!("the site already has a {} {:?}", queue.kind.as_str(), queue.name);
            return Err(Problem::new(StatusCode::PRECONDITION_FAILED, detail));
        }
        queue.define(catalog, wanted, None, &body)
    });
    queue.answer(options, &changes.await?)
}

pub(super) async fn patch(
    queue: Named,
    Parameters(options): Parameters<ChangeOptions>,
    mut body: Upload,
) -> Result<Response, Problem> {
    let patch = body.value().await?;
    let changes = redefine(&queue.site, options, |catalog, wanted| {
        let present = queue.settings(catalog, Secrets::Shown)?.to_string();
        queue.define(catalog, wanted, Some(present.as_bytes()), &patch)
    });
    queue.answer(options, &changes.await?)
}

pub(super) async fn remove(queue: Named, _: Parameters<Nothing>) -> Result<StatusCode, Problem> {
    queue.site.cluster.serving()?.queue_name(queue.kind, &queue.name)?;
    queue.site.cluster.operate(Operation::RemoveQueue(queue.kind, queue.name), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn pause(queue: Named, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    queue.set_paused(true).await
}

pub(super) async fn resume(queue: Named, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    queue.set_paused(false).await
}

/// The error says what the queue is waiting for.
pub(super) async fn await_drain(
    site: &Site,
    queue: &QueueName,
    timeout: Duration,
    drain: impl Future<Output = Result<(), ShardError>>,
) -> Result<(), Problem> {
    let (shards, is_paused) = (site.cluster.shards(), site.cluster.catalog().is_paused(queue));
    let isolation = shards.check_connected();
    let patience = if is_paused || isolation.is_err() { GLANCE } else { timeout.max(GLANCE) };
    let drained = site.tasks.unless_stopped(tokio::time::timeout(patience, drain)).await;
    if let Ok(outcome) = drained.ok_or_else(|| Problem::unavailable("the member is stopping"))? {
        return Ok(outcome?);
    } else if is_paused {
        return Err(Problem::new(StatusCode::CONFLICT, format!("{queue} is paused, and has events that wait")));
    }
    isolation?;
    let status = tokio::time::timeout(GLANCE, shards.queue_status()).await.unwrap_or_default().remove(queue);
    let pending =
        status.as_ref().and_then(|status| status.pending).map(|pending| format!(": {pending} events are pending"));
    let timeout = humantime::format_duration(timeout);
    let late = format!("{queue} has not drained within {timeout}{}", pending.unwrap_or_default());
    Err(match status.and_then(|status| status.problem) {
        Some(cause) => Problem::unavailable(format!("{late}; {cause}")).ending_in(&cause),
        None => Problem::unavailable(late),
    })
}

impl Named {
    fn settings(&self, catalog: &Catalog, secrets: Secrets) -> Result<Value, Problem> {
        Ok(match self.kind {
            QueueKind::Sender => settings::of_sender(catalog.sender(&self.name)?),
            QueueKind::Source => settings::of_source(catalog.source(&self.name)?, secrets),
            _ => settings::of_listener(catalog.listener(&self.name)?.0, secrets),
        })
    }

    /// Puts the queue into `wanted`. One that exists stays paused, or running, unless the request says otherwise.
    fn define(
        &self,
        catalog: &Catalog,
        wanted: &mut Definitions,
        base: Option<&[u8]>,
        patch: &[u8],
    ) -> Result<(), Problem> {
        let json = merge_patch(base, patch)?;
        if json.len() > MAX_SETTINGS_BYTES {
            return Err(Problem::too_large("the settings are over the limit of 128 KiB"));
        }
        let name = self.name.clone();
        let folder = &self.site.sinks.folder;
        let defined = match self.kind {
            QueueKind::Sender => settings::sender(&name, &json, self.site.cluster.site(), catalog)
                .map(|sender| drop(wanted.senders.insert(name, sender))),
            QueueKind::Source => {
                settings::source(&name, &json, folder, catalog).map(|source| drop(wanted.sources.insert(name, source)))
            }
            _ => settings::listener(&name, &json, folder, catalog)
                .map(|listener| drop(wanted.listeners.insert(name, listener))),
        };
        if member(patch, "paused").is_none() {
            wanted.keep_pauses_of(catalog.definitions());
        }
        defined.map_err(Problem::malformed)
    }

    fn answer(&self, options: ChangeOptions, changes: &[ChangeReport]) -> Result<Response, Problem> {
        if let Some(answer) = unless_made(options, changes) {
            return Ok(answer);
        }
        let settings = self.settings(&self.site.cluster.catalog(), Secrets::Hidden)?;
        Ok((status_of(changes), Json(settings)).into_response())
    }

    async fn set_paused(&self, is_paused: bool) -> Result<Json<Value>, Problem> {
        self.site.cluster.operate(Operation::SetPaused(self.kind, self.name.clone(), is_paused), false).await?;
        Ok(Json(json!({ "paused": is_paused })))
    }
}
