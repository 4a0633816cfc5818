//! Sharing a thread of the runtime during long work.

use std::time::{Duration, Instant};

/// A writer's turn takes about this long, so work that yields much sooner falls behind the writers.
const TURN: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct Stint {
    began: Instant,
    steps: u32,
}

impl Default for Stint {
    fn default() -> Self {
        Self { began: Instant::now(), steps: 0 }
    }
}

impl Stint {
    /// Lets other tasks run if it is their turn. The clock is read only now and then.
    #[inline]
    pub async fn step(&mut self) {
        self.steps = self.steps.wrapping_add(1);
        if self.steps.is_multiple_of(32) && self.began.elapsed() >= TURN {
            tokio::task::yield_now().await;
            self.began = Instant::now();
        }
    }
}
