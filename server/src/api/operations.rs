//! The routes for operators and their tools.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use serde_json::{Value, json};
use tidegate_cluster::Bulletin;
use tidegate_event::Time;
use tidegate_queue::QueueKind;

use super::extract::Running;
use super::guard::Pass;
use super::{NDJSON, Problem, SSE};
use crate::api::extract::{Nothing, Parameters};
use crate::status::viewer::Viewer;
use crate::stream::Outlet;

pub(super) const OPENAPI: &str = include_str!("openapi.json");

pub(super) async fn status(Running(site): Running, pass: Pass) -> impl IntoResponse {
    Json(crate::status::status(&site, &pass.rights()).await)
}

/// Changes of state at every member, from now on.
pub(super) async fn changes(
    Running(site): Running,
    pass: Pass,
    _: Parameters<Nothing>,
    headers: HeaderMap,
) -> impl IntoResponse {
    let (mut bulletins, is_sse) = (site.cluster.bulletins().await, super::accepts(&headers, SSE));
    let line = move |fields: Value| if is_sse { format!("data: {fields}\n\n") } else { format!("{fields}\n") };
    let cluster = site.cluster.clone();
    let rights = pass.rights();
    let body = Outlet::spawn(&site.tasks, async move |outlet| {
        loop {
            outlet.send(line(json!({ "time": Time::now().to_string(), "kind": "heartbeat" })).into()).await?;
            let due = tokio::time::Instant::now() + Duration::from_secs(5);
            while let Ok((member, news)) = tokio::time::timeout_at(due, bulletins.next()).await {
                let catalog = cluster.catalog();
                let viewer = Viewer { rights: &rights, catalog: &catalog };
                let describe = |bulletin: Bulletin| {
                    let cause = cause_of(&bulletin, &viewer);
                    let Bulletin { time, kind, name, state, .. } = bulletin;
                    line(
                        json!({ "time": time.to_string(), "member": member, "kind": kind, "name": name, "state": state, "cause": cause }),
                    )
                };
                outlet.send(news.into_iter().map(describe).collect::<String>().into()).await?;
            }
        }
    });
    ([(header::CONTENT_TYPE, if is_sse { SSE } else { NDJSON }), (header::CACHE_CONTROL, "no-cache")], body)
}

/// A bulletin's cause, as the viewer may see it.
fn cause_of(bulletin: &Bulletin, viewer: &Viewer<'_>) -> Option<String> {
    let cause = bulletin.cause.as_deref()?;
    let kinds = [QueueKind::Sender, QueueKind::Listener, QueueKind::Source, QueueKind::Subscription];
    Some(match kinds.into_iter().find(|kind| kind.as_str() == bulletin.kind) {
        Some(kind) => viewer.of_queue(kind, &bulletin.name, cause),
        None if matches!(&*bulletin.kind, "member" | "gap") => cause.into(),
        None => viewer.of_site(cause),
    })
}

pub(super) async fn alive() -> &'static str {
    "ok\n"
}

pub(super) async fn ready(Running(site): Running) -> Result<&'static str, Problem> {
    site.cluster.readiness()?;
    if let Some(region) = site.cluster.catalog().awaited_load() {
        let isolation = site.cluster.shards().check_connected().err().map(|cause| format!("; {cause}"));
        let detail = format!("the eager load of region {region} is not over{}", isolation.unwrap_or_default());
        return Err(Problem::unavailable(detail));
    }
    Ok("ready\n")
}

pub(super) async fn metrics(Running(site): Running) -> Result<impl IntoResponse, Problem> {
    let text = crate::metrics::render(&site).map_err(|cause| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

pub(super) async fn openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], OPENAPI)
}
