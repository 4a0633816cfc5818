//! Going through a shard's log from a cursor, and keeping its tally.

use std::collections::VecDeque;

use bytes::Bytes;
use tidegate_event::{Change, Context, Entry};
use tidegate_queue::{Commit, Cursor, Position};

use crate::ShardError;
use crate::catalog::Interest;
use crate::shards::Led;

pub(super) struct Walk<'a> {
    led: &'a dyn Led,
    /// Before the next record, or the rest of it.
    pub(super) cursor: Cursor,
    ahead: VecDeque<(u64, Bytes)>,
}

impl<'a> Walk<'a> {
    pub(super) fn new(led: &'a dyn Led, cursor: Cursor) -> Self {
        Self { led, cursor, ahead: VecDeque::new() }
    }

    /// The next record without the changes before the cursor; none at the head. It is outrun if that is gone.
    pub(super) async fn peek(&mut self) -> Result<Option<Commit>, ShardError> {
        if self.ahead.is_empty() {
            self.ahead = self.led.records(self.cursor.position.next_index()).await.ok_or(ShardError::Outrun)?.into();
        }
        tokio::task::consume_budget().await;
        let Some((index, payload)) = self.ahead.front() else { return Ok(None) };
        let mut commit = Commit::decode(*index, payload)?;
        commit.skip(self.read())?;
        Ok(Some(commit))
    }

    /// How many of the next record's changes lie before the cursor.
    pub(super) fn read(&self) -> u32 {
        self.cursor.position.within.unwrap_or(0)
    }

    /// Moves past the record that has been peeked at, or only until so many of its changes are read.
    pub(super) fn pass(&mut self, commit: &Commit, within: Option<u32>) {
        let mut left = within.map_or(u32::MAX, |within| within.saturating_sub(self.read()));
        for run in &commit.runs {
            self.cursor.tally.add(&run.context.source, run.count.min(left));
            left = left.saturating_sub(run.count);
        }
        (self.cursor.position, self.cursor.time) = (Position { index: commit.index, within }, commit.info.time);
        self.ahead.pop_front_if(|_| within.is_none());
    }
}

/// How many lines a change makes for a query: its event, and its error.
pub(super) fn lines(interest: &Interest, context: &Context, change: &Change<'_>) -> Result<u64, ShardError> {
    let (op, error) = interest.watch.judge(context, change, Entry::value_of(change.version.entry)?);
    Ok(u64::from(op.is_some()) + u64::from(error.is_some()))
}
