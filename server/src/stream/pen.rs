//! Writing a stream's lines, and holding them until they are due: batching and conflation.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use tidegate_cluster::{Interest, ShardId, StreamCounts};
use tidegate_event::codec::Malformed;
use tidegate_event::{Change, Context, Entry, Epoch, Group, Line, Op, Time, json};
use tidegate_query::QueryError;
use tidegate_queue::Position;
use tokio::time::Instant;

use super::id::{Place, Stamp};
use super::{Format, StreamId};

const PIECE_BYTES: usize = 64 << 10;
/// For a stream that conflates, or waits for batches.
const HELD_BYTES: usize = 4 << 20;

/// How a reader wants its lines.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Manner {
    pub(crate) format: Format,
    pub(crate) conflates: bool,
    pub(crate) batch_size: usize,
    pub(crate) batch_delay: Duration,
    /// How long it may be silent.
    pub(crate) heartbeat: Duration,
}

/// One change in a shard's log.
pub(super) struct Item<'a> {
    pub(super) lane: usize,
    pub(super) shard: ShardId,
    pub(super) epoch: Epoch,
    pub(super) index: u64,
    /// How many of its record's changes come before it.
    pub(super) before: u32,
    pub(super) time: Time,
    pub(super) context: &'a Context,
    pub(super) change: Change<'a>,
}

pub(super) struct Pen {
    pub(super) manner: Manner,
    pub(super) stamp: Stamp,
    pub(super) counts: StreamCounts,
    /// Under conflation, and in a transaction, each line is a part of its own.
    parts: BTreeMap<u64, Vec<u8>>,
    /// By query and key, the part of an update that nothing has followed.
    updates: HashMap<(String, String), u64>,
    lines: usize,
    bytes: usize,
    /// When the lines that are held must leave.
    pub(super) due: Option<Instant>,
    /// Of the last line.
    pub(super) id: String,
    /// The transaction of the last event and that line's part, until it is known whether more of it follows.
    open: Option<(u64, u64)>,
    /// Whether the line that is being written is not the last of its change.
    has_more: bool,
    scratch: Vec<u8>,
    /// What the queries make of a change, by their places.
    verdicts: Vec<(usize, Result<Op, QueryError>)>,
}

impl Pen {
    pub(super) fn new(manner: Manner) -> Self {
        let (stamp, counts, parts, updates, lines, bytes, due, scratch, verdicts) = Default::default();
        Self {
            manner,
            stamp,
            counts,
            parts,
            updates,
            lines,
            bytes,
            due,
            id: StreamId::UNFINISHED.into(),
            open: None,
            has_more: false,
            scratch,
            verdicts,
        }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        let holds = self.manner.conflates || !self.manner.batch_delay.is_zero();
        self.open.is_none()
            && (self.lines >= self.manner.batch_size || self.bytes >= if holds { HELD_BYTES } else { PIECE_BYTES })
    }

    /// For the end of a record.
    #[inline]
    pub(super) fn end_transaction(&mut self) {
        if let Some(part) = self.open.take().and_then(|(_, part)| self.parts.get_mut(&part)) {
            Line::end_transaction(part);
        }
    }

    pub(super) fn take(&mut self) -> Vec<u8> {
        (self.updates, self.lines, self.bytes, self.due, self.open) = Default::default();
        let mut parts = std::mem::take(&mut self.parts).into_values();
        let first = parts.next().unwrap_or_default();
        parts.fold(first, |mut piece, part| {
            piece.extend(part);
            piece
        })
    }

    /// The lines from here on resume at this place. With none, they resume with a `reset`.
    pub(super) fn move_to(&mut self, place: Option<&Place>) {
        match place {
            Some(place) => place.spell(self.stamp, &mut self.scratch, &mut self.id),
            None => StreamId::UNFINISHED.clone_into(&mut self.id),
        }
    }

    /// A line that is not about an entry, with a field of text. It does not wait for a batch.
    pub(super) fn mark(&mut self, op: &str, field: Option<(&str, &str)>) {
        self.updates.clear();
        self.write(op, |line| field.into_iter().for_each(|(name, text)| line.text(name, text)));
        self.due = Some(Instant::now());
    }

    pub(super) fn snapshot(&mut self, interest: &Interest, key: &str, value: &[u8]) {
        match interest.watch.holds(key, value) {
            Ok(false) => {}
            Ok(true) => {
                let names_region = self.stamp.added > 0;
                self.counts.snapshots += 1;
                self.write("snapshot", |line| {
                    name(line, interest, names_region, key);
                    line.json("value", Some(value).filter(|_| !interest.watch.definition.is_keys_only));
                });
            }
            Err(error) => self.error(interest, key, &error),
        }
    }

    /// Writes what the queries make of a change, and says whether that is anything. If so, `place` is moved past it.
    #[inline]
    pub(super) fn event(
        &mut self,
        interests: &[Interest],
        place: &mut Place,
        item: &Item<'_>,
    ) -> Result<bool, Malformed> {
        let &Item { lane, shard, epoch, index, before, context, ref change, .. } = item;
        let Some(entry) = change.op.map(|_| Entry::decode(change.version.entry)).transpose()? else { return Ok(false) };
        let mut verdicts = std::mem::take(&mut self.verdicts);
        for (at, interest) in
            interests.iter().enumerate().filter(|(_, interest)| interest.applies(&context.source.region, shard, index))
        {
            let (op, error) = interest.watch.judge(context, change, entry.value());
            verdicts.extend(op.map(Ok).into_iter().chain(error.map(Err)).map(|verdict| (at, verdict)));
        }
        let (count, transaction) = (verdicts.len(), change.version.group.transaction());
        if self.open.is_some_and(|(open, _)| transaction != Some(open)) && count > 0 {
            self.end_transaction();
        }
        for (written, (at, verdict)) in verdicts.drain(..).enumerate() {
            // Only the last line of a change passes it, so that a reader which stops between them misses none.
            place.set(lane, Position { index, within: Some(before + u32::from(written + 1 == count)) }, epoch);
            self.move_to(Some(place));
            self.has_more = written + 1 < count;
            match verdict {
                Ok(op) => self.change(&interests[at], op, item, &entry),
                Err(error) => self.error(&interests[at], change.version.key, &error),
            }
        }
        self.verdicts = verdicts;
        Ok(count > 0)
    }

    #[inline]
    fn change(
        &mut self,
        interest: &Interest,
        op: Op,
        &Item { time, context, ref change, .. }: &Item<'_>,
        entry: &Entry<'_>,
    ) {
        let (definition, key) = (&interest.watch.definition, change.version.key);
        let value = entry.value().filter(|_| op.leaves_value() && !definition.is_keys_only);
        let old = (op != Op::Create && !definition.is_keys_only).then(|| change.old()).flatten();
        let old = old.as_deref();
        let patch =
            old.zip(value).filter(|_| definition.has_patches).and_then(|(old, new)| json::patch_between(old, new));
        let part = self.write(op.as_str(), |line| {
            if let Some(cause) = change.op.filter(|_| definition.condition.is_some()) {
                line.text("cause", cause.as_str());
            }
            name(line, interest, true, key);
            if definition.is_keys_only && op.leaves_value() {
                line.text("etag", &entry.tag().to_string());
            }
            line.json("patch", patch.as_deref());
            line.json("value", value.filter(|_| patch.is_none()));
            line.json("old", old.filter(|_| !definition.has_patches));
            line.credit(context, change, entry, time);
        });
        self.open = change.version.group.transaction().map(|transaction| (transaction, part));
        *match op {
            Op::Create => &mut self.counts.creates,
            Op::Update => &mut self.counts.updates,
            Op::Destroy | Op::Expire | Op::Invalidate => &mut self.counts.destroys,
        } += 1;
        if self.manner.conflates {
            self.conflate(
                (interest.name.clone(), key.into()),
                op,
                (change.version.group == Group::Alone && !definition.has_patches).then_some(part),
            );
        }
    }

    /// Leaves the update before this one out. The line's own part is given unless it must stay.
    fn conflate(&mut self, name: (String, String), op: Op, part: Option<u64>) {
        let earlier = match part.filter(|_| op == Op::Update) {
            Some(part) => self.updates.insert(name, part),
            None => self.updates.remove(&name).and(None),
        };
        if let Some(line) = earlier.and_then(|earlier| self.parts.remove(&earlier)) {
            (self.lines, self.bytes) = (self.lines - 1, self.bytes - line.len());
            (self.counts.updates, self.counts.conflated) = (self.counts.updates - 1, self.counts.conflated + 1);
        }
    }

    fn error(&mut self, interest: &Interest, key: &str, error: &QueryError) {
        self.counts.errors += 1;
        self.write("error", |line| {
            name(line, interest, true, key);
            line.text("detail", &error.to_string());
        });
    }

    /// Gives the line's part.
    #[inline]
    fn write(&mut self, op: &str, fields: impl FnOnce(&mut Line<'_>)) -> u64 {
        let number = self
            .parts
            .last_key_value()
            .map_or(0, |(last, _)| last + u64::from(self.manner.conflates || self.open.is_some()));
        let part = self.parts.entry(number).or_default();
        let start = part.len();
        let has_more = std::mem::take(&mut self.has_more);
        self.manner.format.line(part, &self.id, op, |line| {
            fields(line);
            line.json("more", has_more.then_some(b"true"));
        });
        (self.lines, self.bytes) = (self.lines + 1, self.bytes + part.len() - start);
        self.due.get_or_insert_with(|| Instant::now() + self.manner.batch_delay);
        number
    }
}

#[inline]
fn name(line: &mut Line<'_>, interest: &Interest, names_region: bool, key: &str) {
    if !interest.name.is_empty() {
        line.text("query", &interest.name);
    }
    if names_region {
        line.text("region", interest.region().as_str());
    }
    line.text("key", key);
}
