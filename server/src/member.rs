//! Starting and stopping a member.

use std::error::Error;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};

use futures_util::future::OptionFuture;
use tidegate_cluster::{Catalog, Cluster, DataFolder, Seat};
use tidegate_queue::disk::{Folder, SystemDisk};
use tidegate_receiver::Receiver;
use tidegate_sender::Dialler;
use tokio::net::TcpListener;
use tokio_util::sync::DropGuard;

use crate::budget::Budget;
use crate::config::ClusterPort;
use crate::metrics::Requests;
use crate::queries::Queries;
use crate::site::{Site, Tasks};
use crate::stream::Hub;
use crate::{Client, Config, api, permissions};

/// Why a member did not start, or cannot go on.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Box<dyn Error + Send + Sync>);

fn failed(cause: impl Into<Box<dyn Error + Send + Sync>>) -> StartError {
    StartError(cause.into())
}

/// A running member. Dropping it without [`stop`](Self::stop) loses nothing, but makes the next start slower.
#[derive(Debug)]
pub struct Member {
    site: Arc<Site>,
    api_address: SocketAddr,
    receiver_address: Option<SocketAddr>,
    cluster_address: Option<SocketAddr>,
    _stop_on_drop: DropGuard,
}

impl Member {
    /// Opens the data folder and the ports. It needs a tokio runtime.
    ///
    /// A lone member serves when this returns. One of a cluster depends on the others, so start them all
    /// and then wait for [`ready`](Self::ready).
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let tasks = Tasks::default();
        let panics = tasks.panics.clone();
        tokio::select! {
            started = panics.watch(Box::pin(Self::open(config, tasks))) => started,
            cause = panics.wait() => Err(failed(cause)),
        }
    }

    async fn open(config: Config, tasks: Tasks) -> Result<Self, StartError> {
        let Config { mut storage, data_dir, mut sinks, mut profile, .. } = config.clone();
        sinks.data_folder.clone_from(&data_dir);
        let [public, mutual] = config.transports().map_err(failed)?;
        config.check_code().map_err(failed)?;
        storage.stores = Some(sinks.databases().clone());
        // The folder comes first: a second process is told that it is in use, and not merely that a port is.
        let data = DataFolder::claim(Folder::new(Arc::new(SystemDisk), &data_dir), storage).map_err(failed)?;
        permissions::make_private(&data_dir);
        let (api, api_address) = listen("[api]", &config.api.listen).await?;
        let receiver = OptionFuture::from(config.receiver.as_ref().map(|address| listen("[receiver]", address)))
            .await
            .transpose()?;
        let (mut seat, mut cluster_address) = (None, None);
        if let Some(ClusterPort { listen: address, members }) = config.cluster.clone() {
            let (listener, address) = listen("[cluster]", &address).await?;
            if profile.address.is_empty() {
                profile.address = address.to_string();
            }
            (seat, cluster_address) = (Some(Seat { listener, transport: mutual.clone(), members }), Some(address));
        }
        let scheme = if public.is_secure() { "https" } else { "http" };
        profile.api = match profile.address.rsplit_once(':') {
            Some((host, _)) if api_address.ip().is_unspecified() => format!("{scheme}://{host}:{}", api_address.port()),
            _ => format!("{scheme}://{api_address}"),
        };
        let ready = Arc::new(OnceLock::new());
        let stop_on_drop = tasks.stop.clone().drop_guard();
        // The API answers during recovery, so that a supervisor can tell a long one from a hang.
        tasks.spawn_graceful(api::serve(api, config.api.clone(), public.clone(), ready.clone(), tasks.stop.clone()));

        let cluster = Cluster::open(data, profile, seat).await.map_err(failed)?;
        if cluster_address.is_none()
            && let Err(cause) = cluster.ready().await
        {
            cluster.close().await;
            return Err(failed(cause));
        }
        let receiver_address = receiver.map(|(listener, address)| {
            tasks.spawn(Receiver::new(cluster.shards().clone()).serve(listener, mutual.clone()));
            address
        });
        let dialler = Dialler::over(mutual.clone());
        tasks.spawn(tidegate_sender::run(cluster.shards().clone(), dialler.clone()));
        tasks.spawn(cluster.shards().clone().curate());
        let sinks = Arc::new(sinks);
        tasks.spawn_graceful(tidegate_connector::run(cluster.clone(), sinks.clone(), tasks.stop.clone()));
        let (queries, hub) = (Queries::new(config.queries), Hub::new(cluster.clone(), tasks.clone()).into());
        let uploads = Budget::new("request bodies", (config.storage.memory / 4).max(64 << 20));
        let (answers, transports) =
            (Budget::new("long answers", (config.storage.memory / 2).max(128 << 20)), [public, mutual]);
        let site = ready
            .get_or_init(|| {
                Arc::new(Site {
                    config,
                    cluster,
                    transports,
                    uploads,
                    answers,
                    dialler,
                    sinks,
                    queries,
                    hub,
                    requests: Requests::default(),
                    dropped_log_lines: OnceLock::new(),
                    tasks,
                })
            })
            .clone();
        Ok(Self { site, api_address, receiver_address, cluster_address, _stop_on_drop: stop_on_drop })
    }

    /// Waits until the member has joined its site, every shard has a leader, and eager loads are over. An error means
    /// that it never will.
    pub async fn ready(&self) -> Result<(), StartError> {
        let ready = async {
            self.site.cluster.ready().await.map_err(failed)?;
            let _ = self.site.cluster.catalogs().wait_for(|catalog| catalog.awaited_load().is_none()).await;
            Ok(())
        };
        tokio::select! {
            biased;
            cause = self.site.tasks.panics.wait() => Err(failed(cause)),
            outcome = ready => outcome,
        }
    }

    /// Ends if the member can no longer serve: its site will not have it, as when another member has its name, or one
    /// of its tasks has panicked. Stop the member then. After a panic it can be started again.
    pub async fn refusal(&self) -> StartError {
        tokio::select! {
            cause = self.site.tasks.panics.wait() => failed(cause),
            refusal = self.site.cluster.refusal() => failed(refusal),
        }
    }

    /// Has the metric `tidegate_log_lines_dropped_total` show what `count` returns, for a program whose log drops lines
    /// rather than wait for its reader. Only the first call has an effect.
    pub fn report_dropped_log_lines(&self, count: fn() -> u64) {
        self.site.dropped_log_lines.get_or_init(|| count);
    }

    /// Where the site's other members connect, if the member has a `[cluster]`.
    pub fn cluster_address(&self) -> Option<SocketAddr> {
        self.cluster_address
    }

    /// Where the HTTP API listens. It tells the port when the configuration left that to the system.
    pub fn api_address(&self) -> SocketAddr {
        self.api_address
    }

    /// The URL of the HTTP API, with `https` if it has TLS.
    pub fn api_url(&self) -> String {
        format!("http{}://{}", if self.site.config.api.certificate.is_some() { "s" } else { "" }, self.api_address)
    }

    /// A client of this member, for the embedding program's own reads, writes, transactions, locks and calls. It goes
    /// through the HTTP API, and so needs [a token](Client::with_token) or [an authority](Client::with_ca) if that does.
    /// It knows the [query caches](Client::query_cache) that the member's file names.
    pub fn client(&self) -> Result<Client, tidegate_client::Error> {
        let (url, address) = (self.api_url(), self.api_address);
        let own = match address.ip() {
            IpAddr::V4(ip) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
            ip => ip,
        };
        let client =
            Client::new(&url.replace(&address.to_string(), &SocketAddr::new(own, address.port()).to_string()))?;
        Ok(self
            .site
            .config
            .query_caches
            .iter()
            .fold(client, |client, (name, settings)| client.with_query_cache(name, settings.clone())))
    }

    /// Where other sites' senders connect, if the member has a receiver.
    pub fn receiver_address(&self) -> Option<SocketAddr> {
        self.receiver_address
    }

    /// Finishes the requests and deliveries under way, ends streams and links, hands leadership over, takes a checkpoint, and frees
    /// the data folder.
    pub async fn stop(self) {
        self.site.tasks.stop().await;
        self.site.sinks.databases().follow(&Catalog::default()).await;
        self.site.cluster.close().await;
    }
}

async fn listen(table: &str, address: &str) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = TcpListener::bind(address).await.and_then(|listener| Ok((listener.local_addr()?, listener)));
    let (address, listener) =
        bound.map_err(|cause| StartError(format!("cannot listen on {address} for {table}: {cause}").into()))?;
    Ok((listener, address))
}
