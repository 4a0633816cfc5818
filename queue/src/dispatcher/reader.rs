//! One lane's hold on one shard: what it has been supplied, has put into batches, and has had acknowledged.

use std::collections::VecDeque;

use bytes::Bytes;
use tidegate_event::codec::Item as _;
use tidegate_event::{CLEAR_KEY, Change, Op, Run, Time};

use super::chunk::{Chunk, ChunkOf};
use super::foresight::Foresight;
use super::{Filling, Item, Need, Rules, Spot, Supply};
use crate::sieve::{Consumer, Fate, Whence};
use crate::{Call, Cursor, Mark, Position, Regions, Reset, Scan, ScanOf, Stall};

#[derive(Clone, Debug)]
struct Progress {
    mark: Mark,
    /// While updates are left out for others that are yet to be read: the last record that can hold those, and how
    /// many selected changes came before the first.
    owing: Option<(u64, u64)>,
}

#[derive(Debug)]
struct Flight {
    batch: u64,
    oldest: Time,
    /// What its acknowledgement proves, including the changes after it that are not delivered.
    reaches: Progress,
}

/// Where changes go as they are read, and the batch that they are counted for.
type Outlet<'a, Sink> = Option<(&'a mut Filling, &'a mut Sink)>;
type NoSink = fn(Item<'_>) -> Result<(), Stall>;

#[derive(Debug)]
pub(super) struct Reader {
    shard: usize,
    acknowledged: Progress,
    flights: VecDeque<Flight>,
    read: Progress,
    /// The first begins with a change to deliver, or with a halt.
    chunks: VecDeque<Chunk>,
    pub(super) halt: Option<Call>,
    /// Whether the log no longer reaches back to what has been read.
    has_fallen_off: bool,
    /// The time of the oldest waiting change, while that is not among the chunks.
    waiting_since: Option<Time>,
    /// The last record that the shard is known to have.
    head: u64,
    /// No record that has not been supplied is older than this.
    supplied_through: Time,
    /// No record after the head is as old as this.
    watermark: Time,
    pub(super) wanted_watermark: Option<Time>,
    foresight: Option<Foresight>,
    /// Of the current pass of conflation.
    horizon: u64,
    is_lingering: bool,
}

impl Reader {
    pub(super) fn new(shard: usize, mark: Mark) -> Self {
        let waiting_since = mark.scan.as_ref().map(|_| mark.cursor.time);
        let read = Progress { mark, owing: None };
        Self {
            shard,
            acknowledged: read.clone(),
            flights: VecDeque::new(),
            read,
            chunks: VecDeque::new(),
            halt: None,
            has_fallen_off: false,
            waiting_since,
            head: 0,
            supplied_through: Time::default(),
            watermark: Time::default(),
            wanted_watermark: None,
            foresight: None,
            horizon: 0,
            is_lingering: false,
        }
    }

    pub(super) fn mark(&self) -> &Mark {
        &self.acknowledged.mark
    }

    pub(super) fn doubt(&self) -> u64 {
        self.flights.back().map_or(0, |flight| flight.reaches.mark.cursor.position.index + 1)
    }

    pub(super) fn covered(&self) -> Option<u64> {
        self.acknowledged.owing.map(|(_, covered)| covered)
    }

    pub(super) fn is_held(&self) -> bool {
        self.halt.is_some()
    }

    pub(super) fn is_catching_up(&self) -> bool {
        self.has_fallen_off || self.read.mark.scan.is_some() || self.mark().scan.is_some()
    }

    /// When the oldest unacknowledged change was committed.
    pub(super) fn oldest(&self) -> Option<Time> {
        let buffered = self.chunks.front().map(|chunk| chunk.time);
        self.flights.front().map(|flight| flight.oldest).or(buffered).or(self.waiting_since)
    }

    /// The time by which its next change is merged with those of other shards. A scan comes before any record.
    pub(super) fn front(&self) -> Option<Time> {
        let time = |chunk: &Chunk| chunk.index().map_or(Time::default(), |_| chunk.time);
        self.chunks.front().map(time).or(self.halt.as_ref().map(|_| Time::default()))
    }

    pub(super) fn latest(&self) -> Option<Time> {
        self.chunks.back().filter(|chunk| chunk.index().is_some()).map(|chunk| chunk.time)
    }

    pub(super) fn expects_more(&self) -> bool {
        self.read.mark.scan.is_some() || self.next_index() <= self.head
    }

    /// Whether nothing from before `time` can still come. If that is not known, it asks about all up to `latest`.
    pub(super) fn clear_through(&mut self, time: Time, latest: Time) -> bool {
        let is_clear = self.supplied_through >= time || (self.watermark >= time && self.next_index() > self.head);
        if !is_clear && self.watermark < time {
            self.wanted_watermark.get_or_insert(latest);
        }
        time == Time::default() || (is_clear && self.read.mark.scan.is_none() && !self.has_fallen_off)
    }

    pub(super) fn need(&self, rules: &Rules, delivering: bool) -> Option<Need> {
        let from = self.next_index();
        if let Some(ahead) = self.foresight.as_ref().filter(|ahead| !ahead.is_fixed) {
            let is_wanted = delivering && (!ahead.has_seen_enough() || self.is_lingering);
            return is_wanted.then(|| Need::Records { from: ahead.next, waits: ahead.horizon.is_some() });
        }
        let page = |regions: &Regions, changed, saved: &Cursor, scan: &Scan| Need::Page {
            regions: regions.clone(),
            changed,
            saved: saved.position.index,
            after: scan.after.clone(),
            joins_kin: matches!(rules.sieve.consumer, Consumer::Site),
        };
        match &self.read.mark.scan {
            _ if !self.chunks.is_empty() || self.halt.is_some() => None,
            None if !self.has_fallen_off => Some(Need::Records { from, waits: true }),
            _ if !delivering => None,
            None => Some(Need::Checkpoint),
            Some(scan @ Scan { of: ScanOf::Changes(target), .. }) => {
                Some(page(&rules.sieve.selection.regions, from..=u64::MAX, target, scan))
            }
            Some(scan @ Scan { of: ScanOf::Snapshot { regions, .. }, .. }) => {
                let regions = if *regions == Regions::All { &rules.sieve.selection.regions } else { regions };
                // Where a key has no one lane, another may have passed the change that this one would leave to it.
                let (cursor, is_shared) = (&self.read.mark.cursor, !rules.lanes.go_by_key());
                Some(page(regions, 0..=if is_shared { u64::MAX } else { cursor.position.index }, cursor, scan))
            }
        }
    }

    pub(super) fn handle_supply(&mut self, rules: &Rules, supply: Supply) -> Result<(), Stall> {
        let waiting_since = self.waiting_since.unwrap_or(self.read.mark.cursor.time);
        match (supply, self.foresight.as_mut().filter(|ahead| !ahead.is_fixed)) {
            (Supply::Watermark { time, head }, _) => {
                (self.watermark, self.head, self.wanted_watermark) = (time, self.head.max(head), None);
                return Ok(());
            }
            (Supply::Records { records, head }, Some(_)) => return self.look_ahead(rules, &records, head),
            (_, Some(ahead)) => ahead.is_blocked = true,
            (Supply::Records { records, head }, None) => {
                let position = self.read.mark.cursor.position;
                (self.head, self.waiting_since) =
                    (self.head.max(head), self.waiting_since.filter(|_| records.is_empty()));
                for (index, payload) in &records {
                    let read = position.within.filter(|_| *index == position.index).unwrap_or(0);
                    let chunk = Chunk::record(*index, payload, read)?;
                    self.supplied_through = chunk.time;
                    self.chunks.push_back(chunk);
                }
            }
            (Supply::Gone, None) => {
                (self.has_fallen_off, self.waiting_since, self.foresight) = (true, Some(waiting_since), None);
                // Where a key has no one lane, a scan cannot tell which entries are this lane's.
                let is_reset = matches!(rules.sieve.consumer, Consumer::Listener { is_mirror, .. } if !is_mirror || !rules.lanes.go_by_key());
                self.halt = is_reset.then(|| Call::reset(Reset::Gap));
            }
            (Supply::Checkpoint(_, untraced), None)
                if rules.sieve.would_miss(&untraced, self.read.mark.cursor.position) =>
            {
                self.halt = Some(Call::reset(Reset::Gap));
            }
            (Supply::Checkpoint(target, _), None) => {
                (self.read.mark.scan, self.has_fallen_off) = (Some(Scan::new(ScanOf::Changes(target))), false);
            }
            (Supply::Page { runs, next, saved }, None) => {
                (self.waiting_since, self.read.mark.reveals_through) = (next.is_some().then_some(waiting_since), saved);
                self.chunks.push_back(Chunk {
                    of: ChunkOf::Page { next },
                    time: waiting_since,
                    runs: Run::split(&runs)?.into(),
                });
            }
        }
        self.seek(rules)
    }

    /// Whether the first chunk can be read, which under conflation takes looking ahead. If it `may_linger`, the
    /// horizon moves on with the log until there is a batch's worth.
    pub(super) fn foresee(&mut self, rules: &Rules, may_linger: bool) -> Result<bool, Stall> {
        if !rules.conflates || self.chunks[0].index().is_none() {
            return Ok(true);
        } else if self.foresight.is_none() {
            let next = self.next_index();
            let mut ahead = Foresight::new(
                next,
                Some(self.horizon).filter(|horizon| *horizon >= self.chunks[0].index().unwrap_or(next)),
            );
            self.chunks.iter().try_for_each(|chunk| ahead.look(rules, self.whence(None), chunk))?;
            self.foresight = Some(ahead);
        }
        let Some(ahead) = self.foresight.as_mut().filter(|ahead| !ahead.is_fixed) else { return Ok(true) };
        let is_at_head = ahead.next > self.head;
        self.is_lingering = may_linger
            && is_at_head
            && ahead.could_linger(rules)
            && ahead.horizon.is_some_and(|last| last >= self.head);
        if ahead.has_seen_enough() && !self.is_lingering {
            self.horizon = ahead.horizon.unwrap_or(0).max(ahead.end);
            ahead.fix();
        }
        Ok(ahead.is_fixed)
    }

    /// Puts changes of the first chunk into the batch. True if that is then full.
    pub(super) fn fill<Sink>(&mut self, rules: &Rules, batch: &mut Filling, sink: &mut Sink) -> Result<bool, Stall>
    where
        Sink: FnMut(Item<'_>) -> Result<(), Stall>,
    {
        let (oldest, before) = (self.chunks[0].time, batch.changes);
        // No group goes on past its record.
        let is_full = self.read_chunk(rules, Some((batch, sink)))? || batch.is_full(rules);
        if batch.changes > before && self.flights.back().is_none_or(|flight| flight.batch != batch.number) {
            self.flights.push_back(Flight { batch: batch.number, oldest, reaches: self.read.clone() });
        }
        self.seek(rules).map(|()| is_full)
    }

    pub(super) fn handle_ack(&mut self, batch: u64) {
        if let Some(flight) = self.flights.pop_front_if(|flight| flight.batch == batch) {
            self.acknowledged = flight.reaches;
        }
    }

    /// Goes back to before this batch.
    pub(super) fn rewind(&mut self, batch: u64) {
        let kept = self.flights.partition_point(|flight| flight.batch < batch);
        let Some(oldest) = self.flights.get(kept).map(|flight| flight.oldest) else { return };
        self.flights.truncate(kept);
        self.chunks.clear();
        self.read.clone_from(self.flights.back().map_or(&self.acknowledged, |flight| &flight.reaches));
        (self.waiting_since, self.supplied_through, self.has_fallen_off) = (Some(oldest), Time::default(), false);
        (self.foresight, self.halt) = (None, None);
    }

    fn next_index(&self) -> u64 {
        self.read.mark.cursor.position.next_index()
    }

    fn whence(&self, index: Option<u64>) -> Whence {
        let Mark { scan, reveals_through, .. } = &self.read.mark;
        let is_in_place_of_log = matches!(scan, Some(Scan { of: ScanOf::Changes(_), .. }));
        Whence { shard: self.shard, index, reveals_through: *reveals_through, is_in_place_of_log }
    }

    fn look_ahead(&mut self, rules: &Rules, records: &[(u64, Bytes)], head: u64) -> Result<(), Stall> {
        let (whence, Some(ahead)) = (self.whence(None), &mut self.foresight) else { return Ok(()) };
        self.head = self.head.max(head);
        if ahead.horizon.is_none() || self.is_lingering {
            ahead.horizon = Some(head);
        }
        records.iter().try_for_each(|(index, payload)| ahead.look(rules, whence, &Chunk::record(*index, payload, 0)?))
    }

    /// Moves on to the next change to deliver, or to a halt, as far as there are chunks.
    fn seek(&mut self, rules: &Rules) -> Result<(), Stall> {
        while !self.chunks.is_empty() && !self.read_chunk::<NoSink>(rules, None)? {}
        self.flights.back_mut().map_or(&mut self.acknowledged, |flight| &mut flight.reaches).clone_from(&self.read);
        Ok(())
    }

    /// Reads the first chunk. True if it has stopped: for a full batch or, with no outlet, at a change or a halt.
    #[inline]
    fn read_chunk<Sink>(&mut self, rules: &Rules, mut outlet: Outlet<'_, Sink>) -> Result<bool, Stall>
    where
        Sink: FnMut(Item<'_>) -> Result<(), Stall>,
    {
        while !self.chunks[0].runs.is_empty() {
            if self.read_run(rules, &mut outlet)? {
                return Ok(outlet.is_none() || self.halt.is_none());
            }
        }
        self.halt = self.chunks[0].destroyed().and_then(|destroyed| rules.sieve.judge_destroy(destroyed));
        if self.halt.is_some() {
            return Ok(outlet.is_none());
        }
        let Some(Chunk { of, time, .. }) = self.chunks.pop_front() else { return Ok(false) };
        let mark = &mut self.read.mark;
        match of {
            ChunkOf::Record { index, .. } => {
                (mark.cursor.position, mark.cursor.time) = (Position::after(index), time);
                self.foresight.take_if(|ahead| index >= ahead.end);
                self.read.owing.take_if(|(through, _)| index >= *through);
            }
            ChunkOf::Page { next: next @ Some(_) } => {
                mark.scan.iter_mut().for_each(|scan| scan.after.clone_from(&next))
            }
            ChunkOf::Page { next: None } => {
                if let Some(ScanOf::Changes(target)) = mark.scan.take().map(|scan| scan.of) {
                    (mark.cursor, self.read.owing) = (target, None);
                }
            }
        }
        Ok(false)
    }

    /// Reads the first run. True if it has stopped, as above.
    #[inline]
    fn read_run<Sink>(&mut self, rules: &Rules, outlet: &mut Outlet<'_, Sink>) -> Result<bool, Stall>
    where
        Sink: FnMut(Item<'_>) -> Result<(), Stall>,
    {
        let (chunk, whence) = (&self.chunks[0], self.whence(self.chunks[0].index()));
        let (run, Progress { mark, owing }) = (&chunk.runs[0], &mut self.read);
        let (mut rest, mut passed, mut has_stopped) = (&run.body[..], 0, false);
        if !rules.sieve.selection.takes(&run.context.source) {
            (rest, passed) = (&[], run.count);
        }
        while passed < run.count && !has_stopped {
            let mut after = rest;
            let change = Change::take(&mut after)?;
            let is_own = rules.is_own(self.shard, &run.context, change.version.key);
            let fate = if is_own || change.version.key == CLEAR_KEY {
                rules.sieve.judge(whence, &run.context, &change)?
            } else {
                Fate::Skip
            };
            match (fate, &mut *outlet) {
                (Fate::Skip, _) => {}
                (Fate::Halt(call), _) => {
                    (self.halt, has_stopped) = (Some(*call), true);
                    break;
                }
                (Fate::Take(_), None) => {
                    has_stopped = true;
                    break;
                }
                (Fate::Take(_), Some((batch, _)))
                    if batch.open_group.is_some()
                        && batch.open_group != change.version.group.id()
                        && batch.is_full(rules) =>
                {
                    has_stopped = true;
                    break;
                }
                (Fate::Take(Some(Op::Update)), _)
                    if self.foresight.as_ref().is_some_and(|ahead| ahead.is_needless(passed)) =>
                {
                    let covered = || mark.cursor.tally.selected(&rules.sieve.selection);
                    *owing = Some((self.horizon, owing.map_or_else(covered, |(_, covered)| covered)));
                    mark.counts.conflated += 1;
                }
                (Fate::Take(op), Some((batch, sink))) => {
                    let place = mark.cursor.position.within.unwrap_or(0) + passed;
                    let spot = if let ChunkOf::Record { epoch, index, .. } = chunk.of {
                        Some(Spot { epoch, index, place })
                    } else {
                        None
                    };
                    let (context, follows_gap) = (&run.context, owing.is_some());
                    sink(Item {
                        shard: self.shard,
                        spot,
                        time: chunk.time,
                        context,
                        change: &change,
                        op,
                        follows_gap,
                    })?;
                    (mark.counts.given, batch.changes) = (mark.counts.given + 1, batch.changes + 1);
                    let gets_old = !matches!(rules.sieve.consumer, Consumer::Site);
                    batch.bytes += rest.len() - after.len() + if gets_old { change.shared_bytes() } else { 0 };
                    batch.open_group = change.version.group.id().filter(|_| change.version.group.continues());
                    has_stopped = batch.is_full(rules) && batch.open_group.is_none();
                }
            }
            mark.counts.passed += u64::from(is_own && whence.index.is_some());
            (rest, passed) = (after, passed + 1);
        }
        let bytes = run.body.len() - rest.len();
        self.pass(passed, bytes);
        Ok(has_stopped)
    }

    /// Moves past the first changes of the first run.
    fn pass(&mut self, count: u32, bytes: usize) {
        let chunk = &mut self.chunks[0];
        let (index, run) = (chunk.index(), &mut chunk.runs[0]);
        if let Some(index) = index.filter(|_| count > 0) {
            let cursor = &mut self.read.mark.cursor;
            cursor.position = Position { index, within: Some(cursor.position.within.unwrap_or(0) + count) };
            cursor.time = chunk.time;
            cursor.tally.add(&run.context.source, count);
            self.foresight.iter_mut().for_each(|ahead| ahead.passed += count);
        }
        run.advance(count, bytes);
        if run.count == 0 {
            chunk.runs.pop_front();
        }
    }
}
