//! The routes for operators and their tools.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;

use super::Problem;
use super::extract::Running;

pub(super) const OPENAPI: &str = include_str!("openapi.json");

pub(super) async fn status(Running(site): Running) -> impl IntoResponse {
    Json(crate::status::status(&site).await)
}

pub(super) async fn alive() -> &'static str {
    "ok\n"
}

pub(super) async fn ready(Running(site): Running) -> Result<&'static str, Problem> {
    site.cluster.readiness()?;
    Ok("ready\n")
}

pub(super) async fn metrics(Running(site): Running) -> Result<impl IntoResponse, Problem> {
    let text = crate::metrics::render(&site).map_err(|cause| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

pub(super) async fn openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], OPENAPI)
}
