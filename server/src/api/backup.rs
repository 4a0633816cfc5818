//! The route of backups.

use axum::http::{Method, header};
use axum::response::IntoResponse;

use super::Problem;
use super::extract::{Nothing, Parameters, Running};
use super::guard::Pass;
use crate::stream::Outlet;

pub(super) async fn take(
    Running(site): Running,
    pass: Pass,
    method: Method,
    _: Parameters<Nothing>,
) -> Result<impl IntoResponse, Problem> {
    let headers = [(header::CONTENT_TYPE, "application/octet-stream")];
    // Beginning a backup holds up every write.
    if method == Method::HEAD {
        return Ok((headers, Outlet::no_body()));
    }
    pass.record("GET /v1/backup");
    let mut backup = site.cluster.backup().await?;
    let body = Outlet::spawn(&site.tasks, async move |outlet| {
        while let Some(piece) = backup.next_piece().await? {
            Outlet::unless_stalled(outlet.send(piece)).await?;
        }
        Ok(())
    });
    Ok((headers, body))
}
