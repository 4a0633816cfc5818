//! Accepts connections, and gives each [`Session`] its socket, its clock and the shards.

use std::collections::HashMap;
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::Mutex;
use tidegate_cluster::{Cluster, ShardError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::session::Session;

const MAX_CONNECTIONS: usize = 4096;

/// A refused sender tries again every few seconds on every shard; the log hears of it this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
const COMPLAINTS_PER_INTERVAL: usize = 32;

struct Receiver {
    cluster: Cluster,
    complaints: Mutex<HashMap<String, Instant>>,
}

/// Serves senders until it is dropped, which ends their connections.
pub async fn serve(listener: TcpListener, cluster: Cluster) {
    let receiver = Arc::new(Receiver { cluster, complaints: Mutex::default() });
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, address)) => {
                    let receiver = receiver.clone();
                    connections.spawn(async move {
                        let ending = receiver.converse(stream, address).await;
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

impl Receiver {
    async fn converse(&self, mut stream: TcpStream, address: SocketAddr) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut reader, mut writer) = stream.split();
        let cluster = &self.cluster;
        let mut session = Session::new(cluster.site().clone(), cluster.serving(), Instant::now());
        let mut writing: Option<BoxFuture<'_, Result<(), ShardError>>> = None;
        let mut input = Vec::with_capacity(64 << 10);
        let mut timer = std::pin::pin!(tokio::time::sleep_until(session.poll_timeout().into()));
        loop {
            if let Some(writes) = session.poll_writes(Instant::now()) {
                writing = Some(cluster.write(writes).map(|written| written.map(drop)).boxed());
            }
            if let Some(complaint) = session.poll_complaint() {
                self.complain(address, complaint);
            }
            if session.is_closed() {
                return Ok(());
            }
            if timer.is_elapsed() {
                timer.as_mut().reset(session.poll_timeout().into());
            }
            let written = async {
                match &mut writing {
                    Some(write) => write.await,
                    None => pending().await,
                }
            };
            let output = session.transmit();
            input.clear();
            tokio::select! {
                biased;
                outcome = written => {
                    writing = None;
                    session.handle_written(outcome, Instant::now());
                }
                wrote = writer.write(output), if !output.is_empty() => session.handle_sent(wrote?),
                read = reader.read_buf(&mut input), if session.wants_bytes() => {
                    if read? == 0 {
                        return Ok(());
                    }
                    session.handle_catalog(cluster.serving());
                    session.handle_bytes(&input, Instant::now());
                }
                () = &mut timer => session.handle_timeout(Instant::now()),
            }
        }
    }

    fn complain(&self, address: SocketAddr, complaint: String) {
        let mut recent = self.complaints.lock();
        recent.retain(|_, logged| logged.elapsed() < COMPLAINT_INTERVAL);
        if recent.len() < COMPLAINTS_PER_INTERVAL && !recent.contains_key(&complaint) {
            tracing::warn!(%address, "refused a connection: {complaint}");
            recent.insert(complaint, Instant::now());
        }
    }
}
