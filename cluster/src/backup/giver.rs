//! A leader's side of a backup. Its first three pages pin the shard, hold it still, and let it go on.

use std::sync::Arc;
use std::time::Duration;

use tidegate_queue::QueueName;
use tokio::sync::{Mutex, mpsc, oneshot};

use crate::network::Reply;
use crate::node::views::Pager;
use crate::shard::{Shard, transfer};
use crate::{Catalog, ShardError};

/// The longest that a backup keeps writes waiting.
const HOLD_LIMIT: Duration = Duration::from_secs(1);

/// A request for a page, and whether more follow.
type Turn = oneshot::Sender<Result<(Reply, bool), ShardError>>;

struct Turns {
    requests: mpsc::Receiver<Turn>,
    current: Option<Turn>,
}

impl Turns {
    /// Returns once the next page is asked for.
    async fn give(&mut self, page: Reply) -> Result<(), ShardError> {
        if let Some(turn) = self.current.take() {
            let _ = turn.send(Ok((page, true)));
        }
        self.current = Some(self.requests.recv().await.ok_or(ShardError::Outrun)?);
        Ok(())
    }
}

pub(crate) fn pager(shard: Shard, catalog: &Catalog) -> Pager {
    let ((asker, mut requests), queues) = (mpsc::channel::<Turn>(1), catalog.queue_turns());
    tokio::spawn(async move {
        let turns = Mutex::new(Turns { current: requests.recv().await, requests });
        let (outcome, mut turns) = (give(&shard, &queues, &turns).await, turns.into_inner());
        let last = if turns.current.is_some() { turns.current } else { turns.requests.recv().await };
        if let Some(turn) = last {
            let _ = turn.send(outcome.map(|()| (Reply::Done, false)));
        }
    });
    Box::new(move || {
        let (turn, page) = oneshot::channel();
        asker.blocking_send(turn).ok().and_then(|()| page.blocking_recv().ok()).unwrap_or(Err(ShardError::Outrun))
    })
}

async fn give(shard: &Shard, queues: &[(QueueName, u64)], turns: &Mutex<Turns>) -> Result<(), ShardError> {
    let page = async |page| turns.lock().await.give(page).await;
    shard.flush_cursors().await;
    let (replica, epoch, holding) = (&shard.replica, shard.epoch(), shard.holding(queues));
    let (checkpoint, from) =
        (replica.state.store.checkpoint(), Arc::new(holding.queued_from.min(holding.unsaved_from - 1)));
    replica.pins.lock().push(Arc::downgrade(&from));
    page(Reply::Done).await?;

    let (held, last) = (replica.gate.lock().await, replica.state.ledger().applied);
    tokio::time::timeout(HOLD_LIMIT, page(Reply::Done)).await.map_err(|_| ShardError::Overtaken)??;
    drop(held);
    // If another copy has led meanwhile, this one has not stood at the shard's head.
    let has_led = shard.catch_up().await.is_ok() && shard.epoch() == epoch;
    let (last, vote) = last.zip(shard.vote()).filter(|_| has_led).ok_or(ShardError::Overtaken)?;
    page(Reply::Done).await?;

    transfer::send(replica, checkpoint, (*from, last), vote, |step| page(Reply::Step(step))).await
}
