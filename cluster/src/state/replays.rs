//! What a shard's leader does for a replay of dead letters: it tells what has become of keys, and holds a listener's
//! later events back until the replayed ones have arrived.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidegate_event::{Entry, RegionName, Time};
use tidegate_queue::{Commit, QueueName};
use tidegate_region::Table;
use tokio::sync::mpsc;

use super::{Claim, Latch, State};
use crate::ShardError;
use crate::shards::Led;

/// A hold ends by itself unless it is renewed within this, since the member that replays may have died.
const LEASE: Duration = Duration::from_secs(5);

/// What has become of a key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyState {
    /// Its encoded entry, which may be a tombstone. None if there is none, or a clear has removed it.
    pub entry: Option<Bytes>,
    /// If the key has no writes: a time at or before the region's last clear, and after all that this removed.
    pub cleared_at: Option<Time>,
    /// Whether expiry or eviction has ever ended a value of the region in this shard.
    pub has_ended_values: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum HoldStep {
    /// Holds back the listener's next batches, and writes through of these keys.
    Take(QueueName, Vec<(RegionName, String)>),
    /// It is refused if the hold has ended, or was taken at another leader.
    Renew,
    Release,
}

/// The holds by their ids. A message renews one, and dropping its sender releases it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Holds(Arc<Mutex<HashMap<u64, mpsc::Sender<()>>>>);

impl Holds {
    fn keep(&self, id: u64, latch: Latch) {
        let (renewer, mut renewals) = mpsc::channel(1);
        self.0.lock().insert(id, renewer);
        let holds = self.clone();
        tokio::spawn(async move {
            while let Ok(Some(())) = tokio::time::timeout(LEASE, renewals.recv()).await {}
            holds.0.lock().remove(&id);
            drop(latch);
        });
    }

    /// False if there is no such hold.
    fn renew(&self, id: u64) -> bool {
        // If the channel is full, a renewal is on its way already.
        self.0.lock().get(&id).map(|renewer| renewer.try_send(())).is_some()
    }
}

impl State {
    pub(crate) async fn hold(&self, id: u64, step: HoldStep) -> Result<(), ShardError> {
        match step {
            HoldStep::Release => drop(self.holds.0.lock().remove(&id)),
            _ if self.holds.renew(id) => {}
            HoldStep::Renew => return Err(ShardError::Overtaken),
            HoldStep::Take(queue, keys) => {
                let claims = keys.iter().map(|(region, key)| Claim::key(self.kinship(key), region, key));
                let claims = claims.chain([Claim::listener(queue.name())]).collect();
                self.holds.keep(id, self.latches.take(claims).await);
            }
        }
        Ok(())
    }
}

impl dyn Led {
    pub(crate) async fn key_state(&self, region: RegionName, key: String) -> Result<KeyState, ShardError> {
        let state = self.state().clone();
        let table = Table::entries(&region);
        let row = self.offload(move || state.store.get(&table, &key)).await?;
        let (history, destroyed) = {
            let ledger = self.state().ledger();
            let destroyed = ledger.destroyed.get(&region).map(|(_, index)| *index);
            (ledger.histories.get(&region).cloned().unwrap_or_default(), destroyed)
        };
        let entry = row.as_ref().map(|row| Entry::decode(row.contents())).transpose()?;
        let entry = entry.filter(|entry| !entry.is_cleared_by(&history.past.cleared));
        let mut cleared_at = None;
        if entry.as_ref().is_none_or(|entry| entry.siblings.is_empty()) {
            // The clear's own record tells its time. Once that is reclaimed, the last write that it removed must do.
            cleared_at = history.past.cleared.dots().map(|dot| dot.time).max();
            if let Some(index) = (history.clears > 0).then_some(history.untraced).max(destroyed) {
                cleared_at = cleared_at.max(self.time_of_record(index).await?);
            }
        }
        Ok(KeyState {
            entry: entry.and(row.as_ref()).map(|row| Bytes::copy_from_slice(row.contents())),
            cleared_at,
            has_ended_values: history.expired + history.evicted > 0,
        })
    }

    /// When each of a queue's dead letters was stored. None if it is gone, or the record that stored it is.
    pub(crate) async fn letter_times(&self, queue: String, ids: Vec<String>) -> Result<Vec<Option<Time>>, ShardError> {
        let state = self.state().clone();
        let read = move || {
            let table = Table::Letters(queue);
            let index_of = |id: &String| state.store.get(&table, id).map(|row| row.map(|row| row.index()));
            ids.iter().map(index_of).collect::<Result<Vec<_>, _>>()
        };
        let indexes = self.offload(read).await?;
        let mut times = HashMap::new();
        for index in indexes.iter().flatten() {
            if !times.contains_key(index) {
                times.insert(*index, self.time_of_record(*index).await?);
            }
        }
        Ok(indexes.into_iter().map(|index| *times.get(&index?)?).collect())
    }

    async fn time_of_record(&self, index: u64) -> Result<Option<Time>, ShardError> {
        let records = self.records(index).await.unwrap_or_default();
        let Some((_, payload)) = records.first().filter(|(first, _)| *first == index) else { return Ok(None) };
        Ok(Some(Commit::decode(index, payload)?.info.time))
    }
}
