//! The state of a region's store.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tidegate_cluster::{Board, LoadOrder, LoadProgress, QueueStatus, store_listener};
use tidegate_event::RegionName;
use tidegate_queue::{QueueKind, QueueName};
use tidegate_region::StoreDefinition;

use super::viewer::Viewer;
use crate::config::{settings, store};

pub(crate) fn of_store(
    viewer: &Viewer<'_>,
    region: &RegionName,
    definition: &StoreDefinition,
    board: &Board,
    queues: &BTreeMap<QueueName, QueueStatus>,
) -> Value {
    let catalog = viewer.catalog;
    let screen = |cause: &String| viewer.of_region(region, cause);
    let (notice, loading) = (board.stores.get(region).cloned().unwrap_or_default(), catalog.loading(region));
    let listener = catalog.queue_name(QueueKind::Listener, &store_listener(region)).ok();
    let queue = listener.as_ref().and_then(|listener| queues.get(listener));
    let of_load = |order: LoadOrder, progress: &LoadProgress| {
        let mut fields = of_progress(progress);
        fields["failure"] = progress.failure.as_ref().map(screen).into();
        (fields["id"], fields["initial"]) = (format!("{:016x}", order.id).into(), order.is_initial.into());
        fields
    };
    json!({
        "mode": store::manner(definition),
        "place": settings::place_of(region, definition),
        "listener": listener.as_ref().map(QueueName::name),
        "pending": queue.map_or(Some(0), |queue| queue.pending),
        "dead_letters": queue.map_or(0, |queue| queue.letters.kept),
        "problem": notice.problem.as_ref().or(queue.and_then(|queue| queue.problem.as_ref())).map(screen),
        "loading": loading.order.map(|order| of_load(order, &notice.progress)),
        "last_load": loading.last.map(|(order, progress)| of_load(order, &progress)),
    })
}

pub(crate) fn of_progress(LoadProgress { keys, loaded, failed, failure }: &LoadProgress) -> Value {
    json!({ "keys": keys, "loaded": loaded, "failed": failed, "failure": failure })
}

/// Those that no listener shows.
pub(super) fn problems(viewer: &Viewer<'_>, board: &Board) -> impl Iterator<Item = String> {
    viewer.catalog.definitions().stores().filter_map(|(region, _)| {
        let cause = viewer.of_region(region, board.stores.get(region)?.problem.as_ref()?);
        Some(format!("the store of region {region} cannot be used: {cause}"))
    })
}
