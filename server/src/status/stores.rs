//! The state of a region's store.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tidegate_cluster::{Board, Catalog, LoadOrder, LoadProgress, QueueStatus, store_listener};
use tidegate_event::RegionName;
use tidegate_queue::{QueueKind, QueueName};
use tidegate_region::StoreDefinition;

use crate::config::{settings, store};

pub(crate) fn of_store(
    catalog: &Catalog,
    region: &RegionName,
    definition: &StoreDefinition,
    board: &Board,
    queues: &BTreeMap<QueueName, QueueStatus>,
) -> Value {
    let (notice, loading) = (board.stores.get(region).cloned().unwrap_or_default(), catalog.loading(region));
    let listener = catalog.queue_name(QueueKind::Listener, &store_listener(region)).ok();
    let queue = listener.as_ref().and_then(|listener| queues.get(listener));
    let of_load = |order: LoadOrder, progress: &LoadProgress| {
        let mut fields = of_progress(progress);
        (fields["id"], fields["initial"]) = (format!("{:016x}", order.id).into(), order.is_initial.into());
        fields
    };
    json!({
        "mode": store::manner(definition),
        "place": settings::place_of(region, definition),
        "listener": listener.as_ref().map(QueueName::name),
        "pending": queue.map_or(Some(0), |queue| queue.pending),
        "dead_letters": queue.map_or(0, |queue| queue.letters.kept),
        "problem": notice.problem.as_ref().or(queue.and_then(|queue| queue.problem.as_ref())),
        "loading": loading.order.map(|order| of_load(order, &notice.progress)),
        "last_load": loading.last.map(|(order, progress)| of_load(order, &progress)),
    })
}

pub(crate) fn of_progress(LoadProgress { keys, loaded, failed, failure }: &LoadProgress) -> Value {
    json!({ "keys": keys, "loaded": loaded, "failed": failed, "failure": failure })
}

/// Those that no listener shows.
pub(super) fn problems<'a>(catalog: &'a Catalog, board: &'a Board) -> impl Iterator<Item = String> {
    catalog.definitions().stores().filter_map(|(region, _)| {
        Some(format!("the store of region {region} cannot be used: {}", board.stores.get(region)?.problem.as_ref()?))
    })
}
