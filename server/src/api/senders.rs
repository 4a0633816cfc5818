//! Comparing and mending senders' sites.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tidegate_sender::{Audit, Difference, Purpose};

use super::extract::{Nothing, Parameters, Running, Segments};
use super::{NDJSON, Problem};
use crate::stream::{Interruption, Outlet};

/// A JSON answer lists this many differences. A stream lists them all.
const LISTED: usize = 100;

/// A stream tells its progress at least this often.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn verify(
    site: Running,
    name: Segments<String>,
    _: Parameters<Nothing>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    audit(site, name, &headers, Purpose::Count).await
}

pub(super) async fn sync(
    site: Running,
    name: Segments<String>,
    _: Parameters<Nothing>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    audit(site, name, &headers, Purpose::Mend).await
}

async fn audit(
    Running(site): Running,
    Segments(name): Segments<String>,
    headers: &HeaderMap,
    purpose: Purpose,
) -> Result<Response, Problem> {
    let is_streamed =
        headers.get(header::ACCEPT).is_some_and(|accept| accept.as_bytes().starts_with(NDJSON.as_bytes()));
    let answer = async {
        let mut audit = Audit::begin(site.cluster.shards(), &site.dialler, &name, purpose).await?;
        if is_streamed {
            let body = Outlet::spawn(&site.tasks, |outlet| stream(audit, outlet));
            return Ok(([(header::CONTENT_TYPE, NDJSON)], body).into_response());
        }
        let mut listed = Vec::new();
        while let Some(found) = audit.step().await? {
            listed.extend(found.iter().take(LISTED - listed.len()).map(difference));
        }
        let mut summary = summary(&audit);
        summary["listed"] = listed.into();
        Ok((StatusCode::OK, Json(summary)).into_response())
    };
    site.tasks.unless_stopped(answer).await.unwrap_or_else(|| Err(Problem::unavailable("the member is stopping")))
}

/// A line for each difference, lines of progress between them, and last the summary or the error.
async fn stream(mut audit: Audit, outlet: Outlet) -> Result<(), Interruption> {
    loop {
        let progress = audit.progress();
        let progress = json!({ "done": progress.done, "found": progress.differences });
        outlet.send_lines([progress.clone()]).await?;
        let outcome = {
            let mut step = std::pin::pin!(audit.step());
            loop {
                match tokio::time::timeout(PROGRESS_INTERVAL, &mut step).await {
                    Ok(outcome) => break outcome,
                    Err(_) => outlet.send_lines([progress.clone()]).await?,
                }
            }
        };
        match outcome {
            Ok(Some(found)) => outlet.send_lines(found.iter().map(difference).collect::<Vec<_>>()).await?,
            Ok(None) => return outlet.send_lines([summary(&audit)]).await,
            Err(cause) => return outlet.send_lines([json!({ "error": cause.to_string() })]).await,
        }
    }
}

fn difference(Difference { region, key, lack }: &Difference) -> Value {
    json!({ "region": region, "key": key, "lacks": lack.as_str() })
}

fn summary(audit: &Audit) -> Value {
    json!({ "differences": audit.progress().differences, "absent_regions": audit.absent(), "link_bytes": audit.carried() })
}
