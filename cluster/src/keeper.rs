//! Reclaims segments that nothing needs, and the oldest once the log passes `max-backlog`.

use std::sync::Arc;
use std::time::Duration;

use tidegate_queue::{QueueName, retention};

use crate::Shard;
use crate::shard::Surroundings;

/// A busy member looks this often; an idle one not at all.
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) async fn run(shards: Vec<Shard>, queues: Vec<QueueName>, max_backlog: u64, surroundings: Arc<Surroundings>) {
    loop {
        let holdings: Vec<_> = shards.iter().map(|shard| shard.holding(&queues)).collect();
        for (shard, through) in shards.iter().zip(retention::reclaimable(&holdings, max_backlog)) {
            if let Some(through) = through {
                shard.reclaim(through).await;
            }
        }
        tokio::time::sleep(PAUSE).await;
        surroundings.logs_changed.notified().await;
    }
}
