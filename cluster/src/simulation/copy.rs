//! One shard of a simulated site, whose records are committed as soon as they are made.

use std::future::ready;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::Mutex;
use tidegate_event::{Epoch, RegionName, Time, codec};
use tidegate_queue::{Commit, CommitInfo};
use tidegate_region::{Store, StoreLimits, Verdict};
use tokio::sync::{Notify, oneshot};

use super::WallClock;
use crate::shards::Led;
use crate::state::{Annex, Decision, Errand, Proposal, RequestId, Routed, State, Surroundings, Waiting};
use crate::{ShardError, ShardId};

/// So small that entries are soon read from the checkpoint rather than from memory.
const LIMITS: StoreLimits = StoreLimits { row_bytes: 2 << 10, page_bytes: 1 << 20 };

#[derive(Clone, Debug, Default)]
pub(super) struct Log {
    /// The first has the index 1.
    records: Vec<Bytes>,
    /// No queue can read these.
    reclaimed: usize,
}

impl Log {
    pub(super) fn commits(&self, from: u64) -> impl Iterator<Item = Commit> {
        let records = (1..).zip(&self.records).skip(from as usize - 1);
        records.map(|(index, record)| Commit::decode(index, record).expect("the log holds what was put there"))
    }

    pub(super) fn reclaim(&mut self) {
        self.reclaimed = self.records.len();
    }
}

#[derive(Debug)]
pub(super) struct Copy {
    state: Arc<State>,
    pub(super) log: Mutex<Log>,
    epoch: Mutex<Epoch>,

    appended: Notify,
    clock: Arc<WallClock>,
    dice: Mutex<fastrand::Rng>,
}

impl Copy {
    pub(super) fn start(
        id: ShardId,
        log: Log,
        surroundings: &Arc<Surroundings>,
        clock: Arc<WallClock>,
        dice: fastrand::Rng,
    ) -> Result<Self, ShardError> {
        let state = State::new(id, Store::in_memory(Path::new("checkpoint.redb"), LIMITS)?, surroundings.clone())?;
        let (epoch, appended) = Default::default();
        let copy = Self { state: state.into(), log: log.clone().into(), epoch, appended, clock, dice: dice.into() };
        log.commits(1).try_for_each(|commit| copy.apply(commit))?;
        copy.open_epoch().map(|()| copy)
    }

    pub(super) fn epoch(&self) -> Epoch {
        *self.epoch.lock()
    }

    pub(super) fn open_epoch(&self) -> Result<(), ShardError> {
        *self.epoch.lock() = Epoch(self.dice.lock().u64(1..));

        self.state.surroundings.duties.send_replace(());
        self.commit(self.info().trailer().into())
    }

    pub(super) fn destroy(&self, region: &RegionName, version: u64) -> Result<(), ShardError> {
        self.commit(CommitInfo { destroyed: Some((region.clone(), version)), ..self.info() }.trailer().into())?;
        self.open_epoch()
    }

    pub(super) fn write(&self, writes: Routed) -> Result<Verdict, ShardError> {
        let number = self.log.lock().records.len() as u64;
        let (id, (answer, _)) = (RequestId { session: self.epoch().0, number, floor: number }, oneshot::channel());
        let proposal = Proposal { id, is_repeated: false, writes };
        let mut waiting = [Waiting::new(proposal, answer)?].into();
        loop {
            let info = self.info();
            let mut decision = Decision::make(&self.state, self.epoch(), self.clock.now(), waiting);
            if decision.bytes().is_some() {
                self.commit(decision.take_record(info))?;
            }
            if let Some((_, verdict)) = decision.verdicts.pop() {
                return verdict;
            }
            waiting = decision.waiting;
        }
    }

    /// Cursor moves ride on only some records, so that a crash repeats what the others have passed.
    fn info(&self) -> CommitInfo {
        let mut info = self.state.info(self.epoch(), self.clock.now(), &Annex::default());
        if self.dice.lock().bool() {
            info.bookmarks.extend(self.state.take_moves(self.epoch()));
        }
        info
    }

    fn commit(&self, record: Bytes) -> Result<(), ShardError> {
        let commit = {
            let mut log = self.log.lock();
            log.records.push(record.clone());
            Commit::decode(log.records.len() as u64, &record)?
        };
        self.apply(commit)?;
        self.appended.notify_waiters();
        Ok(())
    }

    fn apply(&self, commit: Commit) -> Result<(), ShardError> {
        let has_destroyed = self.state.apply(&mut self.state.ledger(), commit)?;
        if has_destroyed { self.checkpoint() } else { Ok(()) }
    }

    fn checkpoint(&self) -> Result<(), ShardError> {
        Ok(self.state.store.save(self.state.store.begin_checkpoint(), &codec::encode(&*self.state.ledger()))?)
    }
}

impl Led for Copy {
    fn state(&self) -> &Arc<State> {
        &self.state
    }

    fn wall(&self) -> Time {
        self.clock.now()
    }

    fn reaches(&self, index: u64) -> BoxFuture<'_, Result<(), ShardError>> {
        Box::pin(async move {
            while index > self.log.lock().records.len() as u64 {
                self.appended.notified().await;
            }
            Ok(())
        })
    }

    fn records(&self, from: u64) -> BoxFuture<'_, Option<Vec<(u64, Bytes)>>> {
        let log = self.log.lock();
        let records = (1..).zip(log.records.iter().cloned()).skip(from as usize - 1).take(8);
        ready((from > log.reclaimed as u64).then(|| records.collect())).boxed()
    }

    fn save(&self) -> BoxFuture<'_, Result<(), ShardError>> {
        ready(self.checkpoint()).boxed()
    }

    fn note_move(&self) {}

    fn run(&self, errand: Errand) -> BoxFuture<'_, Result<(), ShardError>> {
        let planned = self.state.plan(self.epoch(), self.clock.now(), errand);
        ready(planned.and_then(|info| info.map_or(Ok(()), |info| self.commit(info.trailer().into())))).boxed()
    }

    fn block_on(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'_, ()> {
        work();
        ready(()).boxed()
    }
}
