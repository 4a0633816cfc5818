//! A listener's sink that is a Kafka topic.
//!
//! librdkafka retries by itself, and only it can do so without duplicates. So a delivery goes on while the courier is
//! told that the brokers are out of reach, and the courier's next attempt waits for the same one.

mod cursor;
mod encoder;
mod press;
mod producer;

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tidegate_avro::Schema;
use tidegate_cluster::KafkaDefinition;
use tokio::sync::{Mutex, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::encoder::{Encoder, Framing};
use self::press::Press;
use super::client::{Setup, TIMEOUT};
use super::registry::Registry;
use crate::sink::Carrier;
use crate::{Failure, Sink};

/// After this long, a delivery counts as failed if a client has told of trouble.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often the registry is asked whether the subject's schema, or its id, has changed.
const SCHEMA_LIFE: Duration = Duration::from_secs(60);

type Outcome = Result<(), Failure>;
type Job = (Bytes, Encoder, oneshot::Sender<Outcome>);

struct KafkaSink {
    definition: KafkaDefinition,
    setup: Setup,
    carrier: Carrier,
    stop: DropGuard,
    work: Mutex<Work>,
}

#[derive(Default)]
struct Work {
    schema: Option<Arc<Schema>>,
    registry: Option<Registry>,
    /// With when the registry was last asked.
    framing: Option<(Arc<Framing>, Instant)>,
    /// The way to the press's thread. A lane that has no events needs none.
    jobs: Option<mpsc::Sender<Job>>,
    flight: Option<oneshot::Receiver<Outcome>>,
}

pub(crate) fn check_sink(definition: &KafkaDefinition, folder: &Path) -> Result<(), String> {
    producer::check(KafkaSink::new(definition, folder, Carrier::default())?.setup, definition.cursor_topic.is_some())
}

pub(crate) fn open_sink(
    definition: &KafkaDefinition,
    folder: &Path,
    carrier: Carrier,
) -> Result<Arc<dyn Sink>, String> {
    Ok(Arc::new(KafkaSink::new(definition, folder, carrier)?))
}

impl KafkaSink {
    fn new(definition: &KafkaDefinition, folder: &Path, carrier: Carrier) -> Result<Self, String> {
        let schema = definition.schema.as_deref().map(Schema::parse).transpose()?.map(Arc::new);
        let registry = definition.registry.as_ref().map(|registry| Registry::new(registry, folder)).transpose()?;
        let framing = schema
            .clone()
            .filter(|_| registry.is_none())
            .map(|schema| (Framing::new(schema, None).into(), Instant::now()));
        let (work, stop) =
            (Work { schema, registry, framing, ..Work::default() }.into(), CancellationToken::new().drop_guard());
        Ok(Self { definition: definition.clone(), setup: Setup::new(definition, folder)?, carrier, stop, work })
    }

    /// After [`Failure::Unreachable`], the next call must be for the same events.
    async fn send(&self, lines: Bytes) -> Outcome {
        let mut work = self.work.lock().await;
        let mut flight = match work.flight.take() {
            Some(flight) => flight,
            None => self.begin(&mut work, lines).await?,
        };
        let began = Instant::now();
        let trouble = loop {
            match (tokio::time::timeout(PATIENCE, &mut flight).await, self.setup.watcher.trouble()) {
                (Ok(Ok(outcome)), _) => return outcome,
                (Ok(Err(_)), _) => {
                    work.jobs = None;
                    return Err(Failure::Busy("the producer's thread has ended".into(), None));
                }
                (Err(_), Some(trouble)) => break trouble,
                (Err(_), None) if began.elapsed() >= TIMEOUT => {
                    break format!("the brokers have not taken a batch within {TIMEOUT:?}");
                }
                (Err(_), None) => {}
            }
        };
        work.flight = Some(flight);
        Err(Failure::Unreachable(trouble))
    }

    async fn begin(&self, work: &mut Work, lines: Bytes) -> Result<oneshot::Receiver<Outcome>, Failure> {
        let encoder = Encoder { format: self.definition.format, framing: self.framing(work).await? };
        if work.jobs.is_none() {
            let (jobs, inbox) = mpsc::channel::<Job>();
            let mut press =
                Press::new(&self.definition, self.setup.clone(), self.carrier.clone(), self.stop.token().clone());
            let serve = move || {
                inbox.iter().for_each(|(lines, encoder, answer)| drop(answer.send(press.print(&lines, &encoder))))
            };
            super::spawn("kafka-sink", serve).map_err(|cause| Failure::Busy(cause, None))?;
            work.jobs = Some(jobs);
        }
        let (answer, flight) = oneshot::channel();
        let _ = work.jobs.as_ref().map(|jobs| jobs.send((lines, encoder, answer)));
        Ok(flight)
    }

    /// While the registry is down, what it has last said holds.
    async fn framing(&self, work: &mut Work) -> Result<Option<Arc<Framing>>, Failure> {
        let is_due = work.framing.as_ref().is_none_or(|(_, asked)| asked.elapsed() >= SCHEMA_LIFE);
        if let Some((registry, definition)) =
            work.registry.as_ref().zip(self.definition.registry.as_ref()).filter(|_| is_due)
        {
            let subject = definition.subject.clone().unwrap_or_else(|| format!("{}-value", self.definition.topic));
            let found = match &work.schema {
                Some(schema) => registry.register(&subject, schema).await.map(|id| (id, schema.clone())),
                None => registry.latest(&subject).await,
            };
            let framing = found.map(|(id, schema)| Framing::new(schema, Some(id)).into());
            let framing = framing.or_else(|failure| work.framing.take().map(|(last, _)| last).ok_or(failure))?;
            work.framing = Some((framing, Instant::now()));
        }
        Ok(work.framing.as_ref().map(|(framing, _)| framing.clone()))
    }
}

impl Sink for KafkaSink {
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Outcome> {
        self.send(lines).boxed()
    }
}
