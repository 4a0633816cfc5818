//! Delivering exactly once: each transaction also holds a record of how far its lane has got.
//!
//! A lane starts from the mark in its shard, which may be behind, and leaves out what that record has passed.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Message, Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};
use tidegate_cluster::Queue;
use tidegate_queue::{Mode, QueueName};
use tokio_util::sync::CancellationToken;

use super::producer::{Outgoing, Producer};
use crate::Failure;
use crate::kafka::client::{Setup, Watcher};

/// All cursors share it, so that adding partitions to the topic hides none.
const PARTITION: i32 = 0;
/// How many records before the end the search for a cursor begins.
const FIRST_WINDOW: i64 = 1024;
/// Longer than another lane's transaction can stay open, which holds readers up.
const SILENCE: Duration = Duration::from_secs(70);

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Cursor {
    /// Which events are the lane's, and since which `reset` or `clear`. A cursor of another scope says nothing.
    scope: String,
    /// For each epoch, the record and the place of the last event. The latest epoch is last.
    passed: Vec<(String, u64, u32)>,
    #[serde(skip)]
    kept_epochs: usize,
}

pub(super) struct Keeper {
    topic: String,
    /// The lane's transactional id, which is also the key of its cursor.
    id: String,
    lane: Queue,
}

/// Only an event from the log has such an id.
fn spot(id: &[u8]) -> Option<(&str, u64, u32)> {
    let (epoch, rest) = str::from_utf8(id).ok()?.split_once('-')?;
    let (index, place) = rest.split_once('-')?;
    Some((epoch, index.parse().ok()?, place.parse().ok()?))
}

impl Cursor {
    pub(super) fn has_passed(&self, id: &[u8]) -> bool {
        let Some((epoch, index, place)) = Some(id).filter(|_| !self.passed.is_empty()).and_then(spot) else {
            return false;
        };
        self.passed.iter().rfind(|last| last.0 == epoch).is_some_and(|last| (index, place) <= (last.1, last.2))
    }

    pub(super) fn pass(&mut self, id: &[u8]) {
        let Some((epoch, index, place)) = spot(id) else { return };
        let known = self.passed.iter().rposition(|last| last.0 == epoch).map(|at| self.passed.remove(at).0);
        self.passed.push((known.unwrap_or_else(|| epoch.into()), index, place));
        if self.passed.len() > self.kept_epochs {
            self.passed.remove(0);
        }
    }
}

impl Keeper {
    pub(super) fn new(topic: String, via: &str, lane: Queue) -> Self {
        let added = if let QueueName::Listener { added, .. } = lane.name() { *added } else { 0 };
        let shard = if lane.definition().mode == Mode::Serial { "all".into() } else { lane.shard().to_string() };
        let id = format!("tidegate/{via}/{}/{added}/{shard}/{}", lane.name().name(), lane.lane());
        Self { topic, id, lane }
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    /// Within the open transaction.
    pub(super) fn store(&self, producer: &Producer, cursor: &Cursor) {
        let json = serde_json::to_vec(cursor).expect("a cursor is JSON");
        producer
            .send(Outgoing::with_opaque_to(&self.topic, usize::MAX).partition(PARTITION).key(&self.id).payload(&json));
    }

    /// Fences the lane's earlier producers, and gives the cursor that they have committed.
    pub(super) fn recover(
        &self,
        producer: &Producer,
        setup: &Setup,
        stop: &CancellationToken,
    ) -> Result<Cursor, Failure> {
        let refused = |cause: String| Failure::Busy(format!("the cursors in topic {}: {cause}", self.topic), None);
        producer.survey(&self.topic)?;
        if !self.lane.is_heeded() {
            return Err(Failure::Busy("this member may no longer lead the shard, so it fences no other".into(), None));
        }
        producer.take_over()?;
        // A tombstone marks the end, so that the search never takes a reader that lags for one that has read all.
        producer.begin()?;
        producer.send(Outgoing::with_opaque_to(&self.topic, 0).partition(PARTITION).key("end"));
        let fates = producer.settle();
        let end = fates.taken.first().map(|(_, offset)| *offset);
        let end = end.ok_or_else(|| refused(fates.error.map(|error| error.to_string()).unwrap_or_default()))?;
        producer.commit()?;

        let (catalog, lanes) = (self.lane.catalog(), self.lane.definition().lanes);
        let turn =
            catalog.listener(self.lane.name().name()).ok().map(|(_, turns)| (turns.number, turns.call.is_some()));
        let scope = serde_json::to_string(&(lanes.order, lanes.count, turn)).expect("a scope is JSON");
        let stored = self.search(setup.clone(), end, stop).map_err(refused)?.filter(|cursor| cursor.scope == scope);
        let passed = stored.map(|cursor| cursor.passed).unwrap_or_default();
        Ok(Cursor { scope, passed, kept_epochs: 32 + 4 * catalog.shards().count() })
    }

    /// The last of its records before `end`, looked for ever further back.
    fn search(&self, mut setup: Setup, end: i64, stop: &CancellationToken) -> Result<Option<Cursor>, String> {
        setup.prefer(&["group.id"], "tidegate").set("enable.auto.commit", false).set("auto.offset.reset", "earliest");
        setup
            .set("isolation.level", "read_committed")
            .set("fetch.wait.max.ms", 20)
            .set("queued.max.messages.kbytes", 4096);
        let consumer: BaseConsumer<Watcher> = setup.create(setup.watcher.clone())?;
        let mut window = FIRST_WINDOW;
        loop {
            let (mut partitions, mut found, mut heard) = (TopicPartitionList::new(), None, Instant::now());
            let start = if window < end { Offset::Offset(end - window) } else { Offset::Beginning };
            let assigned = partitions
                .add_partition_offset(&self.topic, PARTITION, start)
                .and_then(|()| consumer.assign(&partitions));
            assigned.map_err(|error| setup.watcher.explain(&error))?;
            loop {
                match consumer.poll(Duration::from_millis(100)) {
                    _ if stop.is_cancelled() || heard.elapsed() > SILENCE => {
                        return Err(setup.watcher.trouble().unwrap_or("they cannot be read to their end".into()));
                    }
                    Some(Ok(record)) if record.offset() >= end => break,
                    Some(Ok(record)) if record.key() == Some(self.id.as_bytes()) => {
                        (found, heard) = (record.payload().map(<[u8]>::to_vec), Instant::now());
                    }
                    Some(Ok(_)) => heard = Instant::now(),
                    None | Some(Err(_)) => {}
                }
            }
            if found.is_some() || window >= end {
                return found
                    .map(|json| serde_json::from_slice(&json))
                    .transpose()
                    .map_err(|cause| format!("one is malformed: {cause}"));
            }
            window = window.saturating_mul(16);
        }
    }
}
