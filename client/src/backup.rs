//! Receiving a backup.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::Response;
use hyper::body::Incoming;

use crate::client::origin;
use crate::{Error, closing_line};

const SILENCE_LIMIT: Duration = Duration::from_secs(60);

/// The bytes of a backup's file, as they arrive.
#[derive(Debug)]
pub struct Backup {
    url: Arc<str>,
    body: Incoming,
    /// What the answer must end in. It is no part of the file.
    ending: &'static [u8],
    /// The last bytes so far, which are held back since they may be the ending.
    held: BytesMut,
}

impl Backup {
    pub(crate) fn new(response: Response<Incoming>) -> Self {
        let ending = if closing_line::is_promised(&response) { closing_line::LINE } else { &[] };
        Self { url: origin(&response), body: response.into_body(), ending, held: BytesMut::new() }
    }

    /// None after the last. An answer that is cut off is an error, never a quiet end, behind a proxy too.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        while self.held.len() <= self.ending.len() {
            match tokio::time::timeout(SILENCE_LIMIT, self.body.frame()).await {
                Ok(Some(Ok(frame))) => self.held.extend_from_slice(&frame.into_data().unwrap_or_default()),
                Ok(None) if self.held == self.ending => return Ok(None),
                Ok(None) => return Err(closing_line::missing(&self.url)),
                Ok(Some(Err(cause))) => return Err(Error::connection(&self.url, &cause)),
                Err(silence) => return Err(Error::connection(&self.url, &silence)),
            }
        }
        let length = self.held.len() - self.ending.len();
        Ok(Some(self.held.split_to(length).freeze()))
    }
}
