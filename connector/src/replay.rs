//! Sending a listener's dead letters again.

use tidegate_cluster::{ShardError, Shards};
use tidegate_event::Time;
use tidegate_queue::{Letter, QueueKind, Replayed};

use crate::batch::{Batch, Origin};
use crate::sink::Carrier;
use crate::{Failure, Sinks};

/// Sends the chosen letters one at a time, each key's in order, and removes those that the consumer takes.
pub async fn replay(
    shards: &Shards,
    sinks: &Sinks,
    name: &str,
    is_chosen: impl Fn(&Letter) -> bool,
) -> Result<Replayed, ShardError> {
    let catalog = shards.serving()?;
    let sink = sinks.open(&catalog.listener(name)?.0.sink, Carrier::of(shards, None)).map_err(ShardError::Conflict)?;
    let (mut letters, mut replayed) =
        (shards.letters(&catalog.queue(QueueKind::Listener, name)?.0)?, Replayed::default());
    while let Some(page) = letters.next_page().await? {
        let (mut delivered, mut outcome) = (Vec::new(), Ok(()));
        for letter in page.into_iter().filter(&is_chosen) {
            let mut batch = Batch::default();
            batch.push(Origin { shard: 0, region: None, time: Time::default() }, true, |out| out.extend(&letter.body));
            match sink.deliver(batch.lines(0..1, true)).await {
                Ok(()) => delivered.push(letter.id),
                Err(Failure::Rejected(reason)) => {
                    (replayed.rejected, replayed.reason) = (replayed.rejected + 1, Some(reason))
                }
                Err(Failure::Busy(cause, _) | Failure::Unreachable(cause)) => {
                    outcome = Err(ShardError::NotServing(format!("listener {name} takes nothing now: {cause}")));
                    break;
                }
            }
        }
        replayed.delivered += delivered.len() as u64;
        letters.discard(delivered, true).await.and(outcome)?;
    }
    Ok(replayed)
}
