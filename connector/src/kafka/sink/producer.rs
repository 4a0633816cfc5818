//! One of librdkafka's producers, and the fate of each record that it is given. After any failure it is replaced.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{DeliveryResult, Message};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer as _, ProducerContext, PurgeConfig};
use tokio_util::sync::CancellationToken;

use crate::Failure;
use crate::kafka::client::{self, Obstacle, Setup, TIMEOUT, Watcher};

/// How often a wait looks whether it should end.
const TICK: Duration = Duration::from_millis(100);
/// After one record has failed, how long the others are waited for.
const AFTERMATH: Duration = Duration::from_secs(2);

pub(super) type Outgoing<'a> = BaseRecord<'a, str, [u8], usize>;

pub(super) struct Producer {
    inner: Arc<BaseProducer<Reports>>,
    stop: CancellationToken,
    setup: Setup,
    file_times: Vec<Option<SystemTime>>,
}

/// What has become of the records since the last [`Producer::settle`].
#[derive(Default)]
pub(super) struct Fates {
    sent: usize,
    reported: usize,
    /// The numbers of those that the brokers have acknowledged, with their offsets.
    pub(super) taken: Vec<(usize, i64)>,
    pub(super) error: Option<RDKafkaErrorCode>,
}

struct Reports {
    watcher: Watcher,
    fates: Mutex<Fates>,
    changed: Condvar,
}

/// Whether it blames the record, or one in its batch.
pub(super) fn is_for_good(error: RDKafkaErrorCode) -> bool {
    use RDKafkaErrorCode::{InvalidMessageSize, InvalidRecord, MessageBatchTooLarge, MessageSizeTooLarge};
    matches!(error, MessageSizeTooLarge | MessageBatchTooLarge | InvalidMessageSize | InvalidRecord)
}

impl Fates {
    /// One failure brings others about, so one that blames a record counts most.
    fn fail(&mut self, error: &KafkaError) {
        let code = error.rdkafka_error_code().unwrap_or(RDKafkaErrorCode::Fail);
        let rank = |code| (is_for_good(code), !matches!(code, RDKafkaErrorCode::PurgeQueue | RDKafkaErrorCode::Fatal));
        if self.error.is_none_or(|first| rank(code) > rank(first)) {
            self.error = Some(code);
        }
    }
}

impl ClientContext for Reports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, text: &str) {
        self.watcher.log(level, facility, text);
    }

    fn stats_raw(&self, _: &[u8]) {}

    fn error(&self, error: KafkaError, reason: &str) {
        self.watcher.error(error, reason);
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    fn delivery(&self, outcome: &DeliveryResult<'_>, number: usize) {
        let mut fates = self.fates.lock();
        match outcome {
            Ok(record) => fates.taken.push((number, record.offset())),
            Err((error, _)) => fates.fail(error),
        }
        fates.reported += 1;
        if fates.reported >= fates.sent || outcome.is_err() {
            self.changed.notify_one();
        }
    }
}

fn prepare(setup: &mut Setup, transactional_id: Option<&str>) -> Reports {
    setup.set("enable.idempotence", true).prefer(&["partitioner"], "murmur2_random");
    setup.prefer(&["linger.ms", "queue.buffering.max.ms"], 1);
    match transactional_id {
        Some(id) => setup.set("transactional.id", id),
        // Or a record that fails would be overtaken by later ones of its key.
        None => setup.set("enable.gapless.guarantee", true).prefer(&["message.timeout.ms", "delivery.timeout.ms"], 0),
    };
    Reports { watcher: setup.watcher.clone(), fates: Mutex::default(), changed: Condvar::new() }
}

pub(super) fn check(mut setup: Setup, is_transactional: bool) -> Result<(), String> {
    let reports = prepare(&mut setup, is_transactional.then_some("check"));
    setup.check::<_, BaseProducer<Reports>>(reports)
}

impl Producer {
    pub(super) fn new(
        mut setup: Setup,
        transactional_id: Option<&str>,
        stop: &CancellationToken,
    ) -> Result<Self, String> {
        let reports = prepare(&mut setup, transactional_id);
        let file_times = setup.file_times();
        let producer = Self { inner: Arc::new(setup.create(reports)?), stop: stop.child_token(), setup, file_times };
        let (inner, stop) = (producer.inner.clone(), producer.stop.clone());
        crate::kafka::spawn("kafka-reports", move || {
            while !stop.is_cancelled() {
                inner.poll(Duration::from_secs(1));
            }
        })?;
        Ok(producer)
    }

    /// The id of the cluster, and the topic's partitions.
    pub(super) fn survey(&self, topic: &str) -> Result<(String, Vec<i32>), Failure> {
        client::survey(self.inner.client(), topic, TIMEOUT).map_err(|obstacle| match obstacle {
            Obstacle::Unreachable(error) => Failure::Unreachable(self.setup.watcher.explain(&error)),
            Obstacle::Refused(cause) => Failure::Busy(cause, None),
        })
    }

    /// False if it has failed, and so should no more be sent.
    pub(super) fn send(&self, mut record: Outgoing<'_>) -> bool {
        let fates = &self.inner.context().fates;
        loop {
            match self.inner.send(record) {
                Ok(()) => {
                    fates.lock().sent += 1;
                    return true;
                }
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), again))
                    if !self.stop.is_cancelled() && self.lasting_error().is_none() =>
                {
                    record = again;
                    std::thread::sleep(TICK / 10);
                }
                Err((error, _)) => {
                    fates.lock().fail(&error);
                    return false;
                }
            }
        }
    }

    /// Waits for the brokers' answers, however long they take.
    pub(super) fn settle(&self) -> Fates {
        let (reports, mut failed_at) = (self.inner.context(), None);
        let mut fates = reports.fates.lock();
        while fates.reported < fates.sent {
            if self.stop.is_cancelled() {
                fates.error.get_or_insert(RDKafkaErrorCode::PurgeQueue);
                break;
            } else if fates.error.is_some() && failed_at.get_or_insert_with(Instant::now).elapsed() > AFTERMATH {
                break;
            } else if reports.changed.wait_for(&mut fates, TICK).timed_out()
                && let Some(code) = self.lasting_error()
            {
                fates.error.get_or_insert(code);
            }
        }
        std::mem::take(&mut fates)
    }

    /// What only another producer gets past. That includes any trouble once a certificate has been renewed.
    fn lasting_error(&self) -> Option<RDKafkaErrorCode> {
        let is_outdated = || self.setup.watcher.trouble().is_some() && self.setup.file_times() != self.file_times;
        self.inner
            .client()
            .fatal_error()
            .map(|(code, _)| code)
            .or_else(|| is_outdated().then_some(RDKafkaErrorCode::SSL))
    }

    /// Fences every earlier producer of its id, and settles what that has left open.
    pub(super) fn take_over(&self) -> Result<(), Failure> {
        self.inner.init_transactions(TIMEOUT).map_err(|error| self.refusal(&error))
    }

    pub(super) fn begin(&self) -> Result<(), Failure> {
        self.inner.begin_transaction().map_err(|error| self.refusal(&error))
    }

    pub(super) fn commit(&self) -> Result<(), Failure> {
        // rdkafka sleeps for 100 ms if it finds the last report still being handed over.
        let began = Instant::now();
        while self.inner.in_flight_count() > 0 && began.elapsed() < TICK {
            std::thread::sleep(Duration::from_micros(50));
        }
        self.inner.commit_transaction(TIMEOUT).map_err(|error| self.refusal(&error))
    }

    /// Spares readers the wait for the next producer, or for the transaction's timeout.
    pub(super) fn abort(&self) {
        let _ = self.inner.abort_transaction(AFTERMATH);
    }

    fn refusal(&self, error: &KafkaError) -> Failure {
        Failure::Busy(format!("a transaction has failed: {}", self.setup.watcher.explain(error)), None)
    }
}

impl Drop for Producer {
    /// What it still holds must not land after what its successor sends.
    fn drop(&mut self) {
        self.inner.purge(PurgeConfig::default().queue().inflight().non_blocking());
        self.stop.cancel();
    }
}
