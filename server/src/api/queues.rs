//! Adding, changing, removing, pausing and draining senders, listeners and sources. None of it waits for a consumer,
//! but for a drain that is asked to.

use std::path::PathBuf;
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{Operation, ShardError, SinkDefinition};
use tidegate_event::json::{member, merge_patch};
use tidegate_queue::{QueueDefinition, QueueKind, QueueName};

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
    queue.settings(Secrets::Hidden).map(Json)
}

pub(super) async fn put(
    queue: Named,
    _: Parameters<Nothing>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let exists = queue.site.cluster.serving()?.queue_name(queue.kind, &queue.name).is_ok();
    if exists && headers.get(header::IF_NONE_MATCH).is_some_and(|tags| tags == "*") {
        return Err(Problem::new(
            StatusCode::PRECONDITION_FAILED,
            format!("the site already has a {} {:?}", queue.kind.as_str(), queue.name),
        ));
    }
    let settings = queue.define(None, &body.value().await?).await?;
    Ok((if exists { StatusCode::OK } else { StatusCode::CREATED }, settings))
}

pub(super) async fn patch(queue: Named, _: Parameters<Nothing>, mut body: Upload) -> Result<Json<Value>, Problem> {
    let patch = body.value().await?;
    queue.define(Some(queue.settings(Secrets::Shown)?.to_string().as_bytes()), &patch).await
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

pub(super) async fn drain(
    Named { site, kind, name }: Named,
    Parameters(options): Parameters<DrainOptions>,
) -> Result<Json<Value>, Problem> {
    let queue = site.cluster.serving()?.queue_name(kind, &name)?;
    await_drain(&site, &queue, options.timeout()?, site.cluster.shards().drain(kind, &name)).await?;
    Ok(Json(json!({ "drained": true })))
}

/// The error says what the queue is waiting for.
pub(super) async fn await_drain(
    site: &Site,
    queue: &QueueName,
    timeout: Duration,
    drain: impl Future<Output = Result<(), ShardError>>,
) -> Result<(), Problem> {
    let (shards, is_paused) = (site.cluster.shards(), site.cluster.catalog().is_paused(queue));
    let patience = if is_paused { GLANCE } else { timeout.max(GLANCE) };
    let drained = site.tasks.unless_stopped(tokio::time::timeout(patience, drain)).await;
    if let Ok(outcome) = drained.ok_or_else(|| Problem::unavailable("the member is stopping"))? {
        return Ok(outcome?);
    } else if is_paused {
        return Err(Problem::new(StatusCode::CONFLICT, format!("{queue} is paused, and has events that wait")));
    }
    let status = tokio::time::timeout(GLANCE, shards.queue_status()).await.unwrap_or_default().remove(queue);
    let pending =
        status.as_ref().and_then(|status| status.pending).map(|pending| format!(": {pending} events are pending"));
    let problem = status.and_then(|status| status.problem).map(|problem| format!("; {problem}"));
    let timeout = humantime::format_duration(timeout);
    Err(Problem::unavailable(format!(
        "{queue} has not drained within {timeout}{}{}",
        pending.unwrap_or_default(),
        problem.unwrap_or_default()
    )))
}

impl Named {
    fn settings(&self, secrets: Secrets) -> Result<Value, Problem> {
        let catalog = self.site.cluster.serving()?;
        Ok(match self.kind {
            QueueKind::Sender => settings::of_sender(catalog.sender(&self.name)?),
            QueueKind::Source => settings::of_source(catalog.source(&self.name)?, secrets),
            _ => settings::of_listener(catalog.listener(&self.name)?.0, secrets),
        })
    }

    /// A queue that exists stays paused, or running, unless the request says otherwise.
    async fn define(&self, base: Option<&[u8]>, patch: &[u8]) -> Result<Json<Value>, Problem> {
        let (cluster, json) = (&self.site.cluster, merge_patch(base, patch)?);
        if json.len() > MAX_SETTINGS_BYTES {
            return Err(Problem::too_large("the settings are over the limit of 128 KiB"));
        }
        let (catalog, name) = (cluster.serving()?, self.name.clone());
        let folder = &self.site.sinks.folder;
        let checked = |queue: &QueueDefinition| {
            cluster.shards().lens(&queue.lens).map(|_| queue.is_paused).map_err(Problem::malformed)
        };
        let (is_paused, operation) = match self.kind {
            QueueKind::Sender => {
                let sender = settings::sender(&name, &json, cluster.site(), &catalog).map_err(Problem::malformed)?;
                (checked(&sender.queue)?, Operation::SetSender(name, sender.into()))
            }
            QueueKind::Source => {
                let source = settings::source(&name, &json, folder, &catalog).map_err(Problem::malformed)?;
                (source.is_paused, Operation::SetSource(name, source.into()))
            }
            _ => {
                let listener = settings::listener(&name, &json, folder, &catalog).map_err(Problem::malformed)?;
                check_sink(&self.site, &self.name, &listener.sink)?;
                (checked(&listener.queue)?, Operation::SetListener(name, listener.into()))
            }
        };

        let is_told = member(patch, "paused").is_some() && catalog.queue_name(self.kind, &self.name).is_ok();
        if is_told && is_paused {
            let _ = self.set_paused(true).await?;
        }
        cluster.operate(operation, false).await?;
        if is_told && !is_paused {
            let _ = self.set_paused(false).await?;
        }
        self.settings(Secrets::Hidden).map(Json)
    }

    async fn set_paused(&self, is_paused: bool) -> Result<Json<Value>, Problem> {
        self.site.cluster.operate(Operation::SetPaused(self.kind, self.name.clone(), is_paused), false).await?;
        Ok(Json(json!({ "paused": is_paused })))
    }
}

/// A request must not be able to append to any file that the member can write.
pub(super) fn check_sink(site: &Site, name: &str, sink: &SinkDefinition) -> Result<(), Problem> {
    let catalog = site.cluster.catalog();
    let path =
        |sink: &SinkDefinition| if let SinkDefinition::File(file) = sink { Some(file.path.clone()) } else { None };
    let old = catalog.listener(name).ok().and_then(|(listener, _)| path(&listener.sink));
    let is_for_events = |path: &PathBuf| path.extension().is_some_and(|ending| ending == "ndjson" || ending == "jsonl");
    if path(sink).is_some_and(|new| !is_for_events(&new) && Some(new) != old) {
        return Err(Problem::malformed("a `file` that is given in a request must end in .ndjson or .jsonl"));
    }
    site.sinks.check(sink).map_err(Problem::malformed)
}
