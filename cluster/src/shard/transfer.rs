//! Bringing a whole shard to a copy that is too far behind for the log: the retained backlog, then the checkpoint.
//!
//! Both go a piece at a time into a folder of their own, which takes the copy's place once it is complete. The
//! result is like any other copy, so a queue that later follows the leadership there finds its backlog.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidegate_queue::disk::Folder;
use tidegate_queue::log::{Log, ReadError, RecordId, Vote};
use tidegate_region::{Checkpoint, Store, StoreError};

use super::{Replica, blocking, files};
use crate::ShardError;
use crate::network::Step;
use crate::settings::ShardLimits;
use crate::state::Ledger;

const PIECE_BYTES: usize = 2 << 20;
const IDLE_LIMIT: Duration = Duration::from_secs(60);

/// Sends the log from `from` through `last`, and then the checkpoint, which stands somewhere within or just before it.
pub(crate) async fn send<F: Future<Output = Result<(), ShardError>>>(
    replica: &Arc<Replica>,
    checkpoint: Arc<Checkpoint>,
    (from, last): (u64, RecordId),
    vote: Vote,
    step: impl Fn(Step) -> F,
) -> Result<(), ShardError> {
    step(Step::Begin).await?;
    let unsaved_from = Ledger::of(&checkpoint)?.applied.map_or(0, |applied| applied.index + 1);
    let (mut next, mut is_broken) = (from.saturating_sub(1), from > 0);
    while next <= last.index {
        match (replica.read_log(next..last.index + 1, PIECE_BYTES).await, replica.log.purged()) {
            // Damage is never passed on. The new copy's log begins after it.
            (Err(ReadError::Storage(cause)), _) if next + 1 >= unsaved_from && unsaved_from <= last.index => {
                return Err(cause.into());
            }
            (Err(ReadError::Storage(_)), _) => (next, is_broken) = (next + 1, true),
            (Ok(records), _) if is_broken && !records.is_empty() => {
                step(Step::Skip(records[0].id)).await?;
                (next, is_broken) = (next + 1, false);
            }
            (Ok(records), _) if !records.is_empty() => {
                next += records.len() as u64;
                step(Step::Records(records)).await?;
            }
            (Err(ReadError::Reclaimed), Some(purged)) if purged.index < unsaved_from => {
                step(Step::Skip(purged)).await?;
                (next, is_broken) = (purged.index + 1, false);
            }
            _ => return Err(ShardError::Outrun),
        }
    }
    if is_broken {
        step(Step::Skip(last)).await?;
    }
    for table in checkpoint.tables() {
        let mut next = Some(None::<String>);
        while let Some(after) = next {
            let (checkpoint, table) = (checkpoint.clone(), table.clone());
            let exported = blocking(move || checkpoint.export(&table, after.as_deref(), PIECE_BYTES)).await;
            if let Err(damage @ StoreError::Damaged { .. }) = &exported
                && replica.damage.set(damage.to_string()).is_ok()
            {
                tracing::error!(shard = %replica.id, "{damage}");
            }
            let (rows, last_key) = exported?;
            step(Step::Rows(rows)).await?;
            next = last_key.map(Some);
        }
    }
    step(Step::Finish { vote, index: checkpoint.index(), note: checkpoint.note().to_vec() }).await
}

/// The receiving end of a transfer. Its calls wait for the disk.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) id: u64,
    log: Log,
    store: Store,
    received: AtomicU64,
    last_step: Mutex<Instant>,
}

impl Incoming {
    pub(crate) fn begin(id: u64, folder: &Folder, limits: &ShardLimits) -> Result<Self, ShardError> {
        files::create(folder)?;
        let (log, store) = files::open(folder, limits)?;
        Ok(Self { id, log, store, received: AtomicU64::new(0), last_step: Instant::now().into() })
    }

    pub(crate) fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    /// Whether its sender has given it up, as when leadership has moved.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.last_step.lock().elapsed() > IDLE_LIMIT
    }

    pub(crate) fn take(&self, step: Step) -> Result<(), ShardError> {
        *self.last_step.lock() = Instant::now();
        match step {
            Step::Begin => Ok(()),
            Step::Skip(through) => {
                self.log.purge(through);
                Ok(())
            }
            Step::Records(records) => {
                self.received
                    .fetch_add(records.iter().map(|record| record.payload.len() as u64).sum(), Ordering::Relaxed);
                self.log.append(records, Box::new(drop));
                Ok(self.log.sync()?)
            }
            Step::Rows(rows) => {
                self.received.fetch_add(rows.bytes() as u64, Ordering::Relaxed);
                Ok(self.store.import(&rows)?)
            }
            Step::Finish { vote, index, note } => {
                self.store.finish_import(index, &note)?;
                self.log.save_vote(vote, Box::new(drop));
                Ok(self.log.sync()?)
            }
        }
    }

    pub(crate) fn close(&self) {
        self.log.close();
        self.store.close();
    }
}
