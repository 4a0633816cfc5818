//! Kafka brokers, and bare clients of them.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{Header, Headers, OwnedHeaders};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;

use crate::harness::wait_for;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Brokers(pub(crate) String);

pub(crate) struct Mock {
    pub(crate) cluster: MockCluster<'static, DefaultProducerContext>,
    brokers: Brokers,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) partition: i32,
    pub(crate) key: String,
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) headers: BTreeMap<String, String>,
}

impl Record {
    pub(crate) fn json(&self) -> Value {
        self.value.as_ref().map_or(Value::Null, |value| serde_json::from_slice(value).unwrap())
    }

    /// Its key, and its value or a dash.
    pub(crate) fn text(&self) -> String {
        format!("{} {}", self.key, self.value.as_deref().map_or("-".into(), String::from_utf8_lossy))
    }
}

impl Mock {
    /// One broker, with these topics and the one for cursors.
    pub(crate) fn new(topics: &[&str], partitions: i32) -> Self {
        let cluster = MockCluster::new(1).unwrap();
        topics
            .iter()
            .chain(&["tidegate-cursors"])
            .for_each(|topic| cluster.create_topic(topic, partitions, 1).unwrap());
        Self { brokers: Brokers(cluster.bootstrap_servers()), cluster }
    }
}

impl Deref for Mock {
    type Target = Brokers;

    fn deref(&self) -> &Brokers {
        &self.brokers
    }
}

impl Brokers {
    /// The table of a listener that is named after its topic. Its last keys are those of `kafka`.
    pub(crate) fn listener(&self, topic: &str, keys: &str, kafka: &str) -> String {
        format!(
            "[listener.{topic}]\n{keys}\n[listener.{topic}.kafka]\nbrokers = '{}'\ntopic = '{topic}'\n{kafka}\n",
            self.0
        )
    }

    /// The table of the source `s`, which feeds the region `r`.
    pub(crate) fn source(&self, topic: &str, keys: &str, kafka: &str) -> String {
        format!(
            "[source.s]\nregion = 'r'\n{keys}\n[source.s.kafka]\nbrokers = '{}'\ntopic = '{topic}'\n{kafka}\n",
            self.0
        )
    }

    pub(crate) fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.0).set("partitioner", "murmur2_random");
        config
    }

    /// An empty key, or an empty value, stands for none.
    pub(crate) fn send<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, topic: &str, records: impl IntoIterator<Item = (K, V)>) {
        self.send_with(topic, &[], records);
    }

    pub(crate) fn send_with<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        topic: &str,
        headers: &[(&str, &str)],
        records: impl IntoIterator<Item = (K, V)>,
    ) {
        let producer: BaseProducer = self.config().set("enable.idempotence", "true").create().unwrap();
        for (key, value) in records {
            let [key, payload] =
                [key.as_ref(), value.as_ref()].map(|bytes| Some(bytes).filter(|bytes| !bytes.is_empty()));
            let add = |all: OwnedHeaders, (key, value): &(&str, &str)| all.insert(Header { key, value: Some(*value) });
            let record = BaseRecord::to(topic).headers(headers.iter().fold(OwnedHeaders::new(), add));
            producer.send(BaseRecord { key, payload, ..record }).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    }

    /// All that the topic holds, a partition at a time.
    pub(crate) fn records(&self, topic: &str) -> Vec<Record> {
        let mut config = self.config();
        config.set("group.id", "test").set("enable.auto.commit", "false").set("enable.partition.eof", "true");
        let consumer: BaseConsumer = config.set("fetch.wait.max.ms", "10").create().unwrap();
        let mut open = consumer.fetch_metadata(Some(topic), PATIENCE).unwrap().topics()[0].partitions().len() as i32;
        let (mut partitions, mut records) = (TopicPartitionList::new(), Vec::new());
        (0..open).for_each(|partition| partitions.add_partition_offset(topic, partition, Offset::Beginning).unwrap());
        consumer.assign(&partitions).unwrap();
        wait_for("the topic has been read", || {
            while let Some(polled) = consumer.poll(Duration::ZERO) {
                match polled {
                    Err(KafkaError::PartitionEOF(_)) => open -= 1,
                    polled => records.push(keep(&polled.unwrap())),
                }
            }
            open <= 0
        });
        records.sort_by_key(|record| record.partition);
        records
    }

    pub(crate) fn texts(&self, topic: &str) -> Vec<String> {
        self.records(topic).iter().map(Record::text).collect()
    }

    /// What compaction would leave of a topic of JSON.
    pub(crate) fn compacted(&self, topic: &str) -> BTreeMap<String, Value> {
        let last: BTreeMap<_, _> =
            self.records(topic).iter().map(|record| (record.key.clone(), record.json())).collect();
        last.into_iter().filter(|(_, value)| !value.is_null()).collect()
    }
}

fn keep(record: &impl Message) -> Record {
    let text = |bytes: Option<&[u8]>| String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned();
    let headers = record.headers().into_iter().flat_map(Headers::iter);
    Record {
        partition: record.partition(),
        key: text(record.key()),
        value: record.payload().map(<[u8]>::to_vec),
        headers: headers.map(|header| (header.key.into(), text(header.value))).collect(),
    }
}
