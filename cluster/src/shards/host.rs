//! What [`Shards`](super::Shards) and queues need of whatever keeps the logs.

use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tidegate_event::{Epoch, Time};
use tidegate_queue::{Bookmark, Commit, QueueName};
use tidegate_region::Verdict;
use tokio::sync::oneshot;

use crate::state::{Answer, Errand, Question, State, Surroundings};
use crate::{Definitions, ShardError, ShardId};

/// A member.
pub(crate) trait Host: Debug + Send + Sync {
    fn surroundings(&self) -> &Surroundings;

    /// What its own file says.
    fn own_definitions(&self) -> &Definitions;

    /// An error while it may not serve data.
    fn admitted(&self) -> Result<(), ShardError>;

    fn wall(&self) -> Time;

    fn led(&self) -> Vec<(Epoch, Arc<dyn Led>)>;

    /// Has the shard's leader decide runs of writes, which were routed by this version of the catalog.
    fn write(
        self: Arc<Self>,
        shard: ShardId,
        version: u64,
        runs: Bytes,
    ) -> BoxFuture<'static, Result<Verdict, ShardError>>;

    /// Has the shard's leader answer.
    fn ask(self: Arc<Self>, shard: ShardId, question: Question) -> BoxFuture<'static, Result<Answer, ShardError>>;
}

/// A copy that leads its shard.
pub(crate) trait Led: Debug + Send + Sync {
    fn state(&self) -> &Arc<State>;

    fn wall(&self) -> Time;

    /// The first data records from `from` on, as soon as there are any; none if they are gone.
    fn commits(&self, from: u64) -> BoxFuture<'_, Result<Option<Vec<Commit>>, ShardError>>;

    /// Returns once a checkpoint covers all that was applied before the call.
    fn save(&self) -> BoxFuture<'_, Result<(), ShardError>>;

    fn move_cursor(&self, queue: QueueName, bookmark: Bookmark);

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

    pub(crate) async fn answer(&self, epoch: Epoch, question: Question) -> Result<Answer, ShardError> {
        let state = self.state().clone();
        if state.must_save_for(&question) {
            self.save().await?;
        }
        match question {
            Question::Errand(errand) => self.run(errand).await.map(|()| Answer::Done),
            question if question.is_quick() => state.answer(epoch, question),
            question => self.offload(move || state.answer(epoch, question)).await,
        }
    }
}
