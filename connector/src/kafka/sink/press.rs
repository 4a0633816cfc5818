//! Getting one batch after another into a topic. All of it blocks.

use std::collections::HashSet;

use rdkafka::message::{Header, OwnedHeaders};
use tidegate_cluster::{KafkaDefinition, Shards};
use tidegate_event::RegionName;
use tokio_util::sync::CancellationToken;

use super::cursor::{Cursor, Keeper};
use super::encoder::{Encoder, Event, Record};
use super::producer::{Fates, Outgoing, Producer, is_for_good};
use crate::Failure;
use crate::kafka::client::Setup;
use crate::kafka::client_name;
use crate::sink::Carrier;

/// librdkafka's default for the size of a record, and of a batch of them.
const USUAL_BYTES: usize = 1_000_000;
const SMALLEST_BATCH_BYTES: usize = 16 << 10;

pub(super) struct Press {
    topic: String,
    setup: Setup,
    via: String,
    shards: Option<Shards>,
    /// Some if it delivers exactly once.
    keeper: Option<Keeper>,
    stop: CancellationToken,
    session: Option<Session>,
    /// The events that the brokers have taken of a batch that has failed.
    taken: HashSet<Vec<u8>>,
}

struct Session {
    producer: Producer,
    /// The client of the writes that have come from the topic.
    own_client: String,
    cursor: Cursor,
}

impl Press {
    pub(super) fn new(definition: &KafkaDefinition, setup: Setup, carrier: Carrier, stop: CancellationToken) -> Self {
        let Carrier { via, lane, shards } = carrier;
        let keeper = definition.cursor_topic.clone().zip(lane).map(|(topic, lane)| Keeper::new(topic, &via, lane));
        Self { topic: definition.topic.clone(), setup, via, shards, keeper, stop, session: None, taken: HashSet::new() }
    }

    pub(super) fn print(&mut self, lines: &[u8], encoder: &Encoder) -> Result<(), Failure> {
        let mut session = self.session.take().map_or_else(|| self.connect(), Ok)?;
        // An event that can be no record is found before any is sent, so that no cursor passes it.
        let records = match self.encode(lines, encoder, &session) {
            Ok(records) => records,
            Err(cause) => {
                self.session = Some(session);
                return Err(Failure::Rejected(cause));
            }
        };
        let is_owed = |record: &&Record<'_>| {
            !self.taken.contains(record.event.id()) && !session.cursor.has_passed(record.event.id())
        };
        let owed: Vec<_> = records.iter().filter(is_owed).collect();
        if !owed.is_empty() {
            self.publish(&mut session, &owed, encoder)?;
        }
        if !self.taken.is_empty() {
            records.iter().for_each(|record| _ = self.taken.remove(record.event.id()));
        }
        self.setup.watcher.calm();
        self.session = Some(session);
        Ok(())
    }

    fn connect(&self) -> Result<Session, Failure> {
        let producer = Producer::new(self.setup.clone(), self.keeper.as_ref().map(Keeper::id), &self.stop);
        let producer = producer.map_err(|cause| Failure::Busy(cause, None))?;
        let (cluster, _) = producer.survey(&self.topic)?;
        self.setup.watcher.calm();
        let cursor =
            self.keeper.as_ref().map(|keeper| keeper.recover(&producer, &self.setup, &self.stop)).transpose()?;
        Ok(Session { producer, own_client: client_name(&self.topic, &cluster), cursor: cursor.unwrap_or_default() })
    }

    fn encode<'a>(&self, lines: &'a [u8], encoder: &Encoder, session: &Session) -> Result<Vec<Record<'a>>, String> {
        // A value that is longer than the producer's queue would wait for room for ever.
        let queue = self.setup.number("queue.buffering.max.kbytes").map_or(usize::MAX, |kbytes| kbytes << 10);
        let longest = self.setup.number("message.max.bytes").unwrap_or(USUAL_BYTES);
        let (limit, property) = (longest, "message.max.bytes").min((queue, "queue.buffering.max.kbytes"));
        let mut start = 0;
        let events = memchr::memchr_iter(b'\n', lines)
            .map(|end| Event::read(&lines[std::mem::replace(&mut start, end + 1)..end]));
        let encode = |event| match encoder.encode(event)? {
            Record { value: Some(value), .. } if value.len() > limit => {
                Err(format!("its record has {} bytes, and the property {property} allows {limit}", value.len()))
            }
            record => Ok(record),
        };
        let is_left_out = |event: &Event<'_>| {
            event.is_by(&session.own_client) || event.expired_in().is_some_and(|region| self.holds_copies(region))
        };
        events.filter(|event| !is_left_out(event)).map(encode).collect()
    }

    /// Whether the region's entries are copies: of a store's rows, or of the records that a source reads from a topic of
    /// this name. The original outlives the expiry or the eviction of its copy, so the topic must not call it deleted.
    fn holds_copies(&self, region: &[u8]) -> bool {
        let Some(catalog) = self.shards.as_ref().map(Shards::catalog) else { return false };
        let is_this = |name: &RegionName| name.as_str().as_bytes() == region;
        let site = catalog.definitions();
        site.stores().any(|(name, _)| is_this(name))
            || site.sources.values().any(|source| source.kafka.topic == self.topic && is_this(&source.region))
    }

    fn publish(&mut self, session: &mut Session, records: &[&Record<'_>], encoder: &Encoder) -> Result<(), Failure> {
        let (producer, is_marker) = (&session.producer, |record: &Record<'_>| record.key.is_empty());
        let partitions =
            if records.iter().any(|record| is_marker(record)) { producer.survey(&self.topic)?.1 } else { Vec::new() };
        if self.keeper.is_some() {
            producer.begin()?;
        }
        let outgoing = |number, record: &Record<'_>, partition| {
            let header = |headers: OwnedHeaders, (key, value)| headers.insert(Header { key, value: Some(value) });
            let headers = encoder.headers(record, &self.via).fold(OwnedHeaders::new_with_capacity(7), header);
            let outgoing = Outgoing::with_opaque_to(&self.topic, number).key(&record.key).headers(headers);
            producer.send(Outgoing { payload: record.value.as_deref(), partition, ..outgoing })
        };
        let are_sent = records.iter().enumerate().all(|(number, record)| match is_marker(record) {
            true => partitions.iter().all(|partition| outgoing(usize::MAX, record, Some(*partition))),
            false => outgoing(number, record, None),
        });
        if let Some(keeper) = self.keeper.as_ref().filter(|_| are_sent) {
            records.iter().for_each(|record| session.cursor.pass(record.event.id()));
            keeper.store(producer, &session.cursor);
        }
        let fates = producer.settle();
        let Some(error) = fates.error else { return self.keeper.as_ref().map_or(Ok(()), |_| producer.commit()) };
        match self.keeper {
            Some(_) => producer.abort(),
            None => self.note_taken(records, &fates),
        }
        if !is_for_good(error) {
            return Err(Failure::Busy(format!("topic {}: {error}", self.topic), None));
        }
        // It may be the batch that is too large for the topic, and then every full one would be.
        let batch_bytes = self.setup.number("batch.size").unwrap_or(USUAL_BYTES);
        self.setup.set("batch.size", (batch_bytes / 2).max(SMALLEST_BATCH_BYTES.min(batch_bytes)));
        Err(Failure::Rejected(format!("topic {} has refused it: {error}", self.topic)))
    }

    /// A record that has overtaken a failed one of its key must be sent again after that.
    fn note_taken(&mut self, records: &[&Record<'_>], fates: &Fates) {
        let (taken, mut failed): (HashSet<_>, _) =
            (fates.taken.iter().map(|(number, _)| *number).collect(), HashSet::new());
        for (number, record) in records.iter().enumerate() {
            if taken.contains(&number) && !failed.contains(&record.key) {
                self.taken.insert(record.event.id().into());
            } else {
                failed.insert(&record.key);
            }
        }
    }
}
