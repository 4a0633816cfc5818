//! Changes as the events that a listener gets.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tidegate_event::{Entry, Line, Op, RegionName, Time};
use tidegate_query::Lens;
use tidegate_queue::{Item, Letter, Spot, Stall};
use xxhash_rust::xxh3::xxh3_64;

const ID_START: usize = r#"{"id":""#.len();

#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// Whether none of it may become a dead letter.
    pub(crate) is_vital: bool,
    lines: Vec<u8>,
    events: Vec<Event>,
}

#[derive(Debug)]
struct Event {
    /// Where its line ends.
    end: usize,
    origin: Origin,
    /// Whether the consumer may have had it.
    is_repeated: bool,
    transaction: Option<u64>,
}

/// What a dead letter needs to know of an event.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    /// The place of its shard among the lane's.
    pub(crate) shard: usize,
    pub(crate) region: Option<RegionName>,
    pub(crate) time: Time,
}

impl Batch {
    /// Adds the one line that `write` appends.
    pub(crate) fn push(&mut self, origin: Origin, is_repeated: bool, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.lines);
        self.events.push(Event { end: self.lines.len(), origin, is_repeated, transaction: None });
    }

    pub(crate) fn len(&self) -> usize {
        self.events.len()
    }

    /// The lines of some events. With `are_repeated`, all say that they may be duplicates.
    pub(crate) fn lines(&self, events: Range<usize>, are_repeated: bool) -> Bytes {
        let mut out = Vec::new();
        for at in events {
            match self.line(at).strip_suffix(b"}\n").filter(|_| are_repeated || self.events[at].is_repeated) {
                Some(open) => out.extend([open, b",\"possible_duplicate\":true}\n"].concat()),
                None => out.extend_from_slice(self.line(at)),
            }
            if self.ends_transaction(at) {
                Line::end_transaction(&mut out);
            }
        }
        out.into()
    }

    /// Where to part some events so that no transaction is; none if they are one event, or one transaction.
    pub(crate) fn middle(&self, events: &Range<usize>) -> Option<usize> {
        let parts = (events.start + 1..events.end).filter(|at| !self.is_joined(*at));
        parts.min_by_key(|at| at.abs_diff(events.start + events.len() / 2))
    }

    fn ends_transaction(&self, at: usize) -> bool {
        self.events[at].transaction.is_some() && !self.is_joined(at + 1)
    }

    /// Whether the event is of one transaction with that before it.
    fn is_joined(&self, at: usize) -> bool {
        self.events
            .get(at)
            .is_some_and(|event| event.transaction.is_some() && event.transaction == self.events[at - 1].transaction)
    }

    /// An event as a dead letter, and the place of its shard.
    pub(crate) fn letter(&self, at: usize, reason: &str) -> (usize, Letter) {
        let (Origin { shard, region, time }, line) = (self.events[at].origin.clone(), self.line(at));
        let mut body = line.to_vec();
        if self.ends_transaction(at) {
            Line::end_transaction(&mut body);
        }
        let id = line[ID_START..].split(|byte| *byte == b'"').next().unwrap_or_default();
        (shard, Letter::of_event(region, time, &String::from_utf8_lossy(id), reason, body.into()))
    }

    fn line(&self, at: usize) -> &[u8] {
        &self.lines[at.checked_sub(1).map_or(0, |before| self.events[before].end)..self.events[at].end]
    }
}

/// Writes one lane's changes as events.
#[derive(Debug)]
pub(crate) struct Scribe {
    pub(crate) lens: Arc<Lens>,
    /// Whether events have a `cause`.
    pub(crate) is_filtered: bool,
    /// Tells this snapshot's lines from those of any other.
    pub(crate) snapshot: String,
    pub(crate) doubts: Vec<Doubt>,
    pub(crate) id: String,
}

/// What the consumer may have been given of one shard before the lane began.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Doubt {
    pub(crate) before: u64,
    pub(crate) of_scan: bool,
}

impl Scribe {
    pub(crate) fn write(&mut self, batch: &mut Batch, item: Item<'_>) -> Result<(), Stall> {
        let Item { shard, spot, time, context, change, op, .. } = item;
        let (region, key, entry) = (&context.source.region, change.version.key, Entry::decode(change.version.entry)?);
        let old = op.filter(|op| *op != Op::Create).and_then(|_| change.old());
        let show = |value| self.lens.show(region.as_str(), key, value);
        let value = entry.value().filter(|_| op.is_none_or(Op::leaves_value)).map(show).transpose()?;
        let old = old.as_deref().map(show).transpose()?;
        self.id.clear();
        let _ = match spot {
            Some(Spot { epoch, index, place }) => write!(self.id, "{:016x}-{index}-{place}", epoch.0),
            None => {
                let place = xxh3_64([region.as_str(), "\n", key].concat().as_bytes());
                write!(self.id, "{}-{place:016x}{}", self.snapshot, entry.tag())
            }
        };
        let is_repeated = spot.map_or(self.doubts[shard].of_scan, |spot| spot.index < self.doubts[shard].before);
        batch.push(Origin { shard, region: Some(region.clone()), time }, is_repeated, |out| {
            let mut line = Line::begin(out, &self.id, op.map_or("snapshot", Op::as_str));
            if let Some(cause) = change.op.filter(|_| self.is_filtered) {
                line.text("cause", cause.as_str());
            }
            line.text("region", region.as_str());
            line.text("key", key);
            line.json("value", value.as_deref());
            line.json("old", old.as_deref());
            if op.is_some() {
                line.credit(context, change, &entry, time);
            }
            line.end();
        });
        if let Some(event) = batch.events.last_mut().filter(|_| op.is_some()) {
            event.transaction = change.version.group.transaction();
        }
        Ok(())
    }
}
