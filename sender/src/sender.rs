//! Runs a link for each lane that this member must drive, and the envoys if it leads the catalog.

use std::convert::Infallible;
use std::error::Error;

use futures_util::FutureExt;
use tidegate_cluster::{Feed, Opening, Queue, SenderDefinition, Shards};
use tidegate_event::Epoch;
use tidegate_queue::{Consumer, QueueKind, QueueName};
use tidegate_wire::Hello;
use tokio_util::sync::CancellationToken;

use crate::dialler::now;
use crate::envoy::Envoy;
use crate::link::{Link, Route};
use crate::pace::SMALLEST_BATCH_BYTES;
use crate::packer::Packer;
use crate::{Dialler, driver};

#[derive(Clone, PartialEq)]
enum Duty {
    Link(Box<Queue>, SenderDefinition),
    Envoy(Epoch, String, SenderDefinition),
}

/// Runs until it is dropped, which ends the links.
pub async fn run(shards: Shards, dialler: Dialler) {
    let perform = |duty, stop: CancellationToken| {
        stop.run_until_cancelled_owned(perform(shards.clone(), dialler.clone(), duty)).map(drop)
    };
    shards.supervise(CancellationToken::new(), || duties(&shards), perform).await;
}

fn duties(shards: &Shards) -> Vec<(QueueName, Duty)> {
    let (catalog, stewardship) = (shards.catalog(), shards.stewardship());
    let envoy = |name: &String| {
        let sender = shards.sender(name).ok()?;
        Some((sender.queue_name(name), Duty::Envoy(stewardship?, name.clone(), sender)))
    };
    let link = |queue: Queue| {
        let sender = shards.sender(queue.name().name()).ok()?;
        Some((queue.name().clone(), Duty::Link(queue.into(), sender)))
    };
    let links = shards.led_queues(QueueKind::Sender).into_iter().filter_map(link);
    links.chain(catalog.definitions().senders.keys().filter_map(envoy)).collect()
}

async fn perform(shards: Shards, dialler: Dialler, duty: Duty) {
    match duty {
        Duty::Link(queue, sender) => {
            let dialler = dialler.of_sender(&shards, queue.name().name(), &sender);
            let (mut feed, openings) = queue.open().await;
            let Err(cause) = drive(&shards, &dialler, &mut feed, openings, sender).await;
            feed.fail(cause).await;
        }
        Duty::Envoy(_, name, sender) => {
            let dialler = dialler.of_sender(&shards, &name, &sender);
            Envoy::new(shards, name, sender).run(dialler).await;
        }
    }
}

async fn drive(
    shards: &Shards,
    dialler: &Dialler,
    feed: &mut Feed,
    openings: Vec<Opening>,
    sender: SenderDefinition,
) -> Result<Infallible, Box<dyn Error + Send + Sync>> {
    let (SenderDefinition { site, mut addresses, sends_deltas, .. }, queue) = (sender, feed.queue());
    // Each lane starts at another of the remote site's receivers, to spread the load over them.
    let (shard, count) = (queue.shard().number(), addresses.len());
    addresses.rotate_left((usize::from(shard) + queue.lane()) % count);
    let senders = queue.catalog().definitions().senders.values();
    let remote = (site.clone(), senders.filter(|sender| sender.site == site).count() == 1);
    let hello =
        Hello { from: shards.site().clone(), founding: queue.catalog().founding(), to: site, shard: Some(shard) };
    let last_destroy = |opening: &Opening| opening.destroyed.values().map(|(_, index)| *index).max().unwrap_or(0);
    let epoch = if queue.catalog().is_destroying() { Epoch::default() } else { queue.epoch() };
    let epoch_after = (epoch, openings.iter().map(last_destroy).collect());
    let route = Route { hello, addresses, epoch_after, is_paused: queue.definition().is_paused };
    let marks = openings.into_iter().map(|opening| opening.mark).collect();
    let dispatcher = feed.dispatcher(Consumer::Site, marks, SMALLEST_BATCH_BYTES)?;
    let packer = Packer::new(
        dispatcher.sieve().lens.clone(),
        remote,
        sends_deltas,
        queue.definition().lanes.order.spans_shards(),
    );
    driver::run(Link::new(route, dispatcher, packer, fastrand::u64(..), now()), feed, shards, dialler).await
}
