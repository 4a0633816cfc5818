//! Driving one lane of a listener.

use std::error::Error;
use std::pin::pin;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use tidegate_cluster::{Cluster, Feed, Opening, Operation, Queue, SinkDefinition, TurnStep};
use tidegate_queue::{Call, Consumer, Dispatcher, Mark, QueueState, Report, ScanOf, if_any};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::Sinks;
use crate::batch::{Batch, Doubt, Scribe};
use crate::courier::{Courier, Stopped};
use crate::sink::Carrier;

/// A batch ends at this many bytes of changes, whatever its `batch-size`.
const BATCH_BYTES: usize = 4 << 20;
/// Marks that cannot be stored in this time only make for duplicates.
const STORING: Duration = Duration::from_secs(1);

type Fault = Box<dyn Error + Send + Sync>;

/// Why a lane has stopped delivering.
enum Ending {
    Stopped,
    /// The consumer must be told this first.
    Halted(Call),
    /// It has delivered what it had to before the turn that is called.
    Reached,
}

struct Lane<'a> {
    cluster: &'a Cluster,
    feed: &'a mut Feed,
    dispatcher: Dispatcher,
    scribe: Scribe,
    stop: &'a CancellationToken,
}

/// Runs until it is told to stop, or cannot go on.
pub(crate) async fn run(cluster: &Cluster, sinks: &Sinks, queue: Queue, stop: &CancellationToken) {
    let Some((mut feed, openings)) = stop.run_until_cancelled(queue.clone().open()).await else { return };
    if let Err(cause) = drive(cluster, sinks, &queue, &mut feed, openings, stop).await {
        stop.run_until_cancelled(feed.fail(cause)).await;
    }
}

async fn drive(
    cluster: &Cluster,
    sinks: &Sinks,
    queue: &Queue,
    feed: &mut Feed,
    mut openings: Vec<Opening>,
    stop: &CancellationToken,
) -> Result<(), Fault> {
    // A `reset` or a `clear` is told once every lane has stopped for it, and must not overtake a replayed letter.
    if stop.run_until_cancelled(queue.await_replays()).await.is_none() {
        return Ok(());
    }
    let (listener, turns) = queue.catalog().listener(queue.name().name())?;
    let sink = sinks.open(&listener.sink, Carrier::of(cluster.shards(), Some(queue)))?;
    let (held, is_paused) = (queue.clone(), listener.queue.is_paused);
    let courier = Courier::new(sink, move || held.is_heeded(), stop.clone());
    let heads: Vec<_> = openings.iter().map(|opening| opening.head.position.index).collect();
    // Before a `clear` the consumer gets what came before it. A `reset` makes that needless.
    let has_stopped = openings.iter().any(|opening| opening.mark.turn >= turns.number);
    let delivers = !is_paused && turns.call.as_ref().is_none_or(|call| call.reset.is_none() && !has_stopped);
    let doubts = openings.iter_mut().map(|opening| prepare(opening, delivers)).collect();
    let (marks, destroyed): (Vec<_>, _) = openings.into_iter().map(|opening| (opening.mark, opening.destroyed)).unzip();
    let consumer = match &listener.sink {
        SinkDefinition::Store(_, store) => Consumer::Store {
            only: store.writing.filter(|writing| !writing.takes_remote).map(|_| cluster.site().clone()),
        },
        sink => Consumer::Listener {
            takes_expiry: listener.takes_expiry,
            is_mirror: sink.is_mirror(),
            told: turns.told.clone(),
            destroyed,
        },
    };
    let dispatcher = feed.dispatcher(consumer, marks.clone(), BATCH_BYTES)?;
    let scribe = Scribe {
        lens: dispatcher.sieve().lens.clone(),
        is_filtered: listener.queue.lens.condition.is_some() || listener.queue.lens.filter.is_some(),
        snapshot: format!("{:016x}-s{}", queue.catalog().founding().0, marks[0].turn.max(turns.added)),
        doubts,
        id: String::new(),
    };
    let mut lane = Lane { cluster, feed, dispatcher, scribe, stop };
    let state = |lane: &Lane<'_>| match () {
        () if is_paused => QueueState::Paused,
        () if turns.call.is_some() || lane.dispatcher.is_catching_up() => QueueState::CatchingUp,
        () => QueueState::Connected,
    };
    let report = Report { state: state(&lane), ..Report::default() };
    if delivers && let Some(stored) = stop.run_until_cancelled(lane.feed.store(marks, &report)).await {
        stored?;
    }
    let ending = match &turns.call {
        Some(call) if has_stopped || call.reset.is_some() => Ending::Reached,
        call => lane.deliver(delivers.then_some(&courier), call.as_ref().map(|_| &heads[..])).await?,
    };
    let mut marks = lane.resting_marks();
    let is_turning = turns.call.is_some() && !matches!(ending, Ending::Stopped);
    marks.iter_mut().filter(|_| is_turning).for_each(|mark| turns.stop(mark));
    let report = Report { state: state(&lane), is_held: !matches!(ending, Ending::Stopped), ..report };
    let overdue = stop.cancelled().then(|()| tokio::time::sleep(STORING));
    tokio::select! {
        stored = lane.feed.store(marks, &report) => stored?,
        () = overdue => {}
    }
    if let (Ending::Halted(call), None) = (ending, &turns.call) {
        let calling = cluster.operate(Operation::Turn(queue.name().clone(), turns.number, TurnStep::Call(call)), false);
        stop.run_until_cancelled(calling).await.transpose()?;
    }
    stop.cancelled().await;
    Ok(())
}

/// Readies a mark for a lane that is about to begin, and says what the consumer may already have.
fn prepare(Opening { mark, head, .. }: &mut Opening, delivers: bool) -> Doubt {
    let before = mark.doubts_before.unwrap_or(head.position.index + 1);
    let doubt = Doubt { before, of_scan: mark.scan.as_ref().is_some_and(|scan| scan.has_begun) };
    mark.doubts_before = (!delivers).then_some(before);
    if let Some(scan) = mark.scan.as_mut().filter(|_| delivers) {
        scan.has_begun = true;
        if let ScanOf::Snapshot { jumps: jumps @ true, .. } = &mut scan.of {
            (*jumps, mark.cursor) = (false, head.clone());
        }
    }
    doubt
}

impl Lane<'_> {
    /// With no courier, it only keeps the shards informed. With `heads`, it ends once it has passed those records.
    async fn deliver(&mut self, courier: Option<&Courier>, heads: Option<&[u64]>) -> Result<Ending, Fault> {
        let (shards, queue, cluster) = (&self.feed.shards(), &self.feed.queue().name().clone(), self.cluster);
        let bury = move |shard: usize, letters| cluster.shards().bury(shards[shard], queue, letters);
        let lane = &self.feed.queue().clone();
        let stop = self.stop;
        let mut reports = courier.map(|courier| courier.reports.subscribe());
        let (mut batch, mut flight, mut hurries) = (Batch::default(), None, pin!(self.feed.queue().hurries().fuse()));
        loop {
            let mut due = None;
            if flight.is_none() && self.stop.is_cancelled() {
                return Ok(Ending::Stopped);
            } else if let Some(courier) = courier.filter(|_| flight.is_none()) {
                if heads.is_some_and(|heads| self.has_passed(heads)) {
                    return Ok(Ending::Reached);
                } else if self
                    .dispatcher
                    .poll_batch(Instant::now().into_std(), |item| self.scribe.write(&mut batch, item))?
                {
                    let sealed = std::mem::take(&mut batch);
                    let delivery = async move {
                        stop.run_until_cancelled(lane.await_replays()).await.ok_or(Stopped)?;
                        courier.deliver(sealed, bury).await
                    };
                    flight = Some(delivery.boxed());
                } else if let Some(call) = self.dispatcher.halt() {
                    return Ok(Ending::Halted(call.clone()));
                } else if heads.is_some_and(|heads| self.has_passed(heads)) {
                    return Ok(Ending::Reached);
                } else {
                    due = self.dispatcher.poll_timeout();
                }
            }
            let paused = || Report { state: QueueState::Paused, ..Report::default() };
            let mut report = reports.as_mut().map_or_else(paused, |reports| reports.borrow_and_update().clone());
            if report.state == QueueState::Connected && self.dispatcher.is_catching_up() {
                report.state = QueueState::CatchingUp;
            }
            self.feed.follow(&self.dispatcher, courier.is_some(), &report)?;
            let is_idle = flight.is_none();
            tokio::select! {
                biased;
                outcome = if_any(flight.as_mut()) => match outcome {
                    Ok(()) => {
                        flight = None;
                        self.dispatcher.handle_ack();
                    }
                    Err(Stopped) => return Ok(Ending::Stopped),
                },
                () = self.stop.cancelled(), if is_idle => {}
                _ = if_any(reports.as_mut().map(|reports| reports.changed())) => {}
                () = if_any(due.map(|due| tokio::time::sleep_until(due.into()))) => {}
                Some(()) = hurries.next(), if is_idle => self.dispatcher.hurry(Instant::now().into_std()),
                next = self.feed.next() => {
                    let (shard, supply) = next?;
                    self.dispatcher.handle_supply(shard, supply)?;
                }
            }
        }
    }

    fn has_passed(&self, heads: &[u64]) -> bool {
        self.dispatcher.marks().zip(heads).all(|(mark, head)| mark.cursor.position.next_index() > *head)
    }

    /// The marks of a lane that delivers no more, which can say just what is in doubt.
    fn resting_marks(&self) -> Vec<Mark> {
        let doubts = self.dispatcher.doubts().zip(&self.scribe.doubts).map(|(now, then)| now.max(then.before));
        self.dispatcher
            .marks()
            .zip(doubts)
            .map(|(mark, doubt)| Mark { doubts_before: Some(doubt), ..mark.clone() })
            .collect()
    }
}
