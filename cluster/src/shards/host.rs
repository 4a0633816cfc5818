//! What [`Shards`](super::Shards) and queues need of whatever keeps the logs.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tidegate_event::{Epoch, Time};
use tidegate_region::Verdict;
use tokio::sync::oneshot;

use crate::state::{Answer, Errand, Question, Routed, State, Statement, Surroundings, Ticket};
use crate::{Definitions, ShardError, ShardId};

/// How long another member is kept waiting for a record that has not been written.
const LONG_POLL: Duration = Duration::from_secs(5);

/// A member.
pub(crate) trait Host: Debug + Send + Sync {
    fn surroundings(&self) -> &Surroundings;

    /// What its own file says.
    fn own_definitions(&self) -> &Definitions;

    /// An error while it may not serve data.
    fn admitted(&self) -> Result<(), ShardError>;

    fn wall(&self) -> Time;

    fn led(&self) -> Vec<(Epoch, Arc<dyn Led>)>;

    /// The copies that it has and does not lead.
    fn followed(&self) -> Vec<Arc<State>> {
        Vec::new()
    }

    /// Has the shard's leader decide writes.
    fn write(self: Arc<Self>, shard: ShardId, writes: Routed) -> BoxFuture<'static, Result<Verdict, ShardError>>;

    /// Has the shard's leader answer.
    fn ask(self: Arc<Self>, shard: ShardId, question: Question) -> BoxFuture<'static, Result<Answer, ShardError>>;
}

/// A copy that leads its shard.
pub(crate) trait Led: Debug + Send + Sync {
    fn state(&self) -> &Arc<State>;

    fn wall(&self) -> Time;

    /// Whether a majority has lately answered it. One that is cut off learns only later that it has a successor.
    fn is_heeded(&self) -> bool {
        true
    }

    /// Waits until a data record at or after `index` is applied.
    fn reaches(&self, index: u64) -> BoxFuture<'_, Result<(), ShardError>>;
    /// The first data records from `from` on, if there are any yet; none if they are gone.
    fn records(&self, from: u64) -> BoxFuture<'_, Option<Vec<(u64, Bytes)>>>;

    /// Returns once a checkpoint covers all that was applied before the call.
    fn save(&self) -> BoxFuture<'_, Result<(), ShardError>>;

    /// Has the bookmarks that have moved stored soon. Until they are, a crash repeats what they have passed.
    fn note_move(&self);

    /// Returns once the errand's record is committed and applied.
    fn run(&self, errand: Errand) -> BoxFuture<'_, Result<(), ShardError>>;

    /// Runs work that may wait for the disk.
    fn block_on(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'_, ()>;
}

impl dyn Led {
    pub(crate) async fn offload<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let (result, outcome) = oneshot::channel();
        self.block_on(Box::new(move || drop(result.send(work())))).await;
        outcome.await.expect("the work has run to its end")
    }

    pub(crate) fn hear(&self, epoch: Epoch, ticket: &Ticket, statement: Statement) -> Result<(), ShardError> {
        if self.state().hear(epoch, self.wall(), ticket, statement)? {
            self.note_move();
        }
        Ok(())
    }

    pub(crate) async fn answer(&self, epoch: Epoch, question: Question) -> Result<Answer, ShardError> {
        let (state, now) = (self.state().clone(), self.wall());
        if state.must_save_for(&question) {
            self.save().await?;
        }
        match question {
            Question::Errand(errand) => self.run(errand).await.map(|()| Answer::Done),
            Question::Queues => Ok(Answer::Queues(state.queue_status(epoch, self.wall()))),
            Question::Source(source) => Ok(Answer::Source(self.wall(), state.source_report(epoch, &source))),
            Question::Open(ticket) => {
                if !state.ledger().bookmarks.contains_key(&ticket.queue) {
                    self.run(Errand::Store(epoch)).await?;
                }
                let opening = state.open_lane(epoch, &ticket)?;
                self.note_move();
                Ok(Answer::Opening(opening.into()))
            }
            Question::Report(ticket, statement, is_urgent) => {
                self.hear(epoch, &ticket, *statement)?;
                if is_urgent { self.run(Errand::Store(epoch)).await } else { Ok(()) }.map(|()| Answer::Done)
            }
            Question::Subscriber(queue, inquiry) => self.inquire(epoch, &queue, inquiry).await,
            Question::KeyState(region, key) => self.key_state(region, key).await.map(Answer::KeyState),
            Question::LetterTimes(queue, ids) => self.letter_times(queue, ids).await.map(Answer::LetterTimes),
            Question::Hold(id, step) => state.hold(id, step).await.map(|()| Answer::Done),
            Question::Supply(need) => self.supply(need, Some(LONG_POLL)).await.map(Answer::Supply),
            question if question.is_quick() => state.answer(epoch, now, question),
            question => self.offload(move || state.answer(epoch, now, question)).await,
        }
    }
}
