//! Accepts connections, and gives each [`Session`] its socket, its clock and the shards.

use std::collections::HashMap;
use std::fmt::Display;
use std::future::pending;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::Mutex;
use tidegate_cluster::Shards;
use tidegate_event::SiteName;
use tidegate_wire::{Stream, Transport};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::callers::Callers;
use crate::desk::Desk;
use crate::session::Session;

const MAX_CONNECTIONS: usize = 4096;

/// A refused sender tries again every few seconds on every shard; the log hears of it this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
const COMPLAINTS_PER_INTERVAL: usize = 32;

/// Clones share one member's receiver.
#[derive(Clone)]
pub struct Receiver {
    shards: Shards,
    callers: Arc<Callers>,
    complaints: Arc<Mutex<HashMap<String, Instant>>>,
}

/// By the runtime's clock, which the simulation sets.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

impl Receiver {
    pub fn new(shards: Shards) -> Self {
        Self { shards, callers: Arc::default(), complaints: Arc::default() }
    }

    /// Serves senders until it is dropped, which ends their connections.
    pub async fn serve(self, listener: TcpListener, transport: Transport) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                    Ok((stream, address)) => {
                        let (receiver, transport) = (self.clone(), transport.clone());
                        connections.spawn(async move {
                            let ending = receiver.answer(transport.accept(stream).await, address).await;
                            tracing::debug!(%address, ?ending, "a connection has ended");
                        });
                    }
                    Err(cause) => {
                        tracing::warn!("cannot accept a connection: {cause}");
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                },
            }
        }
    }

    async fn answer(&self, stream: io::Result<Stream>, address: impl Display) -> io::Result<()> {
        if let Some(cause) = stream.as_ref().err().filter(|cause| cause.kind() == io::ErrorKind::PermissionDenied) {
            self.complain(&address, format!("refused a connection: {cause}"));
        }
        let stream = stream?;
        let certified = stream.sites();
        self.converse(stream, certified, address).await
    }

    /// Serves one connection to its end. Under TLS, the caller must be one of the sites that are `certified`.
    pub async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite,
        certified: Option<Vec<SiteName>>,
        address: impl Display,
    ) -> io::Result<()> {
        let ((mut reader, mut writer), shards) = (tokio::io::split(stream), &self.shards);
        let mut session = Session::new(shards.site().clone(), self.callers.clone(), shards.serving(), now());
        session.certified = certified;
        let mut idle = Some(Desk::new(shards.clone()));
        let mut busy: Option<BoxFuture<'_, _>> = None;
        let mut input = Vec::with_capacity(64 << 10);
        let mut timer = std::pin::pin!(tokio::time::sleep_until(session.poll_timeout().into()));
        loop {
            if let Some((work, mut desk)) = session.poll_work(now()).and_then(|work| Some((work, idle.take()?))) {
                desk.peer = desk.peer.or_else(|| session.peer().cloned());
                busy = Some(async move { (desk.work(work).await, desk) }.boxed());
            }
            if let Some(complaint) = session.poll_complaint() {
                self.complain(&address, complaint);
            }
            if session.is_closed() {
                return Ok(());
            }
            if timer.is_elapsed() {
                timer.as_mut().reset(session.poll_timeout().into());
            }
            let done = async {
                match &mut busy {
                    Some(work) => work.await,
                    None => pending().await,
                }
            };
            let output = session.transmit();
            input.clear();
            tokio::select! {
                biased;
                (outcome, desk) = done => {
                    (busy, idle) = (None, Some(desk));
                    session.handle_done(outcome, now());
                }
                wrote = writer.write(output), if !output.is_empty() => session.handle_sent(wrote?, now()),
                read = reader.read_buf(&mut input), if session.wants_bytes() => {
                    if read? == 0 {
                        return Ok(());
                    }
                    session.handle_catalog(shards.serving());
                    session.handle_bytes(&input, now());
                }
                () = &mut timer => session.handle_timeout(now()),
            }
        }
    }

    fn complain(&self, address: &impl Display, complaint: String) {
        let mut recent = self.complaints.lock();
        recent.retain(|_, logged| now() - *logged < COMPLAINT_INTERVAL);
        if recent.len() < COMPLAINTS_PER_INTERVAL && !recent.contains_key(&complaint) {
            tracing::warn!(%address, "{complaint}");
            recent.insert(complaint, now());
        }
    }
}
