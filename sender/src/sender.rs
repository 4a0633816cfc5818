//! One sender over all the shards.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidegate_cluster::{Cluster, Queue};
use tidegate_event::{RegionName, SiteName, Time};
use tidegate_queue::{BatchLimits, Dispatcher, QueueName, Selection};
use tidegate_wire::Hello;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::link::Link;
use crate::status::Report;
use crate::{LinkState, SenderStatus, driver};

/// Small enough for a thin link to show progress, large enough for LZ4 to find what repeats.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub struct SenderSettings {
    pub name: String,
    /// The remote site.
    pub site: SiteName,
    /// Its receivers, as `host:port`, tried in turn. Not empty.
    pub addresses: Vec<String>,
    pub regions: BTreeSet<RegionName>,
    pub batch_size: usize,
}

impl SenderSettings {
    pub fn queue_name(&self) -> QueueName {
        QueueName::Sender { name: self.name.clone(), site: self.site.clone() }
    }
}

/// A running sender.
#[derive(Debug)]
pub struct Sender {
    settings: SenderSettings,
    queues: Vec<Queue>,
    reports: Mutex<Vec<Report>>,
}

impl Sender {
    /// Starts a task on `tasks` for each shard. They end when `stop` is cancelled.
    pub fn start(
        settings: SenderSettings,
        cluster: &Cluster,
        tasks: &TaskTracker,
        stop: &CancellationToken,
    ) -> Arc<Self> {
        let selection = Selection { regions: settings.regions.clone(), except: Some(settings.site.clone()) };
        let limits = BatchLimits { changes: settings.batch_size, bytes: BATCH_BYTES };
        let queues: Vec<_> =
            cluster.shards().iter().map(|shard| shard.queue(settings.queue_name(), selection.clone())).collect();
        let links: Vec<_> = (queues.iter())
            .map(|queue| {
                let hello =
                    Hello { from: cluster.site().clone(), to: settings.site.clone(), shard: queue.shard().number() };
                let dispatcher = Dispatcher::new(selection.clone(), limits, queue.cursor());
                Link::new(hello, settings.addresses.clone(), dispatcher, fastrand::u64(..), Instant::now())
            })
            .collect();
        let sender = Arc::new(Self { settings, queues, reports: Mutex::new(links.iter().map(Link::report).collect()) });
        for (place, link) in links.into_iter().enumerate() {
            let (queue, sender) = (sender.queues[place].clone(), sender.clone());
            let driving = driver::run(link, queue, move |report| sender.note(place, report));
            tasks.spawn(stop.clone().run_until_cancelled_owned(driving));
        }
        sender
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    /// A write is counted as pending from before it is acknowledged here until it is on disk at the remote site.
    pub fn status(&self) -> SenderStatus {
        let (reports, now) = (self.reports.lock().clone(), Time::now());
        let (mut pending, mut lag) = (0, Duration::ZERO);
        for (queue, report) in self.queues.iter().zip(&reports) {
            let waiting = queue.fed().saturating_sub(report.delivered);
            pending += waiting;
            lag = lag.max(report.oldest.filter(|_| waiting > 0).map_or(Duration::ZERO, |oldest| now.since(oldest)));
        }
        let (state, problem) = worst(&reports);
        SenderStatus { site: self.settings.site.clone(), state, problem: problem.map(str::to_owned), pending, lag }
    }

    /// Takes a shard's report, and logs one line if that changes the state of the whole.
    fn note(&self, place: usize, report: Report) {
        let mut reports = self.reports.lock();
        let (before, _) = worst(&reports);
        reports[place] = report;
        match worst(&reports) {
            (state, _) if state == before => {}
            (state, Some(problem)) => tracing::warn!(sender = self.name(), problem, "the link is {}", state.as_str()),
            (state, None) => tracing::info!(sender = self.name(), "the link is {}", state.as_str()),
        }
    }
}

fn worst(reports: &[Report]) -> (LinkState, Option<&str>) {
    let worst = reports.iter().max_by_key(|report| report.state);
    worst.map_or_else(Default::default, |report| (report.state, report.problem.as_deref()))
}
