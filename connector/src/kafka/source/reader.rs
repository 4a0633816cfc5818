//! Reading a topic into rounds of writes and dead letters, on a thread of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{Message, Offset, TopicPartitionList};
use tidegate_cluster::{Arrival, Offsets};
use tidegate_event::Time;
use tidegate_queue::{Backoff, Letter, QueueState};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use xxhash_rust::xxh3::xxh3_64;

use super::Setback;
use super::decoder::{Decoder, Incoming};
use super::letter::Sorter;
use crate::Failure;
use crate::kafka::client::{Setup, Watcher};

const ROUND_BYTES: usize = 2 << 20;
/// What a record counts as, apart from its key and its value.
const RECORD_BYTES: usize = 64;
const POLL: Duration = Duration::from_millis(250);

pub(super) struct Round {
    pub(super) arrivals: Vec<Arrival>,
    pub(super) letters: Vec<Letter>,
    /// Also past the records that make no write, and the markers of transactions.
    pub(super) reached: Offsets,
    pub(super) oldest: Option<Time>,
    pub(super) sorter: Sorter,
    /// A hash of each arrival's record key.
    record_keys: Vec<u64>,
    bytes: usize,
}

pub(super) enum News {
    Round(Round),
    /// It waits for the registry.
    Waiting(Setback),
    /// The last news: the brokers do not have an offset that it has asked for.
    OutOfRange(String),
    Broken(String),
}

struct Reader {
    decoder: Decoder,
    sorter: Sorter,
    /// As far as rounds have gone.
    offsets: Offsets,
    news: mpsc::Sender<News>,
    runtime: Handle,
}

pub(super) fn prepared(mut setup: Setup) -> Setup {
    // It joins no group and commits nothing, but librdkafka wants a name.
    setup.prefer(&["group.id"], "tidegate").set("enable.auto.commit", false).set("auto.offset.reset", "error");
    setup.set("isolation.level", "read_committed").prefer(&["fetch.wait.max.ms"], 100);
    setup.prefer(&["queued.max.messages.kbytes"], 16 << 10).prefer(&["fetch.queue.backoff.ms"], 10);
    setup
}

/// It reads from these offsets until the receiver is dropped.
pub(super) fn start(
    setup: Setup,
    decoder: Decoder,
    sorter: Sorter,
    offsets: Offsets,
) -> Result<mpsc::Receiver<News>, String> {
    let (news, inbox) = mpsc::channel(1);
    let mut reader = Reader { decoder, sorter, offsets, news, runtime: Handle::current() };
    crate::kafka::spawn("kafka-reader", move || {
        let consumer = reader.connect(&prepared(setup)).map_err(News::Broken);
        let ending = match &consumer {
            Ok(consumer) => reader.read(consumer),
            Err(_) => None,
        };
        if let Some(ending) = ending.or(consumer.err()) {
            let _ = reader.news.blocking_send(ending);
        }
    })?;
    Ok(inbox)
}

/// None if librdkafka mends it by itself, and passes over no record for it.
fn ending(error: &KafkaError, watcher: &Watcher) -> Option<News> {
    let cause = || format!("the topic cannot be read on: {}", watcher.explain(error));
    match (error, error.rdkafka_error_code()) {
        (KafkaError::MessageConsumptionFatal(_), _) => Some(News::Broken(cause())),
        (_, Some(Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation)) => {
            Some(News::OutOfRange(cause()))
        }
        (
            _,
            Some(
                Code::BrokerTransportFailure
                | Code::AllBrokersDown
                | Code::Resolve
                | Code::OperationTimedOut
                | Code::SSL
                | Code::Authentication
                | Code::GroupAuthorizationFailed,
            ),
        ) => None,
        _ => Some(News::Broken(cause())),
    }
}

impl Reader {
    fn connect(&self, setup: &Setup) -> Result<BaseConsumer<Watcher>, String> {
        let (consumer, mut list): (BaseConsumer<Watcher>, _) =
            (setup.create(setup.watcher.clone())?, TopicPartitionList::new());
        let add = |(partition, next): (&i32, &i64)| {
            list.add_partition_offset(self.sorter.topic(), *partition, Offset::Offset(*next))
        };
        let assigned = self.offsets.iter().try_for_each(add).and_then(|()| consumer.assign(&list));
        assigned.map(|()| consumer).map_err(|error| setup.watcher.explain(&error))
    }

    /// Gives the last news, if anyone is left to hear it.
    fn read(&mut self, consumer: &BaseConsumer<Watcher>) -> Option<News> {
        while !self.news.is_closed() {
            let (mut round, mut last) = (self.round(), None);
            while round.bytes < ROUND_BYTES && last.is_none() {
                match consumer.poll(if round.bytes == 0 { POLL } else { Duration::ZERO }) {
                    Some(Ok(record)) => self.take(&record, &mut round)?,
                    Some(Err(error)) => last = ending(&error, consumer.context()),
                    None => break,
                }
            }
            // The position also passes the markers of transactions, but after an error perhaps more.
            for position in
                consumer.position().ok().filter(|_| last.is_none()).iter().flat_map(TopicPartitionList::elements)
            {
                let known = round.reached.get(&position.partition()).or(self.offsets.get(&position.partition()));
                if let Offset::Offset(next) = position.offset()
                    && known.is_some_and(|known| next > *known)
                {
                    round.reached.insert(position.partition(), next);
                }
            }
            self.flush(round)?;
            if last.is_some() {
                return last;
            }
        }
        None
    }

    fn round(&self) -> Round {
        let (arrivals, letters, reached, oldest, bytes) = Default::default();
        Round { arrivals, letters, reached, oldest, sorter: self.sorter.clone(), record_keys: Vec::new(), bytes }
    }

    fn flush(&mut self, round: Round) -> Option<()> {
        self.offsets.extend(&round.reached);
        if round.reached.is_empty() { Some(()) } else { self.news.blocking_send(News::Round(round)).ok() }
    }

    /// None if no one is left to hear of it.
    fn take(&mut self, record: &BorrowedMessage<'_>, round: &mut Round) -> Option<()> {
        let (partition, offset) = (record.partition(), record.offset());
        let mut incoming = Incoming::default();
        (incoming.key, incoming.value) = (record.key(), record.payload());
        if let Some(headers) = record.headers() {
            // rdkafka panics at a name that is not UTF-8, and has no way to ask first. No such header is one of ours.
            let header = |at| catch_unwind(AssertUnwindSafe(|| headers.try_get(at))).ok().flatten();
            (0..headers.count()).filter_map(header).for_each(|header| incoming.note(header.key, header.value));
        }
        if !self.decoder.is_echo(&incoming) {
            let record_key = xxh3_64(incoming.key.unwrap_or_default());
            match self.fetch_schemas(&incoming, round)?.and_then(|()| self.decoder.decode(&incoming)) {
                Ok((key, value, meta)) => {
                    round.bytes +=
                        key.len() + value.as_ref().map_or(0, Vec::len) + meta.as_ref().map_or(0, String::len);
                    round.arrivals.push(Arrival { partition, offset, key, value, meta });
                    round.record_keys.push(record_key);
                }
                Err(reason) => {
                    // A round's letters are stored before its writes, and a replay would take an earlier record of
                    // the same key for a later one.
                    if round.record_keys.contains(&record_key) {
                        self.flush(std::mem::replace(round, self.round()))?;
                    }
                    round.letters.push(self.sorter.of_record(partition, offset, &incoming, &reason));
                    round.bytes += round.letters.last().map_or(0, |letter| letter.body.len());
                }
            }
        }
        if round.oldest.is_none() {
            round.oldest = record
                .timestamp()
                .to_millis()
                .and_then(|millis| millis.try_into().ok())
                .filter(|millis| *millis > 0)
                .map(Time::from_millis);
        }
        round.bytes += RECORD_BYTES;
        round.reached.insert(partition, offset + 1);
        Some(())
    }

    /// Waits out an outage of the registry, while the records before this one are written.
    fn fetch_schemas(&mut self, incoming: &Incoming<'_>, round: &mut Round) -> Option<Result<(), String>> {
        let mut backoff = None;
        while self.decoder.lacks_schemas(incoming) {
            let fetching = async {
                tokio::select! {
                    biased;
                    () = self.news.closed() => None,
                    fetched = self.decoder.fetch_schemas(incoming) => Some(fetched),
                }
            };
            let setback = match self.runtime.block_on(fetching)? {
                Ok(()) => break,
                Err(Failure::Rejected(reason)) => return Some(Err(reason)),
                Err(Failure::Unreachable(cause)) => (QueueState::Disconnected, cause),
                Err(Failure::Busy(cause, _)) => (QueueState::Refused, cause),
            };
            self.flush(std::mem::replace(round, self.round()))?;
            self.news.blocking_send(News::Waiting(setback)).ok()?;
            std::thread::sleep(
                backoff.get_or_insert_with(|| Backoff::new(Duration::from_secs(5), fastrand::u64(..))).next_wait(),
            );
        }
        Some(Ok(()))
    }
}
