//! A copy's task as leader: whenever Raft elects it, it decides requests and proposes one record at a time.
//!
//! Whatever arrives while a record is on its way to the disks goes out as the next. That is all there is to
//! group commit, and it means that a decision rests only on applied state and on its own record.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use openraft::ReadPolicy;
use openraft::async_runtime::WatchReceiver;
use openraft::impls::ProgressResponder;
use openraft::type_config::alias::CommittedLeaderIdOf;
use tidegate_event::{Epoch, RegionName, Time};
use tidegate_queue::CommitInfo;
use tidegate_region::Verdict;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::group::abandonment;
use super::{Replica, blocking};
use crate::raft::{Payload, Raft, Types};
use crate::state::{Annex, Decision, Errand, Proposal, Purpose, Rehearsal, Waiting};
use crate::{Catalog, ShardError, id};

const WAITING_JOBS: usize = 1024;

/// Requests are gathered for one record up to this many bytes.
const GATHER_BYTES: usize = 1 << 20;

/// So few writes are decided on the runtime's own thread, though each may read a page: a hand-over costs more.
const INLINE_WRITES: usize = 16;

/// Cursor moves ride on data records at most this often, so that many queues write little more than one.
const RIDE_INTERVAL: Duration = Duration::from_millis(400);

/// A cursor move that has found no ride for this long gets a record of its own.
const FLUSH_DELAY: Duration = Duration::from_millis(500);

/// A record that holds no writes.
#[derive(Debug)]
pub(crate) enum Chore {
    /// Stores the cursor moves that are waiting.
    Flush,
    /// The next version of the catalog. It is refused if another has come first.
    Catalog(Box<Catalog>),
    Destroy(RegionName, u64),
    Errand(Errand),
}

#[derive(Debug)]
enum Job {
    Write(Waiting),
    Chore(Chore, oneshot::Sender<Result<Verdict, ShardError>>),
}

/// The handle on the task.
#[derive(Debug)]
pub(super) struct Leader {
    jobs: mpsc::Sender<Job>,
    moves: Arc<Notify>,
    /// Some while this copy leads and has applied all that came before its term.
    pub(super) epoch: watch::Receiver<Option<Epoch>>,
    task: AbortOnDropHandle<()>,
}

impl Leader {
    pub(super) fn start(replica: Arc<Replica>, raft: Raft) -> Self {
        let ((jobs, inbox), (epochs, epoch), moves) =
            (mpsc::channel(WAITING_JOBS), watch::channel(None), Arc::<Notify>::default());
        let panics = replica.state.surroundings.panics.clone();
        let task = tokio::spawn(panics.watch(Office { replica, raft, inbox, moves: moves.clone(), epochs }.run()));
        Self { jobs, moves, epoch, task: AbortOnDropHandle::new(task) }
    }

    pub(super) async fn write(&self, proposal: Proposal, stored: Option<Rehearsal>) -> Result<Verdict, ShardError> {
        let (answer, verdict) = oneshot::channel();
        let mut waiting = Waiting::new(proposal, answer)?;
        waiting.stored = stored.map(Box::new);
        self.submit(Job::Write(waiting), verdict).await
    }

    pub(super) async fn record(&self, chore: Chore) -> Result<(), ShardError> {
        let (answer, verdict) = oneshot::channel();
        self.submit(Job::Chore(chore, answer), verdict).await.map(drop)
    }

    pub(super) fn note_move(&self) {
        self.moves.notify_one();
    }

    pub(super) fn stop(&self) {
        self.task.abort();
    }

    /// A job that is dropped unanswered met the end of a term. Its receipt, if any, makes it safe to repeat.
    async fn submit(
        &self,
        job: Job,
        verdict: oneshot::Receiver<Result<Verdict, ShardError>>,
    ) -> Result<Verdict, ShardError> {
        let _ = self.jobs.send(job).await;
        verdict.await.unwrap_or(Err(ShardError::NotLeader))
    }
}

/// What lasts from one term to the next.
struct Office {
    replica: Arc<Replica>,
    raft: Raft,
    inbox: mpsc::Receiver<Job>,
    moves: Arc<Notify>,
    epochs: watch::Sender<Option<Epoch>>,
}

impl Office {
    async fn run(mut self) {
        let (replica, raft) = (self.replica.clone(), self.raft.clone());
        tokio::select! {
            end = AssertUnwindSafe(self.hold_terms()).catch_unwind() => {
                replica.fail(if end.is_ok() { "its Raft group has ended" } else { "its leader has panicked" });
                if let Err(panic) = end {
                    replica.state.surroundings.panics.report(&*panic);
                }
            }
            _ = replica.failure.wait() => {}
        }
        self.announce(None);
        drop(self);
        // A copy that has stopped must not go on being elected.
        let _ = raft.shutdown().await;
    }

    async fn hold_terms(&mut self) {
        let (mut elections, raft) = (self.raft.server_metrics(), self.raft.clone());
        loop {
            // The vote alone would not do: after a restart it still names this copy, from the last term.
            let standing = |metrics: &openraft::metrics::RaftServerMetrics<Types>| {
                metrics.state.is_leader().then_some(metrics.vote.leader_id)
            };
            let Some(fence) = standing(&elections.borrow_watched()) else {
                tokio::select! {
                    biased;
                    changed = elections.changed() => if changed.is_err() { return },
                    Some(_refused) = self.inbox.recv() => {}
                }
                continue;
            };
            let deposed = async {
                while elections.changed().await.is_ok() && standing(&elections.borrow_watched()) == Some(fence) {}
            };
            let term = Term {
                office: self,
                fence,
                epoch: Epoch(id::random()),
                waiting: VecDeque::new(),
                last_ride: Instant::now(),
            };
            let has_lapsed = tokio::select! {
                _ = term.run() => true,
                () = abandonment(&raft) => true,
                () = deposed => false,
            };
            self.announce(None);
            if self.raft.is_initialized().await.is_err() {
                return;
            } else if has_lapsed {
                // Raft refuses proposals while a majority is silent or leadership is being handed over.
                while self.inbox.try_recv().is_ok() {}
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }

    fn announce(&self, epoch: Option<Epoch>) {
        if self.epochs.send_replace(epoch) != epoch {
            let (shard, surroundings) = (self.replica.id, &self.replica.state.surroundings);
            surroundings.duties.send_replace(());
            // A lone member always leads.
            if surroundings.catalog().members.len() > 1 {
                let state = if epoch.is_some() { "led" } else { "not-led" };
                tracing::info!(%shard, "a shard is {} here", state.replace('-', " "));
                surroundings.bulletins.post("shard", shard, state, None);
            }
        }
    }
}

/// One unbroken stretch of leadership. It ends at the first proposal whose outcome is not known to be a commit, or
/// when its majority has long been silent.
struct Term<'a> {
    office: &'a mut Office,
    /// Raft takes a proposal only in the term in which it was decided.
    fence: CommittedLeaderIdOf<Types>,
    epoch: Epoch,
    waiting: VecDeque<Waiting>,
    last_ride: Instant,
}

/// The end of a [`Term`].
struct Lapsed;

impl Term<'_> {
    async fn run(mut self) -> Result<(), Lapsed> {
        // Once a first record is applied, so is all before it. Until then, it is not known which queues are new.
        self.propose(CommitInfo { bookmarks: Vec::new(), ..self.info(Annex::default()) }.trailer().into()).await?;
        self.office.replica.has_caught_up.store(true, Ordering::Relaxed);
        self.office.announce(Some(self.epoch));
        let mut flush_at = None;
        loop {
            let mut job = self.office.inbox.try_recv().ok();
            if job.is_none() && self.waiting.is_empty() {
                tokio::select! {
                    biased;
                    Some(next) = self.office.inbox.recv() => job = Some(next),
                    () = self.office.moves.notified() => flush_at = flush_at.or(Some(Instant::now() + FLUSH_DELAY)),
                    () = tokio::time::sleep_until(flush_at.unwrap_or(self.last_ride)), if flush_at.is_some() => {
                        flush_at = None;
                        self.record(Chore::Flush).await?;
                    }
                }
            }
            self.gather(job).await?;
            if !self.waiting.is_empty() {
                self.commit_waiting().await?;
            }
        }
    }

    /// Takes jobs from the inbox, `job` and those behind it, until a record's worth waits.
    async fn gather(&mut self, mut job: Option<Job>) -> Result<(), Lapsed> {
        let mut bytes: usize = self.waiting.iter().map(|waiting| waiting.request.bytes()).sum();
        while let Some(next) = job {
            match next {
                Job::Write(waiting) if waiting.answer.is_closed() => {}
                Job::Write(waiting) => {
                    bytes += waiting.request.bytes();
                    self.waiting.push_back(waiting);
                }
                Job::Chore(chore, answer) => {
                    if let Some(outcome) = self.record(chore).await? {
                        let _ = answer.send(outcome.map(|()| Verdict::Done));
                    }
                }
            }
            job = if bytes < GATHER_BYTES { self.office.inbox.try_recv().ok() } else { None };
        }
        Ok(())
    }

    /// None if the chore has been overtaken by another version of the catalog, and must be worked out again.
    async fn record(&mut self, chore: Chore) -> Result<Option<Result<(), ShardError>>, Lapsed> {
        let (state, epoch) = (self.office.replica.state.clone(), self.epoch);
        let info = match chore {
            Chore::Flush => match self.with_moves(self.info(Annex::default())) {
                info if info.bookmarks.is_empty() => return Ok(Some(Ok(()))),
                info => info,
            },
            Chore::Catalog(next) if next.version != state.surroundings.catalog().version + 1 => return Ok(None),
            Chore::Catalog(next) => self.info(Annex::of(*next)),
            Chore::Destroy(region, version)
                if state.ledger().destroyed.get(&region).is_some_and(|(last, _)| *last >= version) =>
            {
                return Ok(Some(Ok(())));
            }
            Chore::Destroy(region, version) => {
                let info =
                    self.with_moves(CommitInfo { destroyed: Some((region, version)), ..self.info(Annex::default()) });
                self.propose(info.trailer().into()).await?;
                // Marks of this epoch would claim the writes that have just been given up, so it ends here.
                return Err(Lapsed);
            }
            Chore::Errand(errand) => match blocking(move || state.plan(epoch, Time::now(), errand)).await {
                Ok(Some(info)) => info,
                outcome => return Ok(Some(outcome.map(drop))),
            },
        };
        self.propose(info.trailer().into()).await.map(|()| Some(Ok(())))
    }

    /// Writes one record, and answers the requests that it completes.
    async fn commit_waiting(&mut self) -> Result<(), Lapsed> {
        let (state, epoch, waiting) =
            (self.office.replica.state.clone(), self.epoch, std::mem::take(&mut self.waiting));
        let mut info = self.info(Annex::default());
        let writes: usize = waiting.iter().map(|waiting| waiting.request.writes()).sum();
        let catalog = state.surroundings.catalog();
        let runs_code = |region| {
            catalog
                .definitions
                .regions
                .get(region)
                .is_some_and(|region| region.resolver.is_code() || region.charter.writer.is_some())
        };
        let is_quick = writes <= INLINE_WRITES
            && !waiting.iter().any(|waiting| matches!(waiting.purpose, Purpose::Call(_)))
            && !waiting.iter().flat_map(|waiting| waiting.request.regions()).any(runs_code);
        let decide = move || Decision::make(&state, epoch, Time::now(), waiting);
        let mut decision = if is_quick { decide() } else { blocking(decide).await };
        match decision.bytes().map(|bytes| self.office.replica.state.surroundings.room.admit(bytes)) {
            None => {
                // With no record to prove it, the verdicts hold only if this copy still leads.
                let confirmed = self.office.raft.ensure_linearizable(ReadPolicy::ReadIndex).await;
                confirmed.ok().filter(|read| *read.committed_leader_id() == self.fence).ok_or(Lapsed)?;
            }
            Some(Err(full)) => {
                // The next request may have had writes in the lost record, and must not go on as if it had not.
                let partial = decision.waiting.pop_front();
                decision.verdicts.extend(partial.map(|partial| (partial.answer, Ok(Verdict::Done))));
                decision.verdicts.iter_mut().for_each(|(_, verdict)| *verdict = Err(full.clone()));
            }
            Some(Ok(())) => {
                if self.last_ride.elapsed() >= RIDE_INTERVAL {
                    info = self.with_moves(info);
                }
                self.propose(decision.take_record(info)).await?;
            }
        }
        decision.verdicts.into_iter().for_each(|(answer, verdict)| drop(answer.send(verdict)));
        self.waiting = decision.waiting;
        Ok(())
    }

    fn with_moves(&mut self, mut info: CommitInfo) -> CommitInfo {
        self.last_ride = Instant::now();
        info.bookmarks.extend(self.office.replica.state.take_moves(self.epoch));
        info
    }

    fn info(&self, annex: Annex) -> CommitInfo {
        self.office.replica.state.info(self.epoch, Time::now(), &annex)
    }

    /// Returns once the record is committed and applied.
    async fn propose(&self, record: Bytes) -> Result<(), Lapsed> {
        let (responder, applied) = ProgressResponder::complete_only();
        self.office
            .raft
            .write(Payload(record))
            .with_leader(self.fence)
            .responder(responder)
            .await
            .map_err(|_| Lapsed)?;
        applied.await.map_err(|_| Lapsed)?.map(drop).map_err(|_| Lapsed)
    }
}
