//! Turns the logs of one or several shards into batches for one lane of a queue, and acknowledgements into marks.
//!
//! It does no I/O and reads no clock: it says what it [needs](Dispatcher::needs), and its driver supplies that. It
//! holds a few records of each shard, and of the batches in flight only positions.

mod chunk;
mod foresight;
mod reader;

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Change, Context, Epoch, Op, RegionName, Time};

use self::reader::Reader;
use crate::{Call, Cursor, Lanes, Mark, Place, QueueDefinition, Regions, Report, Sieve, Stall};

/// Enough to fill a long, fast link.
const MAX_BATCHES_IN_FLIGHT: u64 = 1024;

/// A batch that is due waits no longer than this for changes that are known to be in the log.
const FILLING: Duration = Duration::from_millis(100);

/// What a dispatcher wants from a shard.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Need {
    /// Some committed records. If it `waits`, as soon as there are any.
    Records { from: u64, waits: bool },
    /// The leader's word that it will commit nothing more with this time or an earlier one.
    Watermark(Time),
    /// A checkpoint of all that is committed.
    Checkpoint,
    /// The next entries that were last changed by one of these records, from a checkpoint that has the record `saved`.
    /// If it `joins_kin`, those that transactions have written come in atomic groups, and may come more than once.
    Page { regions: Regions, changed: RangeInclusive<u64>, saved: u64, after: Option<Place>, joins_kin: bool },
}

/// The answer to a [`Need`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Supply {
    /// Data records by index, and the last that the shard has.
    Records { records: Vec<(u64, Bytes)>, head: u64 },
    /// The records are reclaimed or damaged.
    Gone,
    /// No record after `head` has this time or an earlier one.
    Watermark { time: Time, head: u64 },
    /// With the last record by which each region has lost entries that no tombstone tells of.
    Checkpoint(Cursor, Vec<(RegionName, u64)>),
    /// From the checkpoint of the record `saved`. The last page has no `next`.
    Page { runs: Bytes, next: Option<Place>, saved: u64 },
}

/// Where a change stands in its shard's log. No other change of any history has the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spot {
    pub epoch: Epoch,
    pub index: u64,
    pub place: u32,
}

/// One change for a batch.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    /// The place of its shard among the dispatcher's.
    pub shard: usize,
    /// None if it is from a scan.
    pub spot: Option<Spot>,
    /// When it was committed.
    pub time: Time,
    pub context: &'a Context,
    pub change: &'a Change<'a>,
    /// What it does to the entries that the consumer sees.
    pub op: Option<Op>,
    /// Whether updates before it may have been left out, so that the consumer need not have its old value.
    pub follows_gap: bool,
}

/// What the readers share.
#[derive(Debug)]
struct Rules {
    sieve: Sieve,
    lanes: Lanes,
    lane: usize,
    /// The place of the shard that holds the replicated regions.
    replicated: Option<usize>,
    conflates: bool,
    /// A batch ends at the first group boundary past either limit.
    batch_size: usize,
    batch_bytes: usize,
}

impl Rules {
    /// A transaction may join any keys of replicated regions, so those all go by the first lane.
    #[inline]
    fn is_own(&self, shard: usize, context: &Context, key: &str) -> bool {
        let is_joint = self.replicated == Some(shard) && self.lanes.go_by_key();
        self.lane == if is_joint { 0 } else { self.lanes.of(context, key) }
    }
}

/// The batch that is being filled.
#[derive(Debug, Default)]
struct Filling {
    number: u64,
    changes: usize,
    bytes: usize,
    /// The group of its last change, if that goes on. The rest of it may not be for this consumer.
    open_group: Option<u64>,
}

impl Filling {
    #[inline]
    fn is_full(&self, rules: &Rules) -> bool {
        self.changes > 0 && (self.changes >= rules.batch_size || self.bytes >= rules.batch_bytes)
    }
}

#[derive(Debug)]
pub struct Dispatcher {
    rules: Rules,
    readers: Vec<Reader>,
    delay: Duration,
    filling: Filling,
    /// When the batch that is being filled has waited long enough.
    deadline: Option<Instant>,
    wake: Option<Instant>,
    /// The number of the oldest batch in flight.
    acknowledged: u64,
    /// What the consumer must be told before anything more.
    halt: Option<Call>,
}

impl Dispatcher {
    /// It starts at a mark in each shard.
    pub fn new(definition: &QueueDefinition, lane: usize, sieve: Sieve, marks: Vec<Mark>, batch_bytes: usize) -> Self {
        let &QueueDefinition { lanes, batch_size, batch_delay: delay, conflates, .. } = definition;
        let readers = marks.into_iter().enumerate().map(|(shard, mark)| Reader::new(shard, mark)).collect();
        let (filling, deadline, wake, acknowledged, halt) = Default::default();
        let rules = Rules { sieve, lanes, lane, replicated: None, conflates, batch_size, batch_bytes };
        Self { rules, readers, delay, filling, deadline, wake, acknowledged, halt }
    }

    /// Says which of its shards, if any, holds the replicated regions.
    #[must_use]
    pub fn with_replicated(mut self, shard: Option<usize>) -> Self {
        self.rules.replicated = shard;
        self
    }

    pub fn sieve(&self) -> &Sieve {
        &self.rules.sieve
    }

    pub fn limit_bytes(&mut self, bytes: usize) {
        self.rules.batch_bytes = bytes;
    }

    pub fn in_flight(&self) -> u64 {
        self.filling.number - self.acknowledged
    }

    /// Everything before each of these is acknowledged, or was not to be delivered.
    pub fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.readers.iter().map(Reader::mark)
    }

    /// For each shard, a record before which lies all that has been put into batches and not acknowledged.
    pub fn doubts(&self) -> impl Iterator<Item = u64> {
        self.readers.iter().map(Reader::doubt)
    }

    /// Whether entries are being delivered in place of changes.
    pub fn is_catching_up(&self) -> bool {
        self.readers.iter().any(Reader::is_catching_up)
    }

    /// What it knows of one shard, added to what its driver knows.
    pub fn report(&self, shard: usize, report: &Report) -> Report {
        let reader = &self.readers[shard];
        let problem = report.problem.clone().or_else(|| self.rules.sieve.lens.failure());
        Report {
            problem,
            oldest: reader.oldest(),
            covered: reader.covered(),
            is_held: reader.is_held(),
            ..report.clone()
        }
    }

    /// When the oldest change that is not acknowledged was committed, unless it is from a scan.
    pub fn oldest(&self) -> Option<Time> {
        self.readers.iter().filter_map(Reader::oldest).min().filter(|_| !self.is_catching_up())
    }

    /// Whether anything is known to wait for the consumer.
    pub fn has_work(&self) -> bool {
        self.readers.iter().any(|reader| reader.oldest().is_some())
    }

    /// What the consumer must be told, once all that comes before it is acknowledged.
    pub fn halt(&self) -> Option<&Call> {
        self.halt.as_ref().filter(|_| self.is_empty())
    }

    /// What to supply next for a shard. With no one to deliver to, it reads only as far as its oldest waiting change.
    pub fn needs(&self, shard: usize, delivering: bool) -> [Option<Need>; 2] {
        let reader = &self.readers[shard];
        [reader.need(&self.rules, delivering), reader.wanted_watermark.filter(|_| delivering).map(Need::Watermark)]
    }

    /// Takes the answer to one of the shard's current [`needs`](Self::needs).
    pub fn handle_supply(&mut self, shard: usize, supply: Supply) -> Result<(), Stall> {
        self.readers[shard].handle_supply(&self.rules, supply)
    }

    /// Feeds changes to `sink`, which gathers them from one call to the next. True when they make a batch, which
    /// then counts as in flight.
    pub fn poll_batch(
        &mut self,
        now: Instant,
        mut sink: impl FnMut(Item<'_>) -> Result<(), Stall>,
    ) -> Result<bool, Stall> {
        self.wake = None;
        if self.in_flight() == MAX_BATCHES_IN_FLIGHT {
            return Ok(false);
        }
        let mut expects_more = false;
        while self.halt.is_none() {
            let fronts = self.readers.iter().enumerate().filter_map(|(at, reader)| Some((reader.front()?, at)));
            let Some((time, earliest)) = fronts.min() else {
                expects_more = self.readers.iter().any(Reader::expects_more);
                break;
            };
            let deadline = *self.deadline.get_or_insert(now + self.delay);
            if !self.is_clear_through(time) {
                expects_more = true;
                break;
            }
            let reader = &mut self.readers[earliest];
            self.halt.clone_from(&reader.halt);
            if self.halt.is_some() {
                break;
            } else if !reader.foresee(&self.rules, now < deadline)? {
                expects_more = true;
                break;
            } else if reader.fill(&self.rules, &mut self.filling, &mut sink)? {
                return Ok(self.seal());
            }
        }
        let Some(deadline) = self.deadline else { return Ok(false) };
        let leaves_at = if expects_more { deadline + FILLING } else { deadline };
        if self.filling.changes > 0 && (now >= leaves_at || self.halt.is_some()) {
            return Ok(self.seal());
        } else if self.filling.changes == 0 && !expects_more {
            self.deadline = None;
        }
        self.wake = [deadline, leaves_at].into_iter().find(|wake| *wake > now).filter(|_| self.deadline.is_some());
        Ok(false)
    }

    /// When [`poll_batch`](Self::poll_batch) is due again, even if nothing is supplied.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.wake
    }

    /// Has what waits now leave without the rest of its delay.
    pub fn hurry(&mut self, now: Instant) {
        self.deadline = self.deadline.map(|deadline| deadline.min(now));
    }

    /// The oldest batch in flight has been delivered.
    pub fn handle_ack(&mut self) {
        if self.in_flight() > 0 {
            self.readers.iter_mut().for_each(|reader| reader.handle_ack(self.acknowledged));
            self.acknowledged += 1;
        }
    }

    /// Gives up on the batch that is being filled and on all but the oldest `kept` in flight, so that they are made
    /// again.
    pub fn rewind(&mut self, kept: u64) {
        let number = self.acknowledged + kept.min(self.in_flight());
        self.readers.iter_mut().for_each(|reader| reader.rewind(number));
        (self.filling, self.wake, self.halt) = (Filling { number, ..Filling::default() }, None, None);
    }

    fn is_empty(&self) -> bool {
        self.in_flight() == 0 && self.filling.changes == 0
    }

    fn seal(&mut self) -> bool {
        (self.filling, self.deadline) = (Filling { number: self.filling.number + 1, ..Filling::default() }, None);
        true
    }

    /// Whether no shard can still bring a change from before `time`. Those that can are asked for a watermark.
    fn is_clear_through(&mut self, time: Time) -> bool {
        let (latest, mut is_clear) = (self.readers.iter().filter_map(Reader::latest).max().unwrap_or(time), true);
        for reader in self.readers.iter_mut().filter(|reader| reader.front().is_none()) {
            is_clear &= reader.clear_through(time, latest);
        }
        is_clear
    }
}

#[cfg(test)]
mod tests;
