//! The running parts of a member, as the API sees them.

use std::sync::{Arc, OnceLock};

use tidegate_cluster::Cluster;
use tidegate_connector::Sinks;
use tidegate_sender::Dialler;
use tidegate_task::PanicMonitor;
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
    /// Reads the count of log lines that the program has dropped, if it keeps one.
    pub(crate) dropped_log_lines: OnceLock<fn() -> u64>,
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
    tracker: TaskTracker,
    pub(crate) stop: CancellationToken,
    pub(crate) panics: PanicMonitor,
}

impl Tasks {
    /// For work that the member cannot do without. Its panic fails the member.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_graceful(self.stop.clone().run_until_cancelled_owned(work));
    }

    /// As [`spawn`](Self::spawn), for work that watches `stop` itself, and is waited for.
    pub(crate) fn spawn_graceful(&self, work: impl Future<Output: Send> + Send + 'static) {
        self.tracker.spawn(self.panics.watch(work));
    }

    /// For work that serves one request. Its panic fails only that request.
    pub(crate) fn spawn_for_request(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    /// On a thread of its own, for work that must keep up with all of the runtime's other tasks together.
    pub(crate) fn spawn_apart(&self, work: impl Future<Output = ()> + Send + 'static) {
        let runtime = tokio::runtime::Handle::current();
        let work = self.panics.watch(self.stop.clone().run_until_cancelled_owned(work));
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
