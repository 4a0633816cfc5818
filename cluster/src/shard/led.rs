//! A copy as queues and the site's upkeep use it, while it leads.

use std::sync::Arc;

use futures_util::future::{BoxFuture, FutureExt};
use tidegate_event::Time;
use tidegate_queue::{Bookmark, Commit, QueueName};

use super::{Chore, Shard, blocking, commits};
use crate::ShardError;
use crate::shards::Led;
use crate::state::{Errand, State};

impl Led for Shard {
    fn state(&self) -> &Arc<State> {
        &self.replica.state
    }

    fn wall(&self) -> Time {
        Time::now()
    }

    fn commits(&self, from: u64) -> BoxFuture<'_, Result<Option<Vec<Commit>>, ShardError>> {
        Box::pin(async move {
            self.reaches(from).await?;
            Ok(self.records(from).await.map(commits).transpose()?)
        })
    }

    fn save(&self) -> BoxFuture<'_, Result<(), ShardError>> {
        self.replica.checkpoint().boxed()
    }

    fn move_cursor(&self, queue: QueueName, bookmark: Bookmark) {
        self.leader.move_cursor(queue, bookmark);
    }

    fn run(&self, errand: Errand) -> BoxFuture<'_, Result<(), ShardError>> {
        Box::pin(async move {
            if let Errand::Bury(_, letters) = &errand {
                self.state().surroundings.room.admit(letters.iter().map(|letter| letter.run.len()).sum())?;
            }
            self.record(Chore::Errand(errand)).await
        })
    }

    fn block_on(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'_, ()> {
        blocking(work).boxed()
    }
}
