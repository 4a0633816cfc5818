//! Reading a long NDJSON answer a line at a time.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use http_body_util::BodyExt;
use hyper::Response;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;

use crate::client::origin;
use crate::{Error, closing_line};

/// An idle event stream has heartbeats every few seconds, so this much silence is a dead connection.
const SILENCE_LIMIT: Duration = Duration::from_secs(30);

/// The lines of a dump or an event stream. An answer that is cut off is an error, never a quiet end, behind a proxy too.
pub struct Lines<T>(pub(crate) BoxStream<'static, Result<T, Error>>);

struct Reader {
    url: Arc<str>,
    body: Incoming,
    buffer: BytesMut,
    silence_limit: Duration,
    /// Whether the member has promised a closing line that has yet to come.
    awaits_closing_line: bool,
}

impl<T: DeserializeOwned + Send + 'static> Lines<T> {
    pub(crate) fn new(response: Response<Incoming>) -> Self {
        Self::patient(response, SILENCE_LIMIT)
    }

    pub(crate) fn patient(response: Response<Incoming>, silence_limit: Duration) -> Self {
        let reader = Reader {
            url: origin(&response),
            awaits_closing_line: closing_line::is_promised(&response),
            body: response.into_body(),
            buffer: BytesMut::new(),
            silence_limit,
        };
        Self(stream::try_unfold(reader, async |mut reader| Ok(reader.next().await?.map(|line| (line, reader)))).boxed())
    }
}

impl Reader {
    async fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Error> {
        let mut searched = 0;
        loop {
            if let Some(end) = memchr::memchr(b'\n', &self.buffer[searched..]).map(|at| searched + at) {
                if self.awaits_closing_line && self.buffer[..=end] == *closing_line::LINE {
                    // The body is still read to its end, so that the connection can be used again.
                    self.awaits_closing_line = false;
                    self.buffer.advance(end + 1);
                    searched = 0;
                    continue;
                }
                let line = serde_json::from_slice(&self.buffer[..end])?;
                self.buffer.advance(end + 1);
                return Ok(Some(line));
            }
            searched = self.buffer.len();
            match tokio::time::timeout(self.silence_limit, self.body.frame()).await {
                Ok(Some(Ok(frame))) => self.buffer.extend_from_slice(&frame.into_data().unwrap_or_default()),
                Ok(None) if self.awaits_closing_line => return Err(closing_line::missing(&self.url)),
                Ok(None) if self.buffer.is_empty() => return Ok(None),
                Ok(None) => return Err(Error::Connection(format!("the answer from {} ends within a line", self.url))),
                Ok(Some(Err(cause))) => return Err(Error::connection(&self.url, &cause)),
                Err(silence) => return Err(Error::connection(&self.url, &silence)),
            }
        }
    }
}

impl<T> Stream for Lines<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<T> fmt::Debug for Lines<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lines").finish_non_exhaustive()
    }
}
