//! What this member's copies take of its disk and memory.

use std::collections::BTreeMap;

use tidegate_queue::QueueName;

use crate::shards::Led;
use crate::{Cluster, ShardId};

#[derive(Clone, Debug)]
pub struct CopyUsage {
    pub shard: ShardId,
    pub is_leading: bool,
    pub log_bytes: u64,
    pub checkpoint_bytes: u64,
    pub memory_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Usage {
    pub copies: Vec<CopyUsage>,
    pub free_bytes: Option<u64>,
    pub is_full: bool,
    /// The share of `max-backlog` that each queue holds.
    pub backlogs: BTreeMap<QueueName, f64>,
}

impl Cluster {
    pub fn usage(&self) -> Usage {
        let (node, catalog, mut copies) = (&self.node, self.catalog(), Vec::new());
        let mut backlogs: BTreeMap<_, _> = catalog.queues().map(|(queue, _)| (queue, 0.0)).collect();
        for copy in node.copies() {
            let (memory_bytes, checkpoint_bytes) = copy.state().store.bytes();
            for (queue, share) in &mut backlogs {
                let from = copy.state().ledger().wanted_from(queue, catalog.turn_of(queue));
                *share += copy.log_bytes_from(from) as f64 / node.data.settings.max_backlog as f64;
            }
            copies.push(CopyUsage {
                shard: copy.id(),
                is_leading: copy.epoch().is_some() && copy.is_heeded(),
                log_bytes: copy.log_bytes(),
                checkpoint_bytes,
                memory_bytes,
            });
        }
        Usage {
            copies,
            free_bytes: node.data.folder.free_bytes().ok(),
            is_full: node.surroundings.room.problem().is_some(),
            backlogs,
        }
    }
}
