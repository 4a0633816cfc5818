//! Making commit times follow real time across members, for queues that order by client or in total.
//!
//! Leaders' clocks differ. So before such a site takes a write, it reads the time of every shard's last record, and
//! has the write committed later than all of them. Writes that arrive during one reading share the next.

use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use tidegate_event::Time;

use crate::Shards;
use crate::network::unpack;
use crate::state::{Answer, Question};

#[derive(Debug, Default)]
pub(super) struct Barrier {
    begun: AtomicU64,
    /// The number of the last reading that has ended, and its result.
    last: tokio::sync::Mutex<(u64, Time)>,
}

impl Shards {
    /// No earlier than the record of any write that was acknowledged before the call, if some queue needs that. A
    /// shard that has no leader is left out, so that it does not stop the others.
    pub(crate) async fn earlier_writes(&self) -> Time {
        let catalog = self.catalog();
        if catalog.members.len() == 1 || !catalog.queues().any(|(_, queue)| queue.lanes.order.spans_shards()) {
            return Time::default();
        }
        let begun = self.barrier.begun.load(Ordering::SeqCst);
        let mut last = self.barrier.last.lock().await;
        if last.0 <= begun {
            let number = self.barrier.begun.fetch_add(1, Ordering::SeqCst) + 1;
            let answers = join_all(catalog.shards().map(|shard| self.ask(shard, Question::Time))).await;
            let times = answers.into_iter().filter_map(|answer| unpack!(answer.ok()?, Answer::Time(time) => time).ok());
            *last = (number, times.fold(last.1, Time::max));
        }
        last.1
    }
}
