//! How long to wait before dialling again.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(2);

/// Doubles with each failure, with jitter so that shards and sites do not all dial at once.
#[derive(Debug)]
pub(crate) struct Backoff {
    ceiling: Duration,
    dice: fastrand::Rng,
}

impl Backoff {
    pub(crate) fn new(seed: u64) -> Self {
        Self { ceiling: SHORTEST, dice: fastrand::Rng::with_seed(seed) }
    }

    pub(crate) fn next_wait(&mut self) -> Duration {
        let wait = self.ceiling.mul_f64(0.5 + self.dice.f64() / 2.0);
        self.ceiling = LONGEST.min(2 * self.ceiling);
        wait
    }

    pub(crate) fn reset(&mut self) {
        self.ceiling = SHORTEST;
    }
}
