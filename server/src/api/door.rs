//! What every request passes first: web pages of other origins are turned away.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Problem;
use crate::config::{ApiPort, is_loopback};

const ADVICE: &str = "list its origin in `origins` of [api] to allow it";

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn authority(origin: &str) -> &str {
    origin.split_once("://").map_or("", |(_, authority)| authority)
}

pub(super) async fn check_origin(State(port): State<Arc<ApiPort>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let listed = headers.get(header::ORIGIN).filter(|origin| port.origins.iter().any(|own| own == *origin)).cloned();
    let mut response = match &listed {
        None if is_foreign(&request) => {
            Problem::forbidden(format!("a web page of another origin may not use this API; {ADVICE}")).into_response()
        }
        Some(_) if request.method() == Method::OPTIONS => {
            let asked = headers.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
            let allowed = [
                (header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, PUT, POST, PATCH, DELETE")),
                (header::ACCESS_CONTROL_ALLOW_HEADERS, asked.unwrap_or(HeaderValue::from_static("authorization"))),
                (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600")),
            ];
            (StatusCode::NO_CONTENT, allowed).into_response()
        }
        _ => next.run(request).await,
    };
    if let Some(origin) = listed {
        response.headers_mut().extend([
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin),
            (header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*")),
            (header::VARY, HeaderValue::from_static("origin")),
        ]);
    }
    response
}

/// A link to the console may be followed from anywhere.
fn is_foreign(request: &Request) -> bool {
    let headers = request.headers();
    match (text(headers, "sec-fetch-site"), text(headers, "origin")) {
        (Some("same-origin" | "none"), _) | (None, None) => false,
        (Some(_), _) => request.method() != Method::GET || request.uri().path() != "/",
        (None, Some(origin)) => text(headers, "host").is_none_or(|host| !authority(origin).eq_ignore_ascii_case(host)),
    }
}

/// For a site without tokens. A page can have its own name lead to loopback, and is then of the same origin.
pub(super) fn check_host(port: &ApiPort, headers: &HeaderMap) -> Result<(), Problem> {
    if !is_loopback(&port.listen) {
        let refusal = || Problem::forbidden("the site has no token, and this port is beyond loopback");
        return port.is_insecure.then_some(()).ok_or_else(refusal);
    }
    let Some(given) = text(headers, "host") else { return Ok(()) };
    let host = given.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(given, |(host, _)| host);
    let is_own = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || host.rsplit('.').next().is_some_and(|last| last.eq_ignore_ascii_case("localhost"))
        || port.origins.iter().any(|origin| authority(origin).eq_ignore_ascii_case(given));
    let refusal =
        || Problem::forbidden(format!("a site without tokens answers only as localhost, not as {given:?}; {ADVICE}"));
    is_own.then_some(()).ok_or_else(refusal)
}
