//! Waiting, for the drivers of queues.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(50);

/// Doubles with each failure, with jitter so that shards and sites do not all try at once.
#[derive(Debug)]
pub struct Backoff {
    ceiling: Duration,
    longest: Duration,
    dice: fastrand::Rng,
}

impl Backoff {
    pub fn new(longest: Duration, seed: u64) -> Self {
        Self { ceiling: SHORTEST, longest, dice: fastrand::Rng::with_seed(seed) }
    }

    pub fn next_wait(&mut self) -> Duration {
        let wait = self.ceiling.mul_f64(0.5 + self.dice.f64() / 2.0);
        self.ceiling = self.longest.min(2 * self.ceiling);
        wait
    }

    pub fn reset(&mut self) {
        self.ceiling = SHORTEST;
    }
}

/// The outcome of the work. With none, it never ends.
pub async fn if_any<T>(work: Option<impl Future<Output = T>>) -> T {
    match work {
        Some(work) => work.await,
        None => std::future::pending().await,
    }
}
