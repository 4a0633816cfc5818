//! The state of queues, for operators.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tidegate_event::Time;
use tidegate_queue::{LetterCounts, QueueKind, QueueName, QueueState};

use crate::network::unpack;
use crate::state::{Answer, Question};
use crate::{ShardError, Shards};

/// The state of a queue, on one shard or on several.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueStatus {
    pub state: QueueState,
    /// Why the state is not connected, or what else is wrong.
    pub problem: Option<String>,
    /// Changes that are not acknowledged. None if some shard cannot be asked.
    pub pending: Option<u64>,
    /// The age of the oldest of them.
    pub lag: Duration,
    /// Changes that the consumer has taken.
    pub delivered: u64,
    /// Updates that were left out for a later one.
    pub conflated: u64,
    /// Attempts at delivery that have failed, since its drivers began.
    pub failures: u64,
    pub letters: LetterCounts,
    /// Offsets of a source's topic that were removed before it read them.
    pub lost: u64,
    /// When a source has last found a gap in its topic.
    pub last_gap: Option<Time>,
}

impl QueueStatus {
    /// Of a queue on no shards.
    pub(crate) fn idle() -> Self {
        let (problem, lag, delivered, conflated, failures, letters) = Default::default();
        Self {
            state: QueueState::Connected,
            problem,
            pending: Some(0),
            lag,
            delivered,
            conflated,
            failures,
            letters,
            lost: 0,
            last_gap: None,
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.pending = self.pending.zip(other.pending).map(|(ours, theirs)| ours + theirs);
        self.lag = self.lag.max(other.lag);
        self.delivered += other.delivered;
        self.conflated += other.conflated;
        self.failures += other.failures;
        self.lost += other.lost;
        self.last_gap = self.last_gap.max(other.last_gap);
        self.letters.add(other.letters);
        if (other.state, other.problem.is_some()) > (self.state, self.problem.is_some()) {
            (self.state, self.problem) = (other.state, other.problem);
        }
    }
}

impl Shards {
    /// Each queue over the whole site, as its shards' leaders tell it during the call.
    pub async fn queue_status(&self) -> BTreeMap<QueueName, QueueStatus> {
        let catalog = self.catalog();
        let ask = async |shard| {
            let answer = self.ask(shard, Question::Queues).await;
            answer.and_then(|answer| unpack!(answer, Answer::Queues(queues) => queues)).unwrap_or_else(|cause| {
                let (state, problem) = (QueueState::Stopped, Some(cause.to_string()));
                let unknown = QueueStatus { state, problem, pending: None, ..QueueStatus::idle() };
                catalog.queue_names().map(|name| (name, unknown.clone())).collect()
            })
        };
        let shards = catalog.shards().filter(|_| catalog.queue_names().next().is_some());
        self.sum(join_all(shards.map(ask)).await.into_iter().flatten())
    }

    /// Each queue over the shards that this member leads. The members' figures add up to the site's.
    pub fn led_queue_status(&self) -> BTreeMap<QueueName, QueueStatus> {
        self.sum(self.heeded().iter().flat_map(|(epoch, shard)| shard.state().queue_status(*epoch, shard.wall())))
    }

    /// Returns once the queue's consumer has all that was written before the call.
    pub async fn drain(&self, kind: QueueKind, name: &str) -> Result<(), ShardError> {
        if kind == QueueKind::Source {
            return self.drain_source(name).await;
        }
        let mut start = self.survey().await?;
        loop {
            let now = self.survey().await?;
            let (queue, _) = now.catalog().queue(kind, name)?;
            match now.behind(&start, &queue) {
                Some(0) if !now.is_owing(&queue) => return Ok(()),
                Some(_) => {}
                None => start = now,
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Logs and tells a queue's state, unless that is what was last logged.
    pub(crate) fn log_state(&self, name: &QueueName, state: QueueState, problem: Option<String>) {
        if state != QueueState::Connecting
            && self.logged.lock().insert((name.kind(), name.name().into()), state) != Some(state)
        {
            self.host.surroundings().bulletins.post(name.kind().as_str(), name.name(), state.as_str(), problem.clone());
            match problem {
                Some(problem) => tracing::warn!(problem, "{name} is {}", state.as_str()),
                None => tracing::info!("{name} is {}", state.as_str()),
            }
        }
    }

    fn sum(&self, parts: impl Iterator<Item = (QueueName, QueueStatus)>) -> BTreeMap<QueueName, QueueStatus> {
        let mut sums: BTreeMap<_, _> = self.catalog().queue_names().map(|name| (name, QueueStatus::idle())).collect();
        for (name, part) in parts {
            sums.entry(name).and_modify(|sum| sum.add(part));
        }
        sums
    }
}
