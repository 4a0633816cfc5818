//! Queues as their drivers see them: the lanes that a member must drive, and what feeds each.

mod feed;
mod status;
mod supervisor;
mod supply;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use tidegate_event::Epoch;
use tidegate_query::{Lens, LensDefinition};
use tidegate_queue::{Letter, Mode, QueueDefinition, QueueKind, QueueName, Report};
use tokio::sync::broadcast::error::RecvError;

pub use self::feed::Feed;
pub use self::status::QueueStatus;
use crate::network::unpack;
use crate::shards::Led;
use crate::state::{Answer, Claim, Errand, Question};
use crate::{Catalog, Latch, RowChange, ShardError, ShardId, Shards};

/// One lane of a queue, which this member must drive: on one shard that it leads or, if the queue is serial and it
/// leads the catalog, on all.
#[derive(Clone, Debug)]
pub struct Queue {
    shards: Shards,
    catalog: Arc<Catalog>,
    /// The shard that this member leads, and its term.
    led: Arc<dyn Led>,
    epoch: Epoch,
    name: QueueName,
    definition: QueueDefinition,
    lane: usize,
}

/// Whoever drives one of two equal lanes can go on with the other.
impl PartialEq for Queue {
    fn eq(&self, other: &Self) -> bool {
        (self.epoch, self.lane, &self.name) == (other.epoch, other.lane, &other.name)
            && self.catalog.agrees_on(&other.catalog, &self.name)
    }
}

impl Queue {
    pub fn name(&self) -> &QueueName {
        &self.name
    }

    pub fn definition(&self) -> &QueueDefinition {
        &self.definition
    }

    pub fn lane(&self) -> usize {
        self.lane
    }

    /// The catalog that it is defined by.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The shard whose leader drives it.
    pub fn shard(&self) -> ShardId {
        self.led.state().id
    }

    /// Ends if that shard changes hands, or a region is destroyed.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Whether no other member can be driving it, as far as a majority's last answers tell.
    pub fn is_heeded(&self) -> bool {
        self.shards.is_heeded(self.epoch)
    }

    /// Whether its shard is still in its term, as a majority tells during the call.
    pub async fn is_confirmed(&self) -> bool {
        matches!(self.shards.ask(self.shard(), Question::Epoch).await, Ok(Answer::Epoch(epoch)) if epoch == self.epoch)
    }

    /// Keeps writes through from these keys of its shard.
    pub async fn latch(&self, changes: &[RowChange<'_>]) -> Latch {
        let state = self.led.state();
        state
            .latches
            .take(
                changes
                    .iter()
                    .map(|change| Claim::key(state.kinship(change.key), &change.of.region, change.key))
                    .collect(),
            )
            .await
    }

    /// Returns once the replays of dead letters that are sending now have done so. What the lane has read until now
    /// may be later than their letters. A replay that begins afterwards finds those changes for itself.
    pub async fn await_replays(&self) {
        let latches = &self.led.state().latches;
        let claim = Claim::listener(self.name.name());
        if latches.is_claimed(claim) {
            latches.take(vec![claim]).await;
        }
    }

    /// Gives something whenever the lane is to deliver what waits.
    pub fn hurries(&self) -> impl Stream<Item = ()> + use<> {
        let (name, hurries) = (self.name.clone(), self.shards.host.surroundings().hurries.subscribe());
        stream::unfold((name, hurries), async |(name, mut hurries)| {
            loop {
                match hurries.recv().await {
                    Ok(other) if other != name => {}
                    Ok(_) | Err(RecvError::Lagged(_)) => return Some(((), (name, hurries))),
                    Err(RecvError::Closed) => return None,
                }
            }
        })
    }

    /// The shards that it reads, in the order of the dispatcher's.
    fn sources(&self) -> Vec<ShardId> {
        self.local().map_or_else(|| self.catalog.shards().collect(), |_| vec![self.shard()])
    }

    /// A parallel lane's shard, which is asked directly.
    fn local(&self) -> Option<&Arc<dyn Led>> {
        (self.definition.mode == Mode::Parallel).then_some(&self.led)
    }

    async fn ask(&self, shard: ShardId, question: Question) -> Result<Answer, ShardError> {
        match self.local() {
            Some(led) => led.answer(self.epoch, question).await,
            None => self.shards.ask(shard, question).await,
        }
    }
}

impl Shards {
    /// The lanes of one kind of queue that it is for this member to drive.
    pub fn led_queues(&self, kind: QueueKind) -> Vec<Queue> {
        let (catalog, leads, mut lanes) = (self.catalog(), self.host.led(), Vec::new());
        for (name, definition) in catalog.queues().filter(|(name, _)| name.kind() == kind) {
            let drives = |led: &dyn Led| definition.mode == Mode::Parallel || led.state().id == ShardId::CATALOG;
            for (epoch, led) in leads.iter().filter(|(_, led)| drives(&**led)) {
                lanes.extend((0..definition.lanes.count).map(|lane| Queue {
                    shards: self.clone(),
                    catalog: catalog.clone(),
                    led: led.clone(),
                    epoch: *epoch,
                    name: name.clone(),
                    definition: definition.clone(),
                    lane,
                }));
            }
        }
        lanes
    }

    /// Makes a lens ready to use. The error says why this member cannot.
    pub fn lens(&self, definition: &LensDefinition) -> Result<Lens, String> {
        Lens::new(definition, &self.host.surroundings().hooks)
    }

    /// Returns once the dead letters are on disk.
    pub async fn bury(&self, shard: ShardId, queue: &QueueName, letters: Vec<Letter>) -> Result<(), ShardError> {
        self.run(shard, Errand::Bury(queue.clone(), letters)).await
    }

    /// Says how a listener's consumer is doing while it is being told of a turn, if this member leads the catalog.
    pub fn report_turn(&self, queue: &QueueName, turn: u64, report: Report) {
        for (_, led) in self.host.led().iter().filter(|(_, led)| led.state().id == ShardId::CATALOG) {
            led.state().turn_reports.lock().insert(queue.name().into(), (turn, report.clone()));
        }
    }

    /// Takes from a sender's bandwidth what lasts for `cost`, and says how long to wait before using it.
    pub async fn draw(&self, sender: &str, cost: Duration) -> Result<Duration, ShardError> {
        unpack!(self.ask(ShardId::CATALOG, Question::Draw(sender.into(), cost)).await?, Answer::Wait(wait) => wait)
    }
}
