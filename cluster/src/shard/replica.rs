//! One copy of a shard: its log and its state. It applies what is committed and keeps checkpoints coming.

use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Instant;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tidegate_event::{Time, codec};
use tidegate_queue::Commit;
use tidegate_queue::disk::Folder;
use tidegate_queue::log::{Kind, Log, ReadError, Record};
use tidegate_region::Checkpoint;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::failure::Failure;
use super::{blocking, files};
use crate::id::CopyId;
use crate::settings::ShardLimits;
use crate::state::{Ledger, State, Surroundings};
use crate::{OpenError, ShardError, ShardId};

#[derive(Debug)]
pub(crate) struct Replica {
    pub(crate) id: ShardId,
    pub(crate) copy: CopyId,
    pub(crate) log: Log,
    pub(crate) state: Arc<State>,
    pub(crate) failure: Arc<Failure>,
    /// What it has found wrong with its checkpoint while giving it away. It still votes, but should not lead.
    pub(crate) damage: OnceLock<String>,
    /// Whether it has, since it was opened, held all that a leader had committed.
    pub(super) has_caught_up: AtomicBool,
    pub(super) opened: Instant,
    /// Why it has last kept out of an election.
    pub(super) objection: Mutex<Option<String>>,
    /// The keeper wants the records before this one gone.
    pub(crate) reclaiming_before: AtomicU64,
    limits: ShardLimits,
    /// The index and time of the last data record applied.
    pub(super) head: watch::Sender<(u64, Time)>,
    /// While it is held, nothing is applied.
    pub(crate) gate: tokio::sync::Mutex<()>,
    /// The records from which running backups need the log.
    pub(crate) pins: Mutex<Vec<Weak<u64>>>,
    /// Held by the running checkpoint.
    saving: Arc<tokio::sync::Mutex<()>>,
    unsaved_log_bytes: AtomicU64,
    /// This shard's part of what the member's disk must keep free.
    owed_bytes: Mutex<u64>,
}

impl Replica {
    pub(crate) fn open(
        id: ShardId,
        copy: CopyId,
        folder: &Folder,
        limits: ShardLimits,
        surroundings: Arc<Surroundings>,
    ) -> Result<Self, OpenError> {
        let (log, store) = files::open(folder, &limits)?;
        let state = Arc::new(State::new(id, store, surroundings)?);
        let ledger = state.ledger();
        let (held, next) = (log.span(), ledger.applied.map_or(0, |applied| applied.index + 1));
        if !(held.start..=held.end).contains(&next) {
            return Err(OpenError::Gap { folder: folder.path().into(), held, next });
        }
        Ok(Self {
            id,
            copy,
            limits,
            log,
            state: state.clone(),
            failure: Failure::new(id).into(),
            damage: OnceLock::new(),
            has_caught_up: AtomicBool::new(false),
            opened: Instant::now(),
            objection: Mutex::default(),
            reclaiming_before: AtomicU64::new(0),
            head: watch::Sender::new((ledger.head.position.index, ledger.head.time)),
            gate: Default::default(),
            pins: Mutex::default(),
            saving: Arc::default(),
            unsaved_log_bytes: AtomicU64::new(0),
            owed_bytes: Mutex::new(0),
        })
    }

    /// Until then it may lack acknowledged writes: it was away, or its folder is an old copy.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.has_caught_up.load(Ordering::Relaxed)
    }

    pub(crate) fn fail(&self, cause: impl Display) -> ShardError {
        self.failure.set(cause)
    }

    pub(crate) fn fail_io(&self, cause: impl Display) -> io::Error {
        io::Error::other(self.fail(cause))
    }

    pub(crate) async fn read_log(self: &Arc<Self>, range: Range<u64>, bytes: usize) -> Result<Vec<Record>, ReadError> {
        if let Some(records) = self.log.read_cached(range.clone(), bytes) {
            return Ok(records);
        }
        let replica = self.clone();
        blocking(move || replica.log.read(range, bytes)).await
    }

    /// Applies a committed record. When changes come faster than checkpoints take them, it waits: that is
    /// what bounds memory.
    pub(crate) async fn apply(self: &Arc<Self>, record: &Record) -> Result<(), ShardError> {
        self.failure.check()?;
        let has_destroyed = self.gate.lock().map(|_open| self.enter(record)).await?;
        if has_destroyed {
            return self.checkpoint().await;
        }
        self.revise_room();
        let bytes = (record.payload.len() + size_of::<Record>()) as u64;
        let unsaved = self.unsaved_log_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if unsaved >= self.limits.unsaved_log_bytes || self.state.store.is_checkpoint_due() {
            drop(self.begin_checkpoint().await);
        }
        Ok(())
    }

    /// Returns once a checkpoint covers all that was applied before the call.
    pub(crate) async fn checkpoint(self: &Arc<Self>) -> Result<(), ShardError> {
        self.begin_checkpoint().await.await.map_err(|panic| self.fail(panic))?;
        self.failure.check()
    }

    /// Replaces the state with another copy's.
    pub(crate) async fn replace(self: &Arc<Self>, source: Arc<Checkpoint>) -> Result<(), ShardError> {
        let (replica, _turn) = (self.clone(), self.saving.lock().await);
        let ledger = Ledger::of(&source)?;
        blocking(move || replica.state.store.replace(&source)).await?;
        self.head.send_replace((ledger.head.position.index, ledger.head.time));
        *self.state.ledger() = ledger;
        self.revise_room();
        Ok(())
    }

    /// After this, nothing writes to the shard's files.
    pub(super) async fn close(self: &Arc<Self>) {
        self.failure.close();
        let (replica, _turn) = (self.clone(), self.saving.lock().await);
        blocking(move || {
            replica.log.close();
            replica.state.store.close();
            replica.state.surroundings.room.revise(std::mem::take(&mut replica.owed_bytes.lock()), 0);
        })
        .await;
    }

    /// True if the record removed a table, which only a checkpoint completes.
    fn enter(&self, record: &Record) -> Result<bool, ShardError> {
        let (mut ledger, mut has_destroyed) = (self.state.ledger(), false);
        match record.kind {
            Kind::Blank => {}
            Kind::Membership => ledger.holders = Some((record.id, codec::decode(&record.payload)?)),
            Kind::Data => {
                let (commit, Surroundings { meters, site, .. }) =
                    (Commit::decode(record.id.index, &record.payload)?, &*self.state.surroundings);
                let before = (record.id.leader == self.copy.0 && meters.is_fresh(&commit)).then(|| ledger.reading());
                before.iter().for_each(|_| meters.count_changes(site, &commit.runs));
                has_destroyed = self.state.apply(&mut ledger, commit)?;
                before.iter().for_each(|before| meters.count_between(before, ledger.reading()));
                self.head.send_replace((record.id.index, ledger.head.time));
            }
        }
        ledger.applied = Some(record.id);
        Ok(has_destroyed)
    }

    /// Waits for the running checkpoint, and starts the next in the background. Its failure stops the shard.
    async fn begin_checkpoint(self: &Arc<Self>) -> JoinHandle<()> {
        let (replica, turn) = (self.clone(), self.saving.clone().lock_owned().await);
        let ledger = self.state.ledger();
        let (note, unsaved) = (codec::encode(&*ledger), self.state.store.begin_checkpoint());
        self.unsaved_log_bytes.store(0, Ordering::Relaxed);
        let checkpoint = move || {
            // A follower can apply a record before its own disk has it. A checkpoint never runs ahead of the log,
            // so that a log which ends before it is known to have lost something.
            let save = || Ok::<_, ShardError>(replica.log.sync().map(|()| replica.state.store.save(unsaved, &note))??);
            let timer = replica.state.surroundings.meters.checkpoints.start_timer();
            if replica.failure.check().is_ok()
                && let Err(cause) = save()
            {
                replica.fail(cause);
            }
            replica.revise_room();
            drop((timer, turn));
        };
        let panics = self.state.surroundings.panics.clone();
        tokio::task::spawn_blocking(move || panics.watch_blocking(checkpoint))
    }

    fn revise_room(&self) {
        let (mut owed, now) = (self.owed_bytes.lock(), self.state.store.bytes_to_save());
        self.state.surroundings.room.revise(std::mem::replace(&mut owed, now), now);
    }
}
