//! A shard's leader: it decides requests, and proposes their outcomes one record at a time.
//!
//! Whatever arrives while a record is on its way to the disk goes out as the next. That is all there is to
//! group commit, and it means that a decision rests only on applied state and on its own record.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::impls::ProgressResponder;
use openraft::type_config::alias::CommittedLeaderIdOf;
use parking_lot::Mutex;
use tidegate_event::{Epoch, Time, codec};
use tidegate_queue::{Bookmark, CommitHeader, QueueName};
use tidegate_region::{Author, Draft, Request, StoreError, Verdict};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Replica, blocking};
use crate::ShardError;
use crate::raft::{Payload, Raft, Types};

const WAITING_REQUESTS: usize = 1024;

/// Requests are gathered for one record up to this many bytes.
const GATHER_BYTES: usize = 1 << 20;

/// So few writes are decided on the runtime's own thread, though each may read a page: a hand-over costs more.
const INLINE_WRITES: usize = 16;

/// Cursor moves ride on data records at most this often, so that many queues write little more than one.
const RIDE_INTERVAL: Duration = Duration::from_millis(100);

/// A cursor move that has found no ride for this long gets a record of its own.
const FLUSH_DELAY: Duration = Duration::from_millis(500);

type Reply = oneshot::Sender<Result<Verdict, ShardError>>;

/// Cursor moves that are not in the log yet.
#[derive(Debug, Default)]
struct Moves {
    bookmarks: Mutex<BTreeMap<QueueName, Bookmark>>,
    made: Notify,
}

/// The handle on a shard's leading task.
#[derive(Debug)]
pub(super) struct Leader {
    replica: Arc<Replica>,
    requests: mpsc::Sender<(Request, Reply)>,
    moves: Arc<Moves>,
    stopping: CancellationToken,
    task: TaskTracker,
}

impl Leader {
    /// Waits for the election, and opens an epoch with an empty record. Once that is applied, so is all before it.
    pub(super) async fn start(replica: Arc<Replica>, raft: Raft) -> Result<Self, ShardError> {
        let mut elections = raft.server_metrics();
        let fence = loop {
            // The vote alone would not do: after a restart it still names this member, from the last term.
            let (state, vote) = (elections.borrow_watched().state, elections.borrow_watched().vote);
            if state.is_leader() {
                break vote.leader_id;
            }
            elections.changed().await.map_err(|_| replica.fail("its Raft group has ended"))?;
        };
        let epoch = Epoch(getrandom::u64().map_err(|cause| replica.fail(cause))?);
        let (requests, inbox) = mpsc::channel(WAITING_REQUESTS);
        let (moves, stopping, task) = <(Arc<Moves>, CancellationToken, TaskTracker)>::default();
        let (waiting, last_ride) = (VecDeque::new(), Instant::now());
        let term =
            Term { replica: replica.clone(), raft, fence, epoch, inbox, waiting, moves: moves.clone(), last_ride };
        term.propose(codec::encode(&term.header(Vec::new())).into()).await?;
        task.spawn(term.run(stopping.clone()));
        task.close();
        Ok(Self { replica, requests, moves, stopping, task })
    }

    pub(super) async fn write(&self, request: Request) -> Result<Verdict, ShardError> {
        let (reply, verdict) = oneshot::channel();
        let _ = self.requests.send((request, reply)).await;
        match verdict.await {
            Ok(verdict) => verdict,
            Err(_) if self.stopping.is_cancelled() => Err(self.replica.failure.wait().await),
            Err(_) => Err(self.replica.fail("its leader's task has ended")),
        }
    }

    pub(super) fn move_cursor(&self, queue: QueueName, bookmark: Bookmark) {
        let mut bookmarks = self.moves.bookmarks.lock();
        if bookmarks.is_empty() {
            self.moves.made.notify_one();
        }
        bookmarks.insert(queue, bookmark);
    }

    /// Finishes the requests already made, and stores the cursors.
    pub(super) async fn stop(&self) {
        self.stopping.cancel();
        self.task.wait().await;
    }
}

/// One term of leadership.
struct Term {
    replica: Arc<Replica>,
    raft: Raft,
    /// Raft takes a proposal only in the term in which it was decided.
    fence: CommittedLeaderIdOf<Types>,
    epoch: Epoch,
    inbox: mpsc::Receiver<(Request, Reply)>,
    /// Requests taken from the inbox. The first may be partly decided.
    waiting: VecDeque<(Request, Reply)>,
    moves: Arc<Moves>,
    last_ride: Instant,
}

impl Term {
    async fn run(mut self, stopping: CancellationToken) {
        let mut flush_at = None;
        loop {
            if self.waiting.is_empty() {
                tokio::select! {
                    biased;
                    () = stopping.cancelled(), if !self.inbox.is_closed() => self.inbox.close(),
                    request = self.inbox.recv() => match request {
                        Some(request) => self.waiting.push_back(request),
                        None => return self.flush_moves().await,
                    },
                    () = self.moves.made.notified() => flush_at = Some(Instant::now() + FLUSH_DELAY),
                    () = tokio::time::sleep_until(flush_at.unwrap_or(self.last_ride)), if flush_at.is_some() => {
                        flush_at = None;
                        self.flush_moves().await;
                    }
                }
            } else {
                self.commit_waiting().await;
            }
        }
    }

    async fn flush_moves(&mut self) {
        let bookmarks = self.take_moves();
        if !bookmarks.is_empty() {
            // A failure stops the shard, and is reported there.
            let _ = self.propose(codec::encode(&self.header(bookmarks)).into()).await;
        }
    }

    /// Writes one record, and answers the requests that it completes.
    async fn commit_waiting(&mut self) {
        let mut bytes: usize = self.waiting.iter().map(|(request, _)| request.bytes()).sum();
        while bytes < GATHER_BYTES
            && let Ok(next) = self.inbox.try_recv()
        {
            bytes += next.0.bytes();
            self.waiting.push_back(next);
        }
        let riders = if self.last_ride.elapsed() >= RIDE_INTERVAL { self.take_moves() } else { Vec::new() };
        let header = self.header(riders);
        let mut decision = Decision {
            draft: Draft::new(codec::encode(&header)),
            waiting: std::mem::take(&mut self.waiting),
            verdicts: Vec::new(),
        };
        let (replica, epoch) = (self.replica.clone(), self.epoch);
        if decision.waiting.iter().map(|(request, _)| request.writes()).sum::<usize>() <= INLINE_WRITES {
            decision.make(&replica, epoch);
        } else {
            decision = blocking(move || {
                decision.make(&replica, epoch);
                decision
            })
            .await;
        }

        let Decision { draft, mut waiting, verdicts } = decision;
        let (has_changes, record) = (draft.has_changes(), draft.finish());
        let admitted = if has_changes { self.replica.surroundings.room.admit(record.len()) } else { Ok(()) };
        let committed = match admitted {
            Ok(()) if has_changes || !header.bookmarks.is_empty() => self.propose(record).await,
            Ok(()) => self.replica.failure.check(),
            Err(full) => {
                self.put_back(header.bookmarks);
                Err(full)
            }
        };
        for (reply, verdict) in verdicts {
            let _ = reply.send(committed.clone().and(verdict.map_err(ShardError::from)));
        }
        // The next request may have had writes in the lost record, and must not go on as if it had not.
        if let Err(error) = committed
            && let Some((_, reply)) = waiting.pop_front()
        {
            let _ = reply.send(Err(error));
        }
        self.waiting = waiting;
    }

    fn take_moves(&mut self) -> Vec<(QueueName, Bookmark)> {
        self.last_ride = Instant::now();
        std::mem::take(&mut *self.moves.bookmarks.lock()).into_iter().collect()
    }

    fn put_back(&self, moves: Vec<(QueueName, Bookmark)>) {
        let mut bookmarks = self.moves.bookmarks.lock();
        for (queue, bookmark) in moves {
            bookmarks.entry(queue).or_insert(bookmark);
            self.moves.made.notify_one();
        }
    }

    fn header(&self, bookmarks: Vec<(QueueName, Bookmark)>) -> CommitHeader {
        CommitHeader { epoch: self.epoch, time: self.replica.surroundings.clock.tick(Time::now()), bookmarks }
    }

    /// Returns once the record is committed and applied.
    async fn propose(&self, record: Bytes) -> Result<(), ShardError> {
        self.replica.failure.check()?;
        let (responder, applied) = ProgressResponder::complete_only();
        let proposal = self.raft.write(Payload(record)).with_leader(self.fence).responder(responder);
        proposal.await.map_err(|fatal| self.replica.fail(fatal))?;
        let outcome = applied.await.map_err(|_| self.replica.fail("its Raft group has ended"))?;
        outcome.map(drop).map_err(|refusal| self.replica.fail(refusal))
    }
}

/// The work on one record that may wait for the disk.
struct Decision {
    draft: Draft,
    waiting: VecDeque<(Request, Reply)>,
    verdicts: Vec<(Reply, Result<Verdict, StoreError>)>,
}

impl Decision {
    fn make(&mut self, replica: &Replica, epoch: Epoch) {
        let surroundings = &replica.surroundings;
        let author = Author { site: &surroundings.site, epoch, clock: &surroundings.clock, wall: Time::now() };
        while let Some((request, _)) = self.waiting.front_mut()
            && let Some(verdict) = self.draft.decide(&replica.store, author, request).transpose()
        {
            self.verdicts.extend(self.waiting.pop_front().map(|(_, reply)| (reply, verdict)));
        }
    }
}
