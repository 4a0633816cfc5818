//! How large a batch should be. A batch is taken whole or not at all, so on a thin link a large one would show no
//! progress for minutes, and lose it all to a cut.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A few seconds at 50 kbit/s.
pub(crate) const SMALLEST_BATCH_BYTES: usize = 16 << 10;

/// Large enough for LZ4 to find what repeats.
const LARGEST_BATCH_BYTES: usize = 256 << 10;

const WINDOW: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Pace {
    /// The size of each batch in flight.
    flights: VecDeque<usize>,
    since: Instant,
    /// The bytes acknowledged in the window that began then, and in the one before.
    acknowledged: [usize; 2],
}

impl Pace {
    pub(crate) fn new(now: Instant) -> Self {
        Self { flights: VecDeque::new(), since: now, acknowledged: [0; 2] }
    }

    /// About what the link has lately carried in a second.
    pub(crate) fn batch_bytes(&mut self, now: Instant) -> usize {
        self.advance(now);
        self.acknowledged[0].max(self.acknowledged[1]).clamp(SMALLEST_BATCH_BYTES, LARGEST_BATCH_BYTES)
    }

    pub(crate) fn handle_sent(&mut self, bytes: usize) {
        self.flights.push_back(bytes);
    }

    pub(crate) fn handle_ack(&mut self, now: Instant) {
        self.advance(now);
        self.acknowledged[0] += self.flights.pop_front().unwrap_or(0);
    }

    /// Forgets all but the oldest batches in flight.
    pub(crate) fn rewind(&mut self, kept: usize) {
        self.flights.truncate(kept);
    }

    fn advance(&mut self, now: Instant) {
        let passed = now.saturating_duration_since(self.since);
        if passed >= WINDOW {
            (self.since, self.acknowledged) = (now, [0, if passed < 2 * WINDOW { self.acknowledged[0] } else { 0 }]);
        }
    }
}
