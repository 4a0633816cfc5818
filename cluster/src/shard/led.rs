//! A copy as queues and the site's upkeep use it, while it leads.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use tidegate_event::Time;

use super::{Chore, Leadership, Shard, blocking};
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

    fn is_heeded(&self) -> bool {
        self.leadership() == Leadership::Leading
    }

    fn reaches(&self, index: u64) -> BoxFuture<'_, Result<(), ShardError>> {
        Shard::reaches(self, index).boxed()
    }

    fn records(&self, from: u64) -> BoxFuture<'_, Option<Vec<(u64, Bytes)>>> {
        Shard::records(self, from).boxed()
    }

    fn save(&self) -> BoxFuture<'_, Result<(), ShardError>> {
        self.replica.checkpoint().boxed()
    }

    fn note_move(&self) {
        self.leader.note_move();
    }

    fn run(&self, errand: Errand) -> BoxFuture<'_, Result<(), ShardError>> {
        Box::pin(async move {
            if let Errand::Bury(_, letters) = &errand {
                self.state().surroundings.room.admit(letters.iter().map(|letter| letter.body.len()).sum())?;
            }
            self.record(Chore::Errand(errand)).await
        })
    }

    fn block_on(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'_, ()> {
        blocking(work).boxed()
    }
}
