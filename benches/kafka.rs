//! Each bridge beside a bare client of the same broker, with the same records.
//!
//! Run it with `cargo bench --bench kafka`. It uses librdkafka's mock cluster, or the brokers at `KAFKA_BROKERS`,
//! where it leaves a topic for each run.

mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};
use serde_json::{Value, json};
use tidegate_client::Queue;

use crate::site::{REGION, Site, batches, compare};

const RECORDS: usize = 300_000;
/// The mock keeps 5 MB of each.
const PARTITIONS: i32 = 32;
const PATIENCE: Duration = Duration::from_secs(120);
/// As long as a listener's.
const HEADERS: [(&str, &str); 5] = [
    ("tidegate-op", "update"),
    ("tidegate-id", "0123456789abcdef-100-100"),
    ("tidegate-region", REGION),
    ("tidegate-site", "b"),
    ("tidegate-via", "b/0123456789abcdef"),
];

struct Topic {
    brokers: String,
    name: String,
    _mock: Option<MockCluster<'static, DefaultProducerContext>>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let orders: Vec<_> = workload::orders(RECORDS, 100_000).collect();
    let writes = batches(orders.iter().cloned())?;
    let out = async |which: usize| {
        let topic = Topic::new()?;
        if which == 0 {
            return topic.produce(&orders);
        }
        let (site, queue) = (Site::start("a", "")?, Queue::Listener("l".into()));
        site.client.add_queue(&queue, &json!({ "kafka": topic.settings(), "paused": true })).await?;
        site.write(&writes).await?;
        let began = Instant::now();
        site.client.resume(&queue).await?;
        site.client.drain(&queue, PATIENCE).await?;
        Ok(began.elapsed())
    };
    println!("a listener's rate, beside a bare producer's: {}", compare(out).await?);
    println!("records a second: {:.0}", RECORDS as f64 / out(1).await?.as_secs_f64());

    let topic = Topic::new()?;
    topic.produce(&orders)?;
    let into = async |which: usize| {
        if which == 0 {
            return topic.consume();
        }
        let (site, began) = (Site::start("a", "")?, Instant::now());
        site.client
            .add_queue(&Queue::Source("s".into()), &json!({ "region": REGION, "kafka": topic.settings() }))
            .await?;
        while site.client.status().await?.sources["s"].delivered < RECORDS as u64 {
            ensure!(began.elapsed() < PATIENCE, "the source has not read all");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(began.elapsed())
    };
    println!("a source's rate, beside a bare consumer's: {}", compare(into).await?);
    println!("records a second: {:.0}", RECORDS as f64 / into(1).await?.as_secs_f64());
    Ok(())
}

impl Topic {
    fn new() -> Result<Self> {
        let name = format!("bench-{}", fastrand::u64(..));
        if let Ok(brokers) = std::env::var("KAFKA_BROKERS") {
            return Ok(Self { brokers, name, _mock: None });
        }
        let mock = MockCluster::new(1)?;
        mock.create_topic(&name, PARTITIONS, 1)?;
        Ok(Self { brokers: mock.bootstrap_servers(), name, _mock: Some(mock) })
    }

    fn settings(&self) -> Value {
        json!({ "brokers": self.brokers, "topic": self.name })
    }

    fn config(&self) -> ClientConfig {
        ClientConfig::from_iter([("bootstrap.servers".into(), self.brokers.clone())])
    }

    fn produce(&self, orders: &[(String, String)]) -> Result<Duration> {
        let (began, mut config) = (Instant::now(), self.config());
        config.set("enable.idempotence", "true").set("queue.buffering.max.messages", "0");
        let producer: BaseProducer = config.set("partitioner", "murmur2_random").create()?;
        // Or it would wait half a second before it asks for its id.
        producer.client().fetch_metadata(Some(&self.name), PATIENCE)?;
        for (place, (key, value)) in orders.iter().enumerate() {
            let add = |all: OwnedHeaders, (key, value)| all.insert(Header { key, value: Some(value) });
            let headers = HEADERS.into_iter().fold(OwnedHeaders::new_with_capacity(HEADERS.len()), add);
            producer
                .send(BaseRecord::to(&self.name).key(key).payload(value).headers(headers))
                .map_err(|(error, _)| error)?;
            if place % 100 == 0 {
                producer.poll(Duration::ZERO);
            }
        }
        while producer.in_flight_count() > 0 {
            ensure!(began.elapsed() < PATIENCE, "the producer has not sent all");
            producer.poll(Duration::from_millis(1));
        }
        Ok(began.elapsed())
    }

    fn consume(&self) -> Result<Duration> {
        let (began, mut config, mut list) = (Instant::now(), self.config(), TopicPartitionList::new());
        // By default it rests for a second whenever its queue is full.
        config.set("group.id", "bench").set("enable.auto.commit", "false").set("fetch.queue.backoff.ms", "10");
        let consumer: BaseConsumer = config.set("fetch.wait.max.ms", "100").create()?;
        for partition in consumer.fetch_metadata(Some(&self.name), PATIENCE)?.topics()[0].partitions() {
            list.add_partition_offset(&self.name, partition.id(), Offset::Offset(0))?;
        }
        consumer.assign(&list)?;
        for _ in 0..RECORDS {
            ensure!(consumer.poll(PATIENCE).transpose()?.is_some(), "the topic lacks some records");
        }
        Ok(began.elapsed())
    }
}
