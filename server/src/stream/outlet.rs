//! The body of a long answer, filled by a task that can tell when its reader has stopped reading.

use std::io;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use serde::Serialize;
use tidegate_cluster::ShardError;
use tidegate_event::codec::Malformed;
use tokio::sync::mpsc;

use crate::site::Tasks;

/// A snapshot holds memory and disk pages, so it is not kept for a reader that takes nothing for this long.
const STALL_LIMIT: Duration = Duration::from_secs(60);

/// Why an answer cannot go on as it was.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Interruption {
    #[error("its reader has gone")]
    Closed,
    #[error("a snapshot was lost, because its reader was too slow or its member has gone")]
    SnapshotLost,
    #[error(transparent)]
    Shard(ShardError),
}

impl From<ShardError> for Interruption {
    fn from(error: ShardError) -> Self {
        match error {
            ShardError::Outrun => Self::SnapshotLost,
            other => Self::Shard(other),
        }
    }
}

impl From<Malformed> for Interruption {
    fn from(error: Malformed) -> Self {
        Self::Shard(error.into())
    }
}

/// Carries pieces of the body, and then `None` if it is complete.
pub(crate) struct Outlet(mpsc::Sender<Option<Bytes>>);

impl Outlet {
    /// A body that `fill` writes. Unless that succeeds, the connection is broken off, so that no reader
    /// takes a part for the whole. The work begins when the body is first read, so it never does for `HEAD`.
    pub(crate) fn spawn<F>(tasks: &Tasks, fill: impl FnOnce(Outlet) -> F) -> Body
    where
        F: Future<Output = Result<(), Interruption>> + Send + 'static,
    {
        let (pieces, mut body) = mpsc::channel(1);
        let filling = fill(Self(pieces.clone()));
        let work = async move {
            tokio::select! {
                () = pieces.closed() => {}
                filled = filling => match filled {
                    Ok(()) => drop(pieces.send(None).await),
                    Err(Interruption::Closed) => {}
                    Err(cause) => tracing::warn!("broke off a long answer: {cause}"),
                },
            }
        };
        let mut unstarted = Some((tasks.clone(), Box::pin(work)));
        Body::from_stream(futures_util::stream::poll_fn(move |cx| {
            if let Some((tasks, work)) = unstarted.take() {
                tasks.spawn_for_request(work);
            }
            body.poll_recv(cx).map(|piece| piece.ok_or(io::Error::from(io::ErrorKind::ConnectionAborted)).transpose())
        }))
    }

    /// The body of an answer to `HEAD`, which does not claim that the real one has a length of zero.
    pub(crate) fn no_body() -> Body {
        Body::from_stream(futures_util::stream::empty::<io::Result<Bytes>>())
    }

    /// Waits for as long as the reader takes.
    pub(crate) async fn send(&self, piece: Vec<u8>) -> Result<(), Interruption> {
        if piece.is_empty() {
            return Ok(());
        }
        self.0.send(Some(piece.into())).await.map_err(|_| Interruption::Closed)
    }

    /// Sends each as a line of JSON.
    pub(crate) async fn send_lines(&self, lines: impl IntoIterator<Item = impl Serialize>) -> Result<(), Interruption> {
        let mut piece = Vec::new();
        for line in lines {
            serde_json::to_writer(&mut piece, &line).map_err(|cause| Malformed(cause.to_string()))?;
            piece.push(b'\n');
        }
        self.send(piece).await
    }

    /// For sending while a snapshot is held.
    pub(crate) async fn unless_stalled(
        sending: impl Future<Output = Result<(), Interruption>>,
    ) -> Result<(), Interruption> {
        tokio::time::timeout(STALL_LIMIT, sending).await.unwrap_or(Err(Interruption::SnapshotLost))
    }
}
