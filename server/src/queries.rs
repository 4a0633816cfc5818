//! What a member allows the queries that it is asked, and what they have taken.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidegate_query::{Limits, QueryError, Summary};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Each has a thread, and its own memory limit.
const RUNNING_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub(crate) answered: u64,
    pub(crate) refused: u64,
    pub(crate) timed_out: u64,
    pub(crate) out_of_memory: u64,
    pub(crate) failed: u64,
    pub(crate) examined: u64,
    pub(crate) time: Duration,
}

#[derive(Debug)]
pub(crate) struct Queries {
    /// Unless a request sets another timeout.
    pub(crate) limits: Limits,
    pub(crate) totals: Mutex<Totals>,
    turns: Arc<Semaphore>,
}

impl Queries {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, totals: Mutex::default(), turns: Semaphore::new(RUNNING_AT_ONCE).into() }
    }

    /// The wait counts towards the query's timeout.
    pub(crate) async fn turn(&self, timeout: Duration) -> Result<OwnedSemaphorePermit, QueryError> {
        let turn = tokio::time::timeout(timeout, self.turns.clone().acquire_owned()).await.ok().and_then(Result::ok);
        turn.ok_or_else(|| {
            QueryError::Unavailable(format!(
                "the member has been running {RUNNING_AT_ONCE} other queries for all of this one's timeout"
            ))
        })
    }

    pub(crate) fn running(&self) -> usize {
        RUNNING_AT_ONCE - self.turns.available_permits()
    }

    pub(crate) fn count(&self, outcome: &Result<Summary, QueryError>, time: Duration) {
        let totals = &mut *self.totals.lock();
        *match outcome {
            Ok(_) => &mut totals.answered,
            Err(QueryError::Malformed(_) | QueryError::Unknown(_) | QueryError::Forbidden(_)) => &mut totals.refused,
            Err(QueryError::Timeout(_)) => &mut totals.timed_out,
            Err(QueryError::Memory(_)) => &mut totals.out_of_memory,
            Err(_) => &mut totals.failed,
        } += 1;
        totals.examined += outcome.as_ref().map_or(0, |summary| summary.examined);
        totals.time += time;
    }
}
