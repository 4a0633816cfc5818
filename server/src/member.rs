//! Starting and stopping a member.

use std::error::Error;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use tidegate_cluster::{Cluster, DataFolder, OpenError};
use tidegate_queue::disk::{Folder, SystemDisk};
use tidegate_sender::{Sender, SenderSettings};
use tokio::net::TcpListener;
use tokio_util::sync::DropGuard;

use crate::site::{Site, Tasks};
use crate::{Config, api};

/// Why a member did not start.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(Box<dyn Error + Send + Sync>);

impl From<OpenError> for StartError {
    fn from(error: OpenError) -> Self {
        Self(error.into())
    }
}

/// A running member. Dropping it without [`stop`](Self::stop) loses nothing, but makes the next start slower.
#[derive(Debug)]
pub struct Member {
    site: Arc<Site>,
    api_address: SocketAddr,
    receiver_address: Option<SocketAddr>,
    _stop_on_drop: DropGuard,
}

impl Member {
    /// Opens the data folder and the ports, and returns once the member is ready. It needs a tokio runtime.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        // The folder comes first: a second process is told that it is in use, and not merely that a port is.
        let data = DataFolder::claim(Folder::new(Arc::new(SystemDisk), config.data_dir), config.storage)?;
        let (api, api_address) = listen("[api]", &config.api).await?;
        let receiver = match &config.receiver {
            Some(address) => Some(listen("[receiver]", address).await?),
            None => None,
        };
        let (tasks, ready) = (Tasks::default(), Arc::new(OnceLock::new()));
        let stop_on_drop = tasks.stop.clone().drop_guard();
        // The API answers during recovery, so that a supervisor can tell a long one from a hang.
        tasks.tracker.spawn(api::serve(api, ready.clone(), tasks.stop.clone()));

        let cluster = Cluster::open(data, config.senders.iter().map(SenderSettings::queue_name).collect()).await?;
        let receiver_address = receiver.map(|(listener, address)| {
            tasks.spawn(tidegate_receiver::serve(listener, cluster.clone(), config.regions.clone()));
            address
        });
        let start = |settings| Sender::start(settings, &cluster, &tasks.tracker, &tasks.stop);
        let senders = config.senders.into_iter().map(start).collect();
        let site = ready.get_or_init(|| Arc::new(Site { cluster, regions: config.regions, senders, tasks })).clone();
        Ok(Self { site, api_address, receiver_address, _stop_on_drop: stop_on_drop })
    }

    /// Where the HTTP API listens. It tells the port when the configuration left that to the system.
    pub fn api_address(&self) -> SocketAddr {
        self.api_address
    }

    /// Where other sites' senders connect, if the member has a receiver.
    pub fn receiver_address(&self) -> Option<SocketAddr> {
        self.receiver_address
    }

    /// Finishes the requests under way, ends streams and links, takes a checkpoint, and frees the data folder.
    pub async fn stop(self) {
        self.site.tasks.stop().await;
        self.site.cluster.close().await;
    }
}

async fn listen(table: &str, address: &str) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = TcpListener::bind(address).await.and_then(|listener| Ok((listener.local_addr()?, listener)));
    let (address, listener) =
        bound.map_err(|cause| StartError(format!("cannot listen on {address} for {table}: {cause}").into()))?;
    Ok((listener, address))
}
