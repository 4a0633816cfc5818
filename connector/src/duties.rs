//! Runs the lanes that this member must drive, and the ushers, sources and stores if it leads the catalog.

use std::sync::Arc;

use tidegate_cluster::{Cluster, ListenerDefinition, LoadOrder, Queue, Shards, Source, StoreOf, store_listener};
use tidegate_event::{Epoch, RegionName};
use tidegate_queue::{QueueKind, QueueName};
use tidegate_region::StoreDefinition;
use tokio_util::sync::CancellationToken;

use crate::store::keeper;
use crate::{Sinks, kafka, lane, usher};

#[derive(Clone, PartialEq)]
enum Duty {
    Lane(Queue),
    /// In a term of the catalog's, for a turn.
    Usher(Epoch, QueueName, ListenerDefinition, u64),
    Source(Source),
    /// In a term of the catalog's.
    Store(Epoch, StoreOf, Option<LoadOrder>),
}

/// After `stop`, it gives deliveries that are under way a few seconds, stores its marks, and returns.
pub async fn run(cluster: Cluster, sinks: Arc<Sinks>, stop: CancellationToken) {
    let perform = |duty, stop| {
        let (cluster, sinks) = (cluster.clone(), sinks.clone());
        async move {
            match duty {
                Duty::Lane(queue) => lane::run(&cluster, &sinks, queue, &stop).await,
                Duty::Source(source) => kafka::drive(&source, &sinks.folder, &stop).await,
                Duty::Store(_, of, order) => stop
                    .run_until_cancelled(keeper::run(&cluster, sinks.databases(), &of, order))
                    .await
                    .unwrap_or_default(),
                Duty::Usher(epoch, queue, _, turn) => {
                    usher::run(&cluster, &sinks, epoch, &queue, turn, &stop).await.unwrap_or_default()
                }
            }
        }
    };
    let follow = async {
        let mut catalogs = cluster.catalogs();
        while catalogs.changed().await.is_ok() {
            sinks.databases().follow(&cluster.catalog()).await;
        }
    };
    tokio::join!(
        stop.run_until_cancelled(follow),
        cluster.shards().supervise(stop.clone(), || duties(cluster.shards()), perform)
    );
}

fn duties(shards: &Shards) -> Vec<(QueueName, Duty)> {
    let (catalog, stewardship) = (shards.catalog(), shards.stewardship());
    if catalog.is_isolated(shards.site()) {
        return Vec::new();
    }
    let usher = |name: &String| {
        let ((queue, _), (listener, turns)) =
            (catalog.queue(QueueKind::Listener, name).ok()?, catalog.listener(name).ok()?);
        turns.call.as_ref().filter(|_| !listener.queue.is_paused)?;
        Some((queue.clone(), Duty::Usher(stewardship?, queue, listener.clone(), turns.number)))
    };
    let lanes =
        shards.led_queues(QueueKind::Listener).into_iter().map(|queue| (queue.name().clone(), Duty::Lane(queue)));
    let sources = shards.led_sources().into_iter().map(|source| (source.name.clone(), Duty::Source(source)));
    let keep = |(region, store): (&RegionName, &Arc<StoreDefinition>)| {
        let duty = Duty::Store(
            stewardship?,
            StoreOf { region: region.clone(), store: store.clone() },
            catalog.loading(region).order,
        );
        Some((QueueName::Listener { name: store_listener(region), added: 0 }, duty))
    };
    lanes
        .chain(sources)
        .chain(catalog.definitions().stores().filter_map(keep))
        .chain(catalog.definitions().listeners.keys().filter_map(usher))
        .collect()
}
