//! Reading request bodies within limits, and answering before one has all arrived.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, StatusCode, header};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use serde::de::DeserializeOwned;
use tidegate_event::decode_text;
use tidegate_event::json::{self, JsonError, MAX_VALUE_BYTES};

use super::Problem;

/// A body that makes no progress for this long is given up.
const STALL_LIMIT: Duration = Duration::from_secs(60);

/// How long the rest of a refused body is read and thrown away.
const DRAIN_LIMIT: Duration = Duration::from_secs(10);

/// Room around a value of the largest size for a byte-order mark and blank lines.
const MAX_BODY_BYTES: usize = MAX_VALUE_BYTES + 1024;

/// A body that is read to its end even when its handler has answered. Many clients send all of a request
/// before they read, and would see a reset connection in place of the reason.
pub(super) struct Draining {
    body: Option<Incoming>,
    /// The client sends nothing until the body is first read.
    is_held_back: bool,
}

impl Draining {
    pub(super) fn wrap(request: Request<Incoming>) -> Request<Self> {
        let is_held_back = request.headers().contains_key(header::EXPECT);
        request.map(|body| Self { body: Some(body), is_held_back })
    }
}

impl HttpBody for Draining {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        self.is_held_back = false;
        self.body.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(Incoming::size_hint).unwrap_or_default()
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take_if(|body| !body.is_end_stream() && !self.is_held_back)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let drain = async move { while let Some(Ok(_)) = body.frame().await {} };
            runtime.spawn(async { tokio::time::timeout(DRAIN_LIMIT, drain).await });
        }
    }
}

/// The next bytes of a body; none at its end. No bytes are lost if this is cancelled.
pub(super) async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Problem> {
    match tokio::time::timeout(STALL_LIMIT, body.frame()).await {
        Err(_) => Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "no more of the body has arrived for 60 s")),
        Ok(Some(Err(cause))) => Err(Problem::malformed(format!("the body broke off: {cause}"))),
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(None) => Ok(None),
    }
}

/// A body that holds a route's arguments. An empty one stands for `{}`.
pub(super) async fn arguments<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let text = if body.size_hint().exact() == Some(0) { b"{}".into() } else { value(body).await? };
    parse(&text)
}

pub(super) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    serde_json::from_slice(body).map_err(|cause| Problem::malformed(cause).within("the body"))
}

/// A body that is one JSON value, made compact. One that declares too great a length is refused unread.
pub(super) async fn value(mut body: Body) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    while (bytes.len() as u64).saturating_add(body.size_hint().lower()) <= MAX_BODY_BYTES as u64 {
        match next_chunk(&mut body).await? {
            Some(chunk) => bytes.extend_from_slice(&chunk),
            None => return Ok(json::compact(&decode_text(&bytes).map_err(Problem::malformed)?)?.into_owned()),
        }
    }
    Err(JsonError::TooLarge.into())
}
