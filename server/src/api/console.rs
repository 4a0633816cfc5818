//! Serving the console.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use tidegate_dashboards::{CONSOLE, CONTENT_SECURITY_POLICY, console_file};

use crate::api::extract::Segments;
use crate::api::problem::Problem;

pub(super) async fn page() -> Response {
    respond(("text/html; charset=utf-8", CONSOLE))
}

pub(super) async fn file(Segments(path): Segments<String>) -> Result<Response, Problem> {
    console_file(&path)
        .map(respond)
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("the console has no file {path:?}")))
}

fn respond((media_type, text): (&'static str, &'static str)) -> Response {
    let headers = [
        (header::CONTENT_TYPE, media_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, text).into_response()
}
