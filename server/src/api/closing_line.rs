//! Ending a long answer with a line that says that it is whole, for callers that ask for one.
//!
//! A member breaks the connection off when it cannot finish an answer. A proxy that speaks HTTP/1.0 to the member
//! cannot tell that from the answer's end, and passes a part on as the whole.

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::NDJSON;

/// A request asks with this header, and an answer that will end in the line has it too.
const HEADER: &str = "tidegate-closing-line";
const LINE: &[u8] = b"{\"end\":true}\n";

pub(super) async fn append(request: Request, next: Next) -> Response {
    let is_wanted = request.headers().get(HEADER).is_some_and(|value| value == "true");
    let mut response = next.run(request).await;
    let is_long = |kind: &HeaderValue| kind == NDJSON || kind == "application/octet-stream";
    if !is_wanted || !response.headers().get(header::CONTENT_TYPE).is_some_and(is_long) {
        return response;
    }
    response.headers_mut().insert(HEADER, HeaderValue::from_static("true"));
    response.headers_mut().remove(header::CONTENT_LENGTH);
    // The connection ends at a body's first error, so the line follows only a whole answer.
    let line = stream::iter([Ok(Bytes::from_static(LINE))]);
    response.map(|body| Body::from_stream(body.into_data_stream().chain(line)))
}
