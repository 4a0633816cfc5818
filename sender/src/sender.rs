//! Runs a link for each sender on each shard that this member leads, and the envoys if it leads the catalog, so that
//! senders follow the leaders.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tidegate_cluster::{Queue, SenderDefinition, Shards};
use tidegate_event::Epoch;
use tidegate_queue::{BatchLimits, Dispatcher, QueueState};
use tidegate_wire::Hello;
use tokio_util::task::AbortOnDropHandle;

use crate::dialler::now;
use crate::envoy::Envoy;
use crate::link::{Link, Route};
use crate::pace::SMALLEST_BATCH_BYTES;
use crate::{Dialler, driver};

struct Senders {
    shards: Shards,
    dialler: Dialler,
    /// The state last logged for each sender.
    logged: Mutex<BTreeMap<String, QueueState>>,
}

/// A task goes on for as long as an equal one is wanted.
#[derive(Clone, PartialEq)]
enum Duty {
    Link(Queue, SenderDefinition),
    Envoy(Epoch, String, SenderDefinition),
}

/// Runs until it is dropped, which ends the links.
pub async fn run(shards: Shards, dialler: Dialler) {
    let (mut changes, senders) = (shards.duties(), Arc::new(Senders { shards, dialler, logged: Mutex::default() }));
    let mut running: Vec<(Duty, AbortOnDropHandle<()>)> = Vec::new();
    loop {
        let wanted = senders.duties();
        // A driver that is on its way out must not report, or move its cursor, after its successor has.
        for (_, task) in running.extract_if(.., |(duty, _)| !wanted.contains(duty)).collect::<Vec<_>>() {
            task.abort();
            let _ = task.await;
        }
        for duty in wanted {
            if !running.iter().any(|(other, _)| *other == duty) {
                running.push((duty.clone(), AbortOnDropHandle::new(tokio::spawn(senders.clone().perform(duty)))));
            }
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

impl Senders {
    fn duties(&self) -> Vec<Duty> {
        let (catalog, stewardship) = (self.shards.catalog(), self.shards.stewardship());
        let envoy = |name: &String| Some(Duty::Envoy(stewardship?, name.clone(), self.shards.sender(name).ok()?));
        let link = |queue: Queue| self.shards.sender(queue.name()).ok().map(|sender| Duty::Link(queue, sender));
        let links = self.shards.led_queues().into_iter().filter_map(link);
        links.chain(catalog.definitions().senders.keys().filter_map(envoy)).collect()
    }

    async fn perform(self: Arc<Self>, duty: Duty) {
        match duty {
            Duty::Link(queue, sender) => self.drive(queue, sender).await,
            Duty::Envoy(_, name, sender) => {
                Envoy::new(self.shards.clone(), name, sender).run(self.dialler.clone()).await
            }
        }
    }

    async fn drive(&self, queue: Queue, definition: SenderDefinition) {
        let SenderDefinition { site, mut addresses, batch_size, .. } = definition;
        // Each shard starts at another of the remote site's receivers, to spread the load over them.
        let (shard, count) = (queue.shard().number(), addresses.len());
        addresses.rotate_left(usize::from(shard) % count);
        let limits = BatchLimits { changes: batch_size, bytes: SMALLEST_BATCH_BYTES };
        let dispatcher = Dispatcher::new(queue.selection().clone(), limits, queue.cursor());
        let (from, founding) = (self.shards.site().clone(), self.shards.catalog().founding());
        let hello = Hello { from, founding, to: site, shard: Some(shard) };
        let route = Route { hello, addresses, epoch_after: queue.epoch_after(), is_paused: queue.is_paused() };
        driver::run(Link::new(route, dispatcher, fastrand::u64(..), now()), &queue, &self.dialler, |report| {
            if queue.report(report) {
                self.log(queue.name());
            }
        })
        .await;
    }

    /// Logs one line if the state of the sender, over this member's shards, has changed.
    fn log(&self, sender: &str) {
        let mut logged = self.logged.lock();
        let Some(status) = self.shards.led_queue_status().remove(sender) else { return };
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
