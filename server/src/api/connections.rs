//! Accepting HTTP connections, within limits, and letting them finish when the member stops.

use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tidegate_wire::Transport;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::stall::Impatient;
use super::upload::Draining;
use super::{Problem, Ready, operations, router};
use crate::config::ApiPort;

/// How long a connection may take over its first request's headers.
const OPENING_LIMIT: Duration = Duration::from_secs(15);
/// How long it may wait between requests, with the headers of the next.
const IDLE_LIMIT: Duration = Duration::from_secs(300);
/// For a request's headers, and for what is read or written at once.
const BUFFER_BYTES: usize = 128 << 10;

/// How many connections past the limit are told so at once, and how long each may take.
const REFUSALS: usize = 256;
const REFUSAL_LIMIT: Duration = Duration::from_secs(2);

/// How long requests under way have to finish once the member stops.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Reception {
    router: Router,
    transport: Transport,
    ready: Ready,
    stop: CancellationToken,
    keeps_alive: bool,
}

pub(crate) async fn serve(
    listener: TcpListener,
    port: ApiPort,
    transport: Transport,
    ready: Ready,
    stop: CancellationToken,
) {
    let (limit, mut connections, mut refusals) = (port.max_connections, JoinSet::new(), JoinSet::new());
    let open =
        Reception { router: router(ready.clone(), port), transport, ready, stop: stop.clone(), keeps_alive: true };
    let refuse =
        async move || Problem::unavailable(format!("the member has its `max-connections` of {limit}; try again"));
    let router = Router::new().route("/healthz", get(operations::alive)).fallback(refuse);
    let full = Reception { router, keeps_alive: false, ..open.clone() };
    loop {
        tokio::select! {
            biased;
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => {}
            Some(_) = refusals.join_next() => {}
            accepted = listener.accept(), if refusals.len() < REFUSALS => match accepted {
                Ok((tcp, _)) if connections.len() < limit => drop(connections.spawn(open.clone().attend(tcp))),
                Ok((tcp, _)) => drop(refusals.spawn(tokio::time::timeout(REFUSAL_LIMIT, full.clone().attend(tcp)))),
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            },
        }
    }
    drop(listener);
    let _ = tokio::time::timeout(GRACE, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}

impl Reception {
    async fn attend(self, tcp: TcpStream) {
        if let Err(cause) = self.converse(tcp).await {
            tracing::debug!("an HTTP connection ended: {cause}");
        }
    }

    async fn converse(self, tcp: TcpStream) -> Result<(), Box<dyn Error + Send + Sync>> {
        let stream = TokioIo::new(Impatient::new(self.transport.accept(tcp).await?, self.ready));
        let (router, has_asked) = (TowerToHyperService::new(self.router), AtomicBool::new(false));
        let service = service_fn(|request: hyper::Request<Incoming>| {
            has_asked.store(true, Ordering::Relaxed);
            router.call(Draining::wrap(request))
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT).max_buf_size(BUFFER_BYTES);
        let mut connection = std::pin::pin!(builder.keep_alive(self.keeps_alive).serve_connection(stream, service));
        let silence = async {
            tokio::time::sleep(OPENING_LIMIT).await;
            if has_asked.load(Ordering::Relaxed) {
                std::future::pending().await
            }
        };
        tokio::select! {
            ending = connection.as_mut() => return Ok(ending?),
            () = silence => return Err("no request has come".into()),
            () = self.stop.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        Ok(connection.await?)
    }
}
