//! Reading request bodies within limits, and answering before one has all arrived.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::FromRequest;
use axum::http::{Request, StatusCode, header};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tidegate_event::decode_text;
use tidegate_event::json::{self, JsonError, MAX_VALUE_BYTES};

use super::extract::Running;
use super::{Problem, Ready};
use crate::budget::Share;

/// A body that makes no progress for this long is given up.
const STALL_LIMIT: Duration = Duration::from_secs(60);

const WHOLE_LIMIT: Duration = Duration::from_secs(300);
const FREE_BYTES: usize = 16 << 10;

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

/// A request's body, and its share of the member's room for bodies. That lasts until it is dropped.
pub(super) struct Upload {
    body: Body,
    share: Share,
}

impl FromRequest<Ready> for Upload {
    type Rejection = Problem;

    async fn from_request(request: Request<Body>, ready: &Ready) -> Result<Self, Problem> {
        Ok(Self { share: Running::of(ready)?.0.uploads.share(), body: request.into_body() })
    }
}

impl Upload {
    /// The next bytes; none at the end. No bytes are lost if this is cancelled. `held` are the bytes that the caller
    /// still has of earlier ones.
    pub(super) async fn next_chunk(&mut self, held: usize) -> Result<Option<Bytes>, Problem> {
        let chunk = match tokio::time::timeout(STALL_LIMIT, self.body.frame()).await {
            Err(_) => {
                return Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "no more of the body has arrived for 60 s"));
            }
            Ok(Some(Err(cause))) => {
                return Err(Problem::malformed(format!(
                    "the body broke off, or is not in its Content-Encoding: {cause}"
                )));
            }
            Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            Ok(None) => return Ok(None),
        };
        // A small request needs no more than its connection already has.
        self.share.resize((held + chunk.len()).saturating_sub(FREE_BYTES))?;
        Ok(Some(chunk))
    }

    /// How many more bytes the client has said that it will send; none if it has not said.
    pub(super) fn declared(&self) -> usize {
        self.body.size_hint().lower().try_into().unwrap_or(usize::MAX)
    }

    /// A route's arguments. An empty body stands for `{}`.
    pub(super) async fn arguments<T: DeserializeOwned>(&mut self) -> Result<T, Problem> {
        let body = self.whole().await?;
        if body.is_empty() { parse(b"{}") } else { parse(&compact(&body)?) }
    }

    /// One JSON value, made compact.
    pub(super) async fn value(&mut self) -> Result<Vec<u8>, Problem> {
        compact(&self.whole().await?)
    }

    /// One that declares too great a length is refused unread.
    pub(super) async fn whole(&mut self) -> Result<Vec<u8>, Problem> {
        let (mut bytes, began) = (Vec::new(), Instant::now());
        while (bytes.len() as u64).saturating_add(self.body.size_hint().lower()) <= MAX_BODY_BYTES as u64 {
            match self.next_chunk(bytes.len()).await? {
                _ if began.elapsed() > WHOLE_LIMIT => {
                    return Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body has taken over 5 minutes"));
                }
                Some(chunk) => bytes.extend_from_slice(&chunk),
                None => return Ok(bytes),
            }
        }
        Err(JsonError::TooLarge.into())
    }
}

fn compact(body: &[u8]) -> Result<Vec<u8>, Problem> {
    Ok(json::compact(&decode_text(body).map_err(Problem::malformed)?)?.into_owned())
}

pub(super) fn parse<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Problem> {
    serde_json::from_slice(body).map_err(|cause| Problem::malformed(cause).within("the body"))
}
