//! The running parts of a member, as the API sees them.

use std::sync::Arc;

use tidegate_cluster::Cluster;
use tidegate_connector::Sinks;
use tidegate_sender::Dialler;
use tidegate_wire::{CertificateState, Transport};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Config;
use crate::budget::Budget;
use crate::metrics::Requests;
use crate::queries::Queries;
use crate::stream::Hub;

#[derive(Debug)]
pub(crate) struct Site {
    /// What the member has started with.
    pub(crate) config: Config,
    pub(crate) cluster: Cluster,
    /// Of the API, and of links and members.
    pub(crate) transports: [Transport; 2],
    pub(crate) uploads: Arc<Budget>,
    pub(crate) answers: Arc<Budget>,
    pub(crate) dialler: Dialler,
    pub(crate) sinks: Arc<Sinks>,
    pub(crate) queries: Queries,
    pub(crate) hub: Arc<Hub>,
    pub(crate) requests: Requests,
    pub(crate) tasks: Tasks,
}

impl Site {
    pub(crate) fn certificates(&self) -> impl Iterator<Item = (&'static str, CertificateState)> {
        ["api", "site"]
            .into_iter()
            .zip(&self.transports)
            .filter_map(|(name, transport)| Some((name, transport.certificate()?)))
    }
}

/// Work that ends when the member stops.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tasks {
    pub(crate) tracker: TaskTracker,
    pub(crate) stop: CancellationToken,
}

impl Tasks {
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    /// On a thread of its own, for work that must keep up with all of the runtime's other tasks together.
    pub(crate) fn spawn_apart(&self, work: impl Future<Output = ()> + Send + 'static) {
        let (runtime, work) = (tokio::runtime::Handle::current(), self.stop.clone().run_until_cancelled_owned(work));
        self.tracker.spawn_blocking(move || runtime.block_on(work));
    }

    /// For work within a request that may take long. None if the member stops first.
    pub(crate) async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.stop.run_until_cancelled(work).await
    }

    pub(crate) async fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}
