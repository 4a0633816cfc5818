//! One region's events from all the shards, merged by commit time.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::{select_all, try_join_all};
use tidegate_cluster::{Cluster, ShardError, Tail};
use tidegate_event::{Change, Epoch, RegionName, Time, codec};
use tidegate_queue::{Cleared, Commit, Position};
use tokio::time::Instant;

use super::{Format, Interruption, Outlet, StreamId};

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
const PIECE_BYTES: usize = 64 << 10;

pub(crate) enum Start {
    Now,
    Snapshot,
    After(StreamId),
}

/// What a stream owes its reader.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Reset,
    /// The region has been cleared, and the reader must be given what is left of it.
    Cleared,
    Snapshot,
    CatchingUp,
    Live,
    Destroyed,
}

/// A stream's hold on one shard.
struct Lane {
    tail: Tail,
    /// Of the record at the stream's position.
    epoch: Epoch,
    /// No event after this record has been sent.
    last_event: u64,
    /// Records read but not yet sent.
    ahead: VecDeque<Commit>,
}

pub(crate) struct Feed {
    cluster: Cluster,
    region: RegionName,
    format: Format,
    stage: Stage,
    lanes: Vec<Lane>,
    /// The position after the last line written.
    id: StreamId,
    spelled_id: String,
    scratch: Vec<u8>,
    piece: Vec<u8>,
    last_sent: Instant,
}

impl Feed {
    pub(crate) async fn new(
        cluster: Cluster,
        region: RegionName,
        format: Format,
        start: Start,
    ) -> Result<Self, ShardError> {
        let shards = cluster.shards_of(&region).await?;
        let lanes = shards.iter().map(|shard| Lane {
            tail: cluster.tail(*shard),
            epoch: Epoch(0),
            last_event: 0,
            ahead: VecDeque::new(),
        });
        let mut feed = Self {
            lanes: lanes.collect(),
            cluster,
            region,
            format,
            stage: Stage::CatchingUp,
            id: StreamId { history: Epoch(0), positions: vec![Position::default(); shards.len()] },
            spelled_id: String::new(),
            scratch: Vec::new(),
            piece: Vec::new(),
            last_sent: Instant::now(),
        };
        let resumed = match start {
            Start::Now => None,
            Start::Snapshot => return Ok(Self { stage: Stage::Snapshot, ..feed }),
            Start::After(id) if id.positions.len() != shards.len() => return Ok(Self { stage: Stage::Reset, ..feed }),
            Start::After(id) => Some(id),
        };
        let wanted = |lane: usize| resumed.as_ref().map(|id| id.positions[lane]);
        let locating = feed
            .lanes
            .iter_mut()
            .enumerate()
            .map(|(at, lane)| lane.tail.locate(wanted(at).map(|position| position.index)));
        for (lane, (index, epoch)) in try_join_all(locating).await?.into_iter().enumerate() {
            feed.jump(lane, wanted(lane).unwrap_or(Position::after(index)), epoch);
        }
        if resumed.is_some_and(|id| feed.id != id || feed.lanes.iter().any(|lane| lane.epoch == Epoch(0))) {
            feed.stage = Stage::Reset;
        }
        Ok(feed)
    }

    /// Ends when the region is destroyed. It fails when the reader goes, or a shard cannot be reached.
    pub(crate) async fn run(mut self, outlet: Outlet) -> Result<(), Interruption> {
        loop {
            self.stage = match self.stage {
                Stage::Reset | Stage::Cleared => {
                    let op = if self.stage == Stage::Reset { "reset" } else { "clear" };
                    self.format.marker(&mut self.piece, StreamId::UNFINISHED, op);
                    Stage::Snapshot
                }
                Stage::Snapshot => match self.send_snapshots(&outlet).await {
                    Err(Interruption::SnapshotLost) => Stage::Reset,
                    sent => sent?,
                },
                // Every shard has a record of it. Going on past the first could mix the old region with a new one.
                Stage::Destroyed => {
                    self.format.marker(&mut self.piece, StreamId::UNFINISHED, "clear");
                    return self.flush(&outlet).await;
                }
                Stage::CatchingUp | Stage::Live => self.follow(&outlet).await?,
            };
        }
    }

    async fn follow(&mut self, outlet: &Outlet) -> Result<Stage, Interruption> {
        if let Some(stage) = self.send_committed(outlet).await? {
            return Ok(stage);
        }
        if self.stage == Stage::CatchingUp {
            self.mark("live");
        }
        self.flush(outlet).await?;
        self.wait_for_more().await?;
        Ok(Stage::Live)
    }

    /// Each shard's events go on from the very record that its snapshot shows: no gap, and no overlap.
    async fn send_snapshots(&mut self, outlet: &Outlet) -> Result<Stage, Interruption> {
        self.flush(outlet).await?;
        for lane in 0..self.lanes.len() {
            let snapshot = self.cluster.snapshot(self.lanes[lane].tail.shard(), &self.region).await?;
            self.jump(lane, Position::after(snapshot.index), snapshot.epoch);
            outlet.send_snapshot(snapshot, self.format.snapshot()).await?;
        }
        // A shard that had already removed the region's entries has no record left to say so.
        if self.cluster.catalog().kind_of(self.region.as_str()).is_err() {
            return Ok(Stage::Destroyed);
        }
        Ok(Stage::CatchingUp)
    }

    /// Writes the events committed so far. Gives another stage if it cannot go on from the log.
    async fn send_committed(&mut self, outlet: &Outlet) -> Result<Option<Stage>, Interruption> {
        // On a lone member, a write acknowledged before another began has the earlier time, and is applied by the
        // time the later is seen here. So up to this time no shard can still bring an event that belongs earlier.
        let cut = self.lanes.iter_mut().map(|lane| lane.tail.head().1).max().unwrap_or_default();
        loop {
            for (lane, position) in self.lanes.iter_mut().zip(&self.id.positions) {
                if lane.ahead.is_empty() {
                    let Some(commits) = lane.tail.commits(position.next_index()).await? else {
                        return Ok(Some(Stage::Reset));
                    };
                    lane.ahead = commits.into();
                }
            }
            let Some((lane, mut commit)) = self.take_earliest(cut) else { return Ok(None) };
            if commit.info.destroyed.as_ref().is_some_and(|(region, _)| *region == self.region) {
                return Ok(Some(Stage::Destroyed));
            }
            let cleared = commit.info.cleared.take().filter(|cleared| cleared.region == self.region);
            self.send_commit(lane, commit, outlet).await?;
            match cleared {
                Some(cleared) if self.is_empty_after(&cleared) => self.mark("clear"),
                Some(_) => return Ok(Some(Stage::Cleared)),
                None => {}
            }
            tokio::task::consume_budget().await;
        }
    }

    /// Whether the region has no entry at the stream's position, so that its reader needs no snapshot.
    fn is_empty_after(&self, cleared: &Cleared) -> bool {
        let Some(heads) = &cleared.empty_after else { return false };
        let mut lanes = self.lanes.iter().zip(&self.id.positions).zip(heads);
        lanes.all(|((lane, position), head)| lane.last_event <= *head && *head < position.next_index())
    }

    fn take_earliest(&mut self, cut: Time) -> Option<(usize, Commit)> {
        let times = self.lanes.iter().enumerate().filter_map(|(at, lane)| Some((lane.ahead.front()?.info.time, at)));
        let (_, lane) = times.min().filter(|(time, _)| *time <= cut)?;
        Some((lane, self.lanes[lane].ahead.pop_front()?))
    }

    async fn send_commit(&mut self, lane: usize, mut commit: Commit, outlet: &Outlet) -> Result<(), Interruption> {
        let mut read = self.id.positions[lane].within.unwrap_or(0);
        commit.skip(read)?;
        self.set_epoch(lane, commit.info.epoch);
        for run in &commit.runs {
            if run.context.source.region != self.region {
                read += run.count;
                continue;
            }
            let mut rest = &run.body[..];
            for _ in 0..run.count {
                let change: Change<'_> = codec::take(&mut rest)?;
                read += 1;
                if change.op.is_none() {
                    continue;
                }
                self.lanes[lane].last_event = commit.index;
                self.id.positions[lane] = Position { index: commit.index, within: Some(read) };
                self.id.spell(&mut self.scratch, &mut self.spelled_id);
                self.format.event(&mut self.piece, &self.spelled_id, commit.info.time, &run.context, &change)?;
                if self.piece.len() >= PIECE_BYTES {
                    self.flush(outlet).await?;
                }
            }
        }
        self.id.positions[lane] = Position::after(commit.index);
        Ok(())
    }

    /// A heartbeat carries the position, so the reader of a quiet region keeps up with a busy log.
    async fn wait_for_more(&mut self) -> Result<(), Interruption> {
        let next = self.lanes.iter_mut().zip(&self.id.positions);
        let more = select_all(next.map(|(lane, position)| Box::pin(lane.tail.reaches(position.next_index()))));
        let due = self.last_sent + HEARTBEAT_INTERVAL;
        tokio::time::timeout_at(due, more).await.map_or(Ok(()), |(reached, ..)| reached)?;
        if Instant::now() >= due {
            self.mark("heartbeat");
        }
        Ok(())
    }

    fn jump(&mut self, lane: usize, position: Position, epoch: Option<Epoch>) {
        self.set_epoch(lane, epoch.unwrap_or(Epoch(0)));
        self.id.positions[lane] = position;
        self.lanes[lane].last_event = position.index;
        self.lanes[lane].ahead.clear();
    }

    fn set_epoch(&mut self, lane: usize, epoch: Epoch) {
        self.id.history.0 ^= std::mem::replace(&mut self.lanes[lane].epoch, epoch).0 ^ epoch.0;
    }

    fn mark(&mut self, op: &str) {
        self.id.spell(&mut self.scratch, &mut self.spelled_id);
        self.format.marker(&mut self.piece, &self.spelled_id, op);
    }

    async fn flush(&mut self, outlet: &Outlet) -> Result<(), Interruption> {
        if !self.piece.is_empty() {
            outlet.send(std::mem::take(&mut self.piece)).await?;
            self.last_sent = Instant::now();
        }
        Ok(())
    }
}
