//! Holding a sender to its bandwidth. All of its connections, at all members, draw on one account, which the
//! catalog's leader keeps.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tidegate_cluster::{SenderDefinition, Shards};
use tidegate_queue::Mode;

/// While the account cannot be reached, a connection takes no more than its even share.
const PATIENCE: Duration = Duration::from_millis(500);
const SMALLEST_DRAW: u64 = 64;

#[derive(Clone, Debug)]
pub(crate) struct Allowance {
    shards: Shards,
    sender: String,
    bytes_a_second: u64,
    connections: u32,
}

impl Allowance {
    pub(crate) fn of(shards: &Shards, name: &str, sender: &SenderDefinition) -> Option<Self> {
        let sources = if sender.queue.mode == Mode::Serial { 1 } else { shards.catalog().shards().count() };
        let connections = (sources * sender.queue.lanes.count + 1) as u32;
        Some(Self { shards: shards.clone(), sender: name.into(), bytes_a_second: sender.bandwidth?, connections })
    }

    /// Waits until some of the wanted bytes may go, and says how many: so few that no connection waits long.
    async fn draw(self, wanted: usize) -> usize {
        let bytes = (self.bytes_a_second / u64::from(8 * self.connections)).max(SMALLEST_DRAW).min(wanted as u64);
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_a_second as f64);
        let wait = tokio::time::timeout(PATIENCE, self.shards.draw(&self.sender, cost)).await;
        let wait = wait.ok().and_then(Result::ok).unwrap_or(cost * self.connections);
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        bytes as usize
    }
}

/// One connection's part.
pub(crate) struct Meter {
    allowance: Allowance,
    credit: usize,
    drawing: Option<BoxFuture<'static, usize>>,
}

impl Meter {
    pub(crate) fn new(allowance: Allowance) -> Self {
        Self { allowance, credit: 0, drawing: None }
    }

    /// How many of the wanted bytes may be written, once some may. Nothing is lost if this is cancelled.
    pub(crate) async fn permit(&mut self, wanted: usize) -> usize {
        if self.credit == 0 {
            self.credit = self.drawing.get_or_insert_with(|| self.allowance.clone().draw(wanted).boxed()).await;
            self.drawing = None;
        }
        self.credit.min(wanted)
    }

    pub(crate) fn spend(&mut self, bytes: usize) {
        self.credit -= bytes;
    }
}
