//! How a shard's leader answers for a subscription.

use std::time::{Duration, Instant};

use tidegate_event::codec::Item as _;
use tidegate_event::{Change, Epoch};
use tidegate_queue::{Cursor, Mark, Position, QueueName};

use super::Inquiry;
use super::walk::{self, Walk};
use crate::shards::Led;
use crate::state::{Answer, Errand};
use crate::{Pending, ShardError, ShardId, Stint};

/// How long the log is gone through for an exact count.
const COUNTING: Duration = Duration::from_secs(1);

impl dyn Led {
    pub(crate) async fn inquire(
        &self,
        epoch: Epoch,
        queue: &QueueName,
        inquiry: Inquiry,
    ) -> Result<Answer, ShardError> {
        let state = self.state();
        if let Inquiry::Mark(version) = inquiry {
            let _ = state.surroundings.catalogs.subscribe().wait_for(|catalog| catalog.version >= version).await;
        }
        if state.subscriber(epoch, queue).is_none() {
            self.run(Errand::Store(epoch)).await?;
        }
        let gone = || ShardError::Unknown(format!("the site has no {queue}"));
        let mark = state.subscriber(epoch, queue).ok_or_else(gone)?;
        match inquiry {
            Inquiry::Mark(_) => Ok(Answer::Mark(mark.into())),
            Inquiry::Pending => self.count(queue, mark).await.map(Answer::Pending),
            Inquiry::Acknowledge(turn, position) => {
                let head = state.ledger().head.clone();
                let cursor = match position {
                    None => head,
                    Some(position) if position.rank() <= mark.cursor.position.rank() => mark.cursor,
                    Some(position) => self.locate(epoch, queue, mark, head, position).await?,
                };
                state.advance(epoch, queue, turn, &cursor)?;
                self.run(Errand::Store(epoch)).await.map(|()| Answer::Done)
            }
        }
    }

    /// The cursor at a position. Its tally is counted on from the mark's or, where that is further or no longer in
    /// the log, back from the head's.
    async fn locate(
        &self,
        epoch: Epoch,
        queue: &QueueName,
        mark: Mark,
        head: Cursor,
        position: Position,
    ) -> Result<Cursor, ShardError> {
        let is_near = position.index - mark.cursor.position.index <= head.position.index.saturating_sub(position.index);
        let mut walk = Walk::new(self, mark.cursor);
        while is_near
            && let Ok(Some(commit)) = walk.peek().await
            && commit.index <= position.index
        {
            walk.pass(&commit, position.within.filter(|_| commit.index == position.index));
            if commit.index == position.index {
                return Ok(walk.cursor);
            }
            // So that a request which runs out of time has not worked in vain.
            self.state().advance(epoch, queue, mark.turn, &walk.cursor)?;
        }
        let (mut later, mut time) = (Walk::new(self, Cursor { position, ..Cursor::default() }), None);
        while later.cursor.position.rank() < head.position.rank() {
            // The next connection gets a `reset` if this is gone too, whatever the tally.
            let Ok(Some(commit)) = later.peek().await else { break };
            time.get_or_insert(commit.info.time);
            later.pass(&commit, None);
        }
        Ok(Cursor { position, time: time.unwrap_or(head.time), tally: head.tally.before(&later.cursor.tally) })
    }

    async fn count(&self, queue: &QueueName, mark: Mark) -> Result<Pending, ShardError> {
        let (state, reset) = (self.state(), Pending { owes_reset: true, ..Pending::default() });
        let (catalog, head) = (state.surroundings.catalog(), state.ledger().head.clone());
        let (subscription, (_, definition)) =
            (catalog.subscription(queue.name())?, catalog.queue(queue.kind(), queue.name())?);
        if mark.turn < subscription.turn {
            return Ok(reset);
        }
        let (interests, mut walk, mut events) = (subscription.interests()?, Walk::new(self, mark.cursor), 0);
        let (began, mut stint) = (Instant::now(), Stint::default());
        while began.elapsed() < COUNTING && walk.cursor.position.rank() < head.position.rank() {
            let commit = match walk.peek().await {
                Err(ShardError::Outrun) => return Ok(reset),
                commit => commit?.ok_or(ShardError::Overtaken)?,
            };
            // Every shard has a record of a destroyed region, and they make one line.
            let wiped = commit.wiped().filter(|_| commit.info.cleared.is_some() || state.id == ShardId::CATALOG);
            events += u64::from(wiped.is_some_and(|region| definition.regions.contains(region)));
            for run in &commit.runs {
                for interest in interests
                    .iter()
                    .filter(|interest| interest.applies(&run.context.source.region, state.id, commit.index))
                {
                    let mut rest = &run.body[..];
                    for _ in 0..run.count {
                        events += walk::lines(interest, &run.context, &Change::take(&mut rest)?)?;
                        stint.step().await;
                    }
                }
            }
            walk.pass(&commit, None);
        }
        let selection = queue.selection(definition);
        let rest = head.tally.selected(&selection).saturating_sub(walk.cursor.tally.selected(&selection));
        Ok(Pending { events: events + rest, is_estimate: rest > 0, owes_reset: false })
    }
}
