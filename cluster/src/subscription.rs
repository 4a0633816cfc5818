//! The positions of durable subscriptions. A consumer reads the log as any stream does, from any member; the shards'
//! leaders keep where it has acknowledged.

mod janitor;
mod leader;
mod walk;

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tidegate_queue::{Mark, Position, QueueName};

use crate::network::unpack;
use crate::state::{Answer, Question};
use crate::{ShardError, ShardId, Shards};

/// What a shard's leader is asked about a subscription.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Inquiry {
    /// Its mark, once this version of the catalog is known and the bookmark is on disk.
    Mark(u64),
    /// Stores this turn, and this position or else the head.
    Acknowledge(u64, Option<Position>),
    Pending,
}

/// How many lines a subscription's consumer has not acknowledged.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pending {
    pub events: u64,
    /// Whether the backlog is too long to go through, so that each of its later changes has counted as one.
    pub is_estimate: bool,
    /// Whether the next connection begins with a `reset`.
    pub owes_reset: bool,
}

impl Shards {
    /// The last data record of each shard.
    pub async fn heads(&self) -> Result<BTreeMap<ShardId, u64>, ShardError> {
        Ok(self.survey().await?.heads())
    }

    /// Where a subscription stands in each shard. Once this has returned, every shard's leader knows of it as it is now.
    pub async fn subscriber(&self, queue: &QueueName) -> Result<Vec<Mark>, ShardError> {
        let version = self.catalog().version;
        let answers = self.inquire(queue, |_| Inquiry::Mark(version)).await?;
        answers.into_iter().map(|answer| unpack!(answer, Answer::Mark(mark) => *mark)).collect()
    }

    /// Returns once the positions, one for each shard, are on disk. With none, it passes all that is written.
    pub async fn acknowledge(
        &self,
        queue: &QueueName,
        turn: u64,
        positions: Option<&[Position]>,
    ) -> Result<(), ShardError> {
        self.inquire(queue, |at| Inquiry::Acknowledge(turn, positions.map(|positions| positions[at]))).await.map(drop)
    }

    pub async fn pending(&self, queue: &QueueName) -> Result<Pending, ShardError> {
        self.inquire(queue, |_| Inquiry::Pending).await?.into_iter().try_fold(Pending::default(), |sum, answer| {
            let Pending { events, is_estimate, owes_reset } = unpack!(answer, Answer::Pending(pending) => pending)?;
            let owes_reset = sum.owes_reset || owes_reset;
            Ok(Pending {
                events: if owes_reset { 0 } else { sum.events + events },
                is_estimate: sum.is_estimate || is_estimate,
                owes_reset,
            })
        })
    }

    async fn inquire(&self, queue: &QueueName, inquiry: impl Fn(usize) -> Inquiry) -> Result<Vec<Answer>, ShardError> {
        let catalog = self.serving()?;
        let asked: Vec<_> = catalog
            .shards()
            .enumerate()
            .map(|(at, shard)| self.ask(shard, Question::Subscriber(queue.clone(), inquiry(at))))
            .collect();
        try_join_all(asked).await
    }
}
