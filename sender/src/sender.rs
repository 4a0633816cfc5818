//! Runs a link for each sender on each shard that this member leads, so that senders follow the leaders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tidegate_cluster::{Cluster, Queue, SenderDefinition};
use tidegate_queue::{BatchLimits, Dispatcher, QueueState};
use tidegate_wire::Hello;
use tokio_util::task::AbortOnDropHandle;

use crate::driver;
use crate::link::Link;

/// Small enough for a thin link to show progress, large enough for LZ4 to find what repeats.
const BATCH_BYTES: usize = 256 << 10;

struct Senders {
    cluster: Cluster,
    /// The state last logged for each sender.
    logged: Mutex<BTreeMap<String, QueueState>>,
}

/// Runs until it is dropped, which ends the links.
pub async fn run(cluster: Cluster) {
    let (mut duties, senders) = (cluster.duties(), Arc::new(Senders { cluster, logged: Mutex::default() }));
    let mut links: Vec<((Queue, SenderDefinition), AbortOnDropHandle<()>)> = Vec::new();
    loop {
        let queues = senders.cluster.led_queues().into_iter();
        let wanted: Vec<_> =
            queues.filter_map(|queue| senders.definition(queue.name()).map(|sender| (queue, sender))).collect();
        links.retain(|(duty, _)| wanted.contains(duty));
        for duty in wanted {
            if !links.iter().any(|(running, _)| *running == duty) {
                let link = senders.clone().drive(duty.0.clone(), duty.1.clone());
                links.push((duty, AbortOnDropHandle::new(tokio::spawn(link))));
            }
        }
        if duties.changed().await.is_err() {
            return;
        }
    }
}

impl Senders {
    /// The catalog's definition, with the addresses of this member's own file if that has the sender.
    fn definition(&self, name: &str) -> Option<SenderDefinition> {
        let mut definition = self.cluster.catalog().definitions().senders.get(name)?.clone();
        if let Some(own) =
            self.cluster.profile().definitions.senders.get(name).filter(|own| own.site == definition.site)
        {
            definition.addresses.clone_from(&own.addresses);
        }
        Some(definition)
    }

    async fn drive(self: Arc<Self>, queue: Queue, definition: SenderDefinition) {
        let SenderDefinition { site, mut addresses, batch_size, .. } = definition;
        // Each shard starts at another of the remote site's receivers, to spread the load over them.
        let (shard, count) = (queue.shard().number(), addresses.len());
        addresses.rotate_left(usize::from(shard) % count);
        let limits = BatchLimits { changes: batch_size, bytes: BATCH_BYTES };
        let dispatcher = Dispatcher::new(queue.selection().clone(), limits, queue.cursor());
        let hello = Hello { from: self.cluster.site().clone(), to: site, shard };
        let link = Link::new(hello, addresses, dispatcher, fastrand::u64(..), Instant::now());
        driver::run(link, &queue, |report| {
            if queue.report(report) {
                self.log(queue.name());
            }
        })
        .await;
    }

    /// Logs one line if the state of the sender, over this member's shards, has changed.
    fn log(&self, sender: &str) {
        let mut logged = self.logged.lock();
        let Some(status) = self.cluster.led_queue_status().remove(sender) else { return };
        if status.state != QueueState::Connecting
            && logged.insert(sender.to_owned(), status.state) != Some(status.state)
        {
            match status.problem {
                Some(problem) => tracing::warn!(sender, problem, "the link is {}", status.state.as_str()),
                None => tracing::info!(sender, "the link is {}", status.state.as_str()),
            }
        }
    }
}
