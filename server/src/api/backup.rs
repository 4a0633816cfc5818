//! The route of backups.

use axum::http::header;
use axum::response::IntoResponse;

use super::Problem;
use super::extract::{Nothing, Parameters, Running};
use super::guard::Pass;
use crate::stream::Outlet;

pub(super) async fn take(
    Running(site): Running,
    pass: Pass,
    _: Parameters<Nothing>,
) -> Result<impl IntoResponse, Problem> {
    pass.record("GET /v1/backup");
    let mut backup = site.cluster.backup().await?;
    let body = Outlet::spawn(&site.tasks, async move |outlet| {
        while let Some(piece) = backup.next_piece().await? {
            Outlet::unless_stalled(outlet.send(piece)).await?;
        }
        Ok(())
    });
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body))
}
