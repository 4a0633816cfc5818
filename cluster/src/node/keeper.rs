//! Reclaims segments that nothing needs, and the oldest once the log passes `max-backlog`.

use std::sync::Arc;
use std::time::Duration;

use tidegate_queue::QueueName;
use tidegate_queue::retention::{self, Holding};

use super::Node;
use crate::shard::Shard;

/// A busy member looks this often; an idle one not at all.
const PAUSE: Duration = Duration::from_millis(50);

impl Node {
    pub(super) async fn keep_logs(self: Arc<Self>) {
        loop {
            let (copies, catalog) = (self.copies(), self.catalog());
            let queues = catalog.queue_turns();
            // The room kept for checkpoints is a generous guess, and taking them gives back what was too much.
            if self.surroundings.room.take_wish_for_checkpoints() {
                for shard in &copies {
                    shard.checkpoint().await;
                }
            }
            let holdings: Vec<_> = copies.iter().map(|shard| self.holding(shard, &queues)).collect();
            for (shard, through) in copies.iter().zip(retention::reclaimable(&holdings, self.data.settings.max_backlog))
            {
                if let Some(through) = through {
                    shard.reclaim(through).await;
                }
            }
            drop(copies);
            tokio::time::sleep(PAUSE).await;
            self.surroundings.room.wake_keeper.notified().await;
        }
    }

    /// A leader keeps its log for the copies that are up as it does for queues, so that a transfer, as far
    /// as `max-backlog` allows, is followed by the log and not by another transfer.
    fn holding(&self, shard: &Shard, queues: &[(QueueName, u64)]) -> Holding {
        let (mut holding, group) = (shard.holding(queues), shard.group());
        for copy in group.copies.iter().filter(|copy| shard.epoch().is_some() && self.peers.is_connected(copy.member()))
        {
            holding.queued_from = holding.queued_from.min(group.matched.get(copy).map_or(0, |matched| matched + 1));
        }
        holding
    }
}
