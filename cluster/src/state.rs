//! One copy's state, and all that is decided from it. It knows nothing of Raft or of the log's files, so the
//! simulation runs it as it ships.

mod board;
mod calls;
mod custody;
mod decision;
mod errand;
mod frozen;
mod intakes;
mod keys;
mod latches;
mod ledger;
mod locks;
mod programs;
mod question;
mod queues;
mod receipts;
mod replays;
mod surroundings;
mod vouchers;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, MutexGuard};
use tidegate_event::{Epoch, RegionName, Time, codec};
use tidegate_queue::{Commit, CommitInfo, QueueName, Report};
use tidegate_region::{Basis, Ranking, Store, Table, Terms};
use tokio::time::Instant;

pub(crate) use self::board::Post;
pub use self::board::{Board, LinkNotice, RepairProgress, StoreNotice};
pub(crate) use self::decision::{Decision, Rehearsal, Waiting};
pub(crate) use self::errand::{Errand, Teaching};
pub(crate) use self::frozen::Frozen;
pub use self::frozen::{Sight, Stored};
pub(crate) use self::intakes::{Consignment, Intake, IntakeStep};
pub use self::intakes::{Offsets, SourceReport, Standpoint};
pub(crate) use self::keys::{Cold, Listed};
pub use self::latches::Latch;
pub(crate) use self::latches::{Claim, Latches};
pub(crate) use self::ledger::{Annex, Ledger};
pub(crate) use self::locks::{LockQuery, LockStep};
pub(crate) use self::question::{Answer, Question, ShardSurvey, Sweep};
use self::queues::Driven;
pub use self::queues::Opening;
pub(crate) use self::queues::{Progress, Statement, Ticket};
pub(crate) use self::receipts::{Kind, Proposal, Purpose, RequestId, Routed};
pub(crate) use self::replays::HoldStep;
pub use self::replays::KeyState;
pub use self::surroundings::CustomResolvers;
pub(crate) use self::surroundings::Surroundings;
use crate::shards::RegionExpiry;
use crate::{ShardError, ShardId};

/// How many conflicts of a region each shard keeps.
const KEPT_CONFLICTS: u64 = 4096;

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) id: ShardId,
    pub(crate) store: Store,
    pub(crate) surroundings: Arc<Surroundings>,
    /// Held while a record is applied, so that whoever holds it sees the store and the ledger agree.
    ledger: Mutex<Ledger>,
    /// Locked after the ledger, if both are.
    queues: Mutex<BTreeMap<QueueName, Driven>>,
    /// A version of the catalog whose queues are known to be just those that have bookmarks.
    queues_match: AtomicU64,
    /// While this copy leads the catalog, how each listener has last taken a turn, and its number.
    pub(crate) turn_reports: Mutex<BTreeMap<String, (u64, Report)>>,
    /// While this copy leads the catalog, what the sources' drivers have said, and in which term.
    source_reports: Mutex<BTreeMap<QueueName, (Epoch, SourceReport)>>,
    /// How much longer the latest draft was than its requests.
    swelling: Mutex<f32>,
    /// While this copy leads the catalog, until when each sender's bandwidth is spoken for.
    spent: Mutex<BTreeMap<String, Instant>>,
    /// While this copy leads the catalog, who waits for which lock.
    lock_line: Mutex<Vec<locks::Waiter>>,
    pub(crate) latches: Latches,
    pub(crate) holds: replays::Holds,
    pub(crate) region_expiry: RegionExpiry,
    /// The loads under way. Locked after the ledger, if both are.
    loads: Mutex<Vec<Weak<Basis>>>,
    /// In use while this copy leads the catalog.
    pub(crate) board: Mutex<Board>,
}

impl State {
    /// The state as of the store's checkpoint.
    pub(crate) fn new(id: ShardId, store: Store, surroundings: Arc<Surroundings>) -> Result<Self, ShardError> {
        let ledger = Ledger::of(&store.checkpoint())?;
        surroundings.clock.resume(ledger.head.time);
        ledger.catalog.iter().for_each(|catalog| surroundings.learn(catalog.clone()));
        // Before the log is replayed, so that an index which the checkpoint has needs no other.
        store.set_indexes(surroundings.indexes());
        let (queues, queues_match, turn_reports, source_reports, spent, board) = Default::default();
        Ok(Self {
            id,
            store,
            surroundings,
            ledger: ledger.into(),
            queues,
            queues_match,
            turn_reports,
            source_reports,
            spent,
            swelling: Mutex::new(1.0),
            lock_line: Mutex::default(),
            latches: Latches::default(),
            holds: replays::Holds::default(),
            region_expiry: RegionExpiry::default(),
            loads: Mutex::default(),
            board,
        })
    }

    pub(crate) fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock()
    }

    /// The trailer of a record that is begun now.
    pub(crate) fn info(&self, epoch: Epoch, wall: Time, annex: &Annex) -> CommitInfo {
        let (time, annex) = (self.surroundings.clock.tick(wall), codec::encode(annex).into());
        CommitInfo { epoch, time, annex, bookmarks: self.new_and_old_queues(time), ..CommitInfo::default() }
    }

    /// Applies a committed data record. True if it removed a table, which only a checkpoint completes.
    pub(crate) fn apply(&self, ledger: &mut Ledger, commit: Commit) -> Result<bool, ShardError> {
        let Annex { receipts, catalog, effects, vouchers, taken, note } = codec::decode(&commit.info.annex)?;
        self.store.apply(commit.index, &commit.runs)?;
        for (region, effect) in effects {
            let history = ledger.history_mut(&region);
            for (number, conflict) in (history.conflicts..).zip(&effect.conflicts) {
                let expired = number.checked_sub(KEPT_CONFLICTS).map(|expired| (format!("{expired:016x}"), &[][..]));
                let rows: Vec<_> = expired.into_iter().chain([(format!("{number:016x}"), &conflict[..])]).collect();
                self.store.set(Table::Conflicts(region.clone()), rows.iter().map(|(key, row)| (&key[..], *row)));
            }
            for (ranking, ranks) in Ranking::ALL.into_iter().zip(&effect.ranks).filter(|(_, ranks)| !ranks.is_empty()) {
                let rows: Vec<_> = ranks
                    .iter()
                    .map(|(key, rank)| (key, rank.as_ref().map(codec::encode).unwrap_or_default()))
                    .collect();
                self.store
                    .set(Table::Ranks(region.clone(), ranking), rows.iter().map(|(key, row)| (&key[..], &row[..])));
            }
            if effect.is_untraced() {
                history.untraced = commit.index;
            }
            history.enter(effect, &self.surroundings.site, commit.info.epoch);
        }
        if !vouchers.is_empty() {
            Arc::make_mut(&mut ledger.vouchers).enter(vouchers, commit.index);
        }
        for (source, taken) in taken {
            ledger.intakes.entry(source).or_default().enter(taken);
        }
        if let Some(note) = note {
            note.apply(ledger, &self.store, commit.info.time);
        }
        let destroyed = commit.info.destroyed.as_ref().map(|(region, _)| region.clone());
        destroyed.iter().flat_map(Table::of_region).for_each(|table| self.store.destroy(table));
        let mut has_removed = destroyed.is_some();
        for (queue, bookmark) in &commit.info.bookmarks {
            if ledger.bookmarks.contains_key(queue) != bookmark.is_some() {
                self.queues_match.store(0, Ordering::Relaxed);
                self.queues.lock().remove(queue);
            }
            if bookmark.is_none() && ledger.letters.remove(&queue.letter_box()).is_some() {
                self.store.destroy(Table::Letters(queue.letter_box()));
                has_removed = true;
            }
        }
        self.surroundings.clock.resume(commit.info.time);
        ledger.enter(commit, receipts);
        if let Some(catalog) = catalog {
            ledger.catalog = Some(catalog.clone());
            self.surroundings.learn(catalog);
        }
        Ok(has_removed)
    }

    pub(crate) fn terms(&self, region: &RegionName) -> Terms {
        let history = self.ledger().histories.get(region).cloned().unwrap_or_default();
        let charter = self.surroundings.charter(region);
        let writer = charter.writer.as_ref().map(|code| self.surroundings.programs.writer(code));
        Terms {
            history,
            custody: self.custody(region, &charter),
            resolver: self.surroundings.resolver(region),
            writer,
            charter,
            locks: self.locks(),
        }
    }
}
