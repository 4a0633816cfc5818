//! Telling a listener's consumer of a `reset` or a `clear`, once every lane has stopped for it.

use std::time::Duration;

use tidegate_cluster::{Cluster, Operation, Survey, TurnStep};
use tidegate_event::{Epoch, Line};
use tidegate_queue::QueueName;
use tokio_util::sync::CancellationToken;

use crate::Sinks;
use crate::batch::{Batch, Origin};
use crate::courier::Courier;
use crate::sink::Carrier;

const PAUSE: Duration = Duration::from_millis(20);

/// Runs in an epoch of the catalog's shard. Returns once the turn has been told, or should be tried again.
pub(crate) async fn run(
    cluster: &Cluster,
    sinks: &Sinks,
    epoch: Epoch,
    queue: &QueueName,
    turn: u64,
    stop: &CancellationToken,
) -> Option<()> {
    let (shards, catalog) = (cluster.shards(), cluster.catalog());
    let (listener, turns) = catalog.listener(queue.name()).ok().filter(|(_, turns)| turns.number == turn)?;
    let (call, sink) = (turns.call.as_ref()?, sinks.open(&listener.sink, Carrier::of(shards, None)).ok()?);
    let steward = shards.clone();
    let courier = Courier::new(sink, move || steward.is_heeded(epoch), stop.clone());
    let step = |step| cluster.operate(Operation::Turn(queue.clone(), turn, step), false);
    let ready = async {
        // The lanes go on by what each shard has destroyed, so all must have done that.
        let is_ready = |survey: Survey| survey.has_stopped(queue, turn) && !survey.catalog().is_destroying();
        let mut pause = PAUSE;
        while !shards.survey().await.is_ok_and(is_ready) {
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(25 * PAUSE);
        }
        step(TurnStep::Begin).await.ok()
    };
    stop.run_until_cancelled(ready).await??;

    let regions = if call.reset.is_some() { vec![None] } else { call.wipes.keys().cloned().map(Some).collect() };
    let mut batch = Batch::default();
    batch.is_vital = true;
    for (place, region) in regions.into_iter().enumerate() {
        let id = format!("{:016x}-t{turn}-{place}", catalog.founding().0);
        batch.push(Origin { shard: 0, region: region.clone(), time: shards.wall() }, call.has_begun, |out| {
            let mut line = Line::begin(out, &id, if region.is_some() { "clear" } else { "reset" });
            region.iter().for_each(|region| line.text("region", region.as_str()));
            line.end();
        });
    }
    let mut reports = courier.reports.subscribe();
    let inform = async {
        while reports.changed().await.is_ok() {
            let report = reports.borrow_and_update().clone();
            shards.report_turn(queue, turn, report);
        }
    };
    tokio::select! {
        delivered = courier.deliver(batch, |_, _| std::future::ready(Ok(()))) => delivered.ok()?,
        () = inform => return None,
    }
    stop.run_until_cancelled(step(TurnStep::Tell)).await?.ok().map(drop)
}
