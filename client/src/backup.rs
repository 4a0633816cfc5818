//! Receiving a backup.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::Error;

const SILENCE_LIMIT: Duration = Duration::from_secs(60);

/// The bytes of a backup's file, as they arrive.
#[derive(Debug)]
pub struct Backup {
    pub(crate) url: Arc<str>,
    pub(crate) body: Incoming,
}

impl Backup {
    /// None after the last. A broken connection is an error, never a quiet end.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = tokio::time::timeout(SILENCE_LIMIT, self.body.frame()).await;
        let frame = frame.map_err(|silence| Error::connection(&self.url, &silence))?.transpose();
        Ok(frame
            .map_err(|cause| Error::connection(&self.url, &cause))?
            .map(|frame| frame.into_data().unwrap_or_default()))
    }
}
