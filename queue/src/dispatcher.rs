//! Turns one shard's log into batches for one queue, and acknowledgements into cursor moves.
//!
//! It does no I/O: it says what it [needs](Dispatcher::need), and its driver supplies that. When the log
//! no longer reaches back to the cursor, it delivers the entries changed since then instead, and goes on
//! from a checkpoint.

use std::collections::VecDeque;

use tidegate_event::codec::{self, Malformed};
use tidegate_event::{Change, Context, RegionName, Run, Time};

use crate::{Commit, Cursor, Position, Selection};

/// Enough to fill a long, fast link. Only positions are held for them, never events.
const MAX_BATCHES_IN_FLIGHT: usize = 1024;

/// A batch ends at the first group boundary past either limit.
#[derive(Clone, Copy, Debug)]
pub struct BatchLimits {
    pub changes: usize,
    pub bytes: usize,
}

/// The last entry that a scan of the checkpoint has passed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub region: RegionName,
    pub key: String,
}

/// What a dispatcher wants from its shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Need {
    /// Some committed records, as soon as there are any.
    Records { from: u64 },
    /// A checkpoint of all that is committed.
    Checkpoint,
    /// The next checkpointed entries that the record `since`, or a later one, changed.
    Page { since: u64, after: Option<Place> },
}

/// The answer to a [`Need`].
#[derive(Debug)]
pub enum Supply {
    Records(Vec<Commit>),
    /// The records are reclaimed or damaged.
    Gone,
    Checkpoint(Cursor),
    /// The last page has no `next`.
    Page {
        runs: Vec<Run>,
        next: Option<Place>,
    },
}

#[derive(Clone, Debug)]
enum Mode {
    Log,
    FellOff,
    /// Once the scan ends, all before `target` has been covered.
    Scan {
        target: Cursor,
        after: Option<Place>,
    },
}

#[derive(Clone, Debug)]
struct Progress {
    cursor: Cursor,
    mode: Mode,
}

#[derive(Debug)]
enum ChunkOf {
    Record { index: u64 },
    Page { next: Option<Place> },
}

/// Supplied changes that no batch has taken yet.
#[derive(Debug)]
struct Chunk {
    of: ChunkOf,
    time: Time,
    runs: VecDeque<Run>,
}

#[derive(Debug)]
struct Flight {
    oldest: Time,
    /// What its acknowledgement proves, including unselected changes that follow it.
    reaches: Progress,
}

/// The state of one queue on one shard.
#[derive(Debug)]
pub struct Dispatcher {
    selection: Selection,
    limits: BatchLimits,
    acknowledged: Progress,
    flights: VecDeque<Flight>,
    read: Progress,
    chunks: VecDeque<Chunk>,
    /// The time of the oldest waiting change, while that is not among the chunks.
    waiting_since: Option<Time>,
}

impl Dispatcher {
    pub fn new(selection: Selection, limits: BatchLimits, cursor: Cursor) -> Self {
        let read = Progress { cursor, mode: Mode::Log };
        let (flights, chunks) = Default::default();
        Self { selection, limits, acknowledged: read.clone(), flights, read, chunks, waiting_since: None }
    }

    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    /// Everything before this cursor is acknowledged, or was not selected.
    pub fn cursor(&self) -> &Cursor {
        &self.acknowledged.cursor
    }

    /// Whether the queue fell off the log and has not yet made up for it.
    pub fn is_catching_up(&self) -> bool {
        !matches!(self.acknowledged.mode, Mode::Log)
    }

    pub fn limit_bytes(&mut self, bytes: usize) {
        self.limits.bytes = bytes;
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// When the oldest unacknowledged change was committed.
    pub fn oldest(&self) -> Option<Time> {
        let buffered = self.chunks.front().map(|chunk| chunk.time);
        self.flights.front().map(|flight| flight.oldest).or(buffered).or(self.waiting_since)
    }

    /// What to supply next. With no one to deliver to, it reads only as far as its oldest waiting change.
    pub fn need(&self, delivering: bool) -> Option<Need> {
        let from = self.read.cursor.position.next_index();
        match &self.read.mode {
            _ if !self.chunks.is_empty() => None,
            Mode::Log => Some(Need::Records { from }),
            Mode::FellOff => delivering.then_some(Need::Checkpoint),
            Mode::Scan { after, .. } => delivering.then(|| Need::Page { since: from, after: after.clone() }),
        }
    }

    /// Takes the answer to the current [`need`](Self::need).
    pub fn handle_supply(&mut self, supply: Supply) -> Result<(), Malformed> {
        let waiting_since = self.waiting_since.unwrap_or(self.read.cursor.time);
        match supply {
            Supply::Records(mut commits) => {
                let position = self.read.cursor.position;
                if let (Some(first), Some(read)) = (commits.first_mut(), position.within) {
                    first.skip(read)?;
                }
                self.waiting_since = None;
                self.chunks.extend(commits.into_iter().map(|Commit { index, info, runs }| Chunk {
                    of: ChunkOf::Record { index },
                    time: info.time,
                    runs: runs.into(),
                }));
            }
            Supply::Gone => (self.read.mode, self.waiting_since) = (Mode::FellOff, Some(waiting_since)),
            Supply::Checkpoint(target) => self.read.mode = Mode::Scan { target, after: None },
            Supply::Page { runs, next } => {
                self.waiting_since = next.is_some().then_some(waiting_since);
                self.chunks.push_back(Chunk { of: ChunkOf::Page { next }, time: waiting_since, runs: runs.into() });
            }
        }
        self.pass_unselected();
        self.flights.back_mut().map_or(&mut self.acknowledged, |flight| &mut flight.reaches).clone_from(&self.read);
        Ok(())
    }

    /// Feeds the next batch to `sink` and counts it as in flight. False if there is none, or no room for one.
    pub fn poll_batch(&mut self, mut sink: impl FnMut(&Context, &Change<'_>)) -> Result<bool, Malformed> {
        let Some(oldest) = self.chunks.front().map(|chunk| chunk.time) else { return Ok(false) };
        if self.flights.len() == MAX_BATCHES_IN_FLIGHT {
            return Ok(false);
        }
        let (mut changes, mut bytes, mut full) = (0, 0, false);
        while !full && let Some(run) = self.chunks.front().and_then(|chunk| chunk.runs.front()) {
            let (mut rest, mut taken) = (&run.body[..], 0);
            while !full && taken < run.count {
                let change: Change<'_> = codec::take(&mut rest)?;
                sink(&run.context, &change);
                taken += 1;
                changes += 1;
                bytes += change.version.key.len() + change.version.entry.len();
                full =
                    (changes >= self.limits.changes || bytes >= self.limits.bytes) && !change.version.group.continues();
            }
            self.pass(taken, run.body.len() - rest.len());
            self.pass_unselected();
        }
        self.flights.push_back(Flight { oldest, reaches: self.read.clone() });
        Ok(true)
    }

    /// The oldest batch in flight has been delivered.
    pub fn handle_ack(&mut self) {
        if let Some(flight) = self.flights.pop_front() {
            self.acknowledged = flight.reaches;
        }
    }

    /// Gives up on the batches in flight, so that they are sent again.
    pub fn rewind(&mut self) {
        if !self.flights.is_empty() {
            self.waiting_since = self.oldest();
            self.flights.clear();
            self.chunks.clear();
            self.read.clone_from(&self.acknowledged);
        }
    }

    /// Moves on until the first chunk begins with a selected change, or no chunk is left.
    fn pass_unselected(&mut self) {
        while let Some(chunk) = self.chunks.front_mut() {
            match (chunk.runs.front(), &mut chunk.of) {
                (Some(run), _) if self.selection.takes(&run.context.source) => return,
                (Some(run), _) => {
                    let (count, bytes) = (run.count, run.body.len());
                    self.pass(count, bytes);
                    continue;
                }
                (None, ChunkOf::Record { index }) => {
                    (self.read.cursor.position, self.read.cursor.time) = (Position::after(*index), chunk.time);
                }
                (None, ChunkOf::Page { next }) => match (&mut self.read.mode, next.take()) {
                    (Mode::Scan { target, .. }, None) => {
                        self.read = Progress { cursor: std::mem::take(target), mode: Mode::Log };
                    }
                    (Mode::Scan { after, .. }, next) => *after = next,
                    _ => unreachable!("pages are needed only during a scan"),
                },
            }
            self.chunks.pop_front();
        }
    }

    /// Moves past the first changes of the first run.
    fn pass(&mut self, count: u32, bytes: usize) {
        let chunk = &mut self.chunks[0];
        let run = &mut chunk.runs[0];
        if let ChunkOf::Record { index } = chunk.of {
            let cursor = &mut self.read.cursor;
            cursor.position = Position { index, within: Some(cursor.position.within.unwrap_or(0) + count) };
            cursor.time = chunk.time;
            cursor.tally.add(&run.context.source, count);
        }
        run.advance(count, bytes);
        if run.count == 0 {
            chunk.runs.pop_front();
        }
    }
}

#[cfg(test)]
mod tests;
