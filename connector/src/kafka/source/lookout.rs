//! Watching a topic's partitions and their ends. It has a client of its own, whose requests wait behind no fetch.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaResult;
use rdkafka::{Offset, TopicPartitionList};
use tidegate_cluster::{KafkaDefinition, Offsets};
use tidegate_event::Time;
use tidegate_queue::QueueState;
use tokio::sync::watch;

use super::Setback;
use crate::kafka::client::{self, Obstacle, Setup, TIMEOUT, Watcher};

const INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub(super) struct Sighting {
    /// From before the brokers were asked.
    pub(super) at: Time,
    pub(super) cluster: String,
    /// For each partition, the offsets that can be read.
    pub(super) ends: BTreeMap<i32, Range<i64>>,
}

impl Sighting {
    /// Whether a reader that began by this one reads all that the other shows.
    pub(super) fn covers(&self, other: &Self) -> bool {
        self.cluster == other.cluster && other.ends.keys().all(|partition| self.ends.contains_key(partition))
    }

    /// How many of its offsets are not done.
    pub(super) fn beyond(&self, done: &Offsets) -> u64 {
        let left = |(partition, ends): (&i32, &Range<i64>)| {
            ends.end - done.get(partition).map_or(ends.start, |next| ends.start.max(*next))
        };
        self.ends.iter().map(|partition| left(partition).max(0) as u64).sum()
    }
}

/// It goes on until the receiver is dropped.
pub(super) fn start(
    definition: &KafkaDefinition,
    folder: &Path,
) -> Result<watch::Receiver<Option<Result<Sighting, Setback>>>, String> {
    let (mut setup, topic) = (Setup::new(definition, folder)?, definition.topic.clone());
    setup.set("isolation.level", "read_committed");
    let consumer: BaseConsumer<Watcher> = setup.create(setup.watcher.clone())?;
    let (teller, sightings) = watch::channel(None);
    crate::kafka::spawn("kafka-lookout", move || {
        let hear = |time: Duration| {
            let until = Instant::now() + time;
            while consumer.poll(until.saturating_duration_since(Instant::now())).is_some() {}
        };
        let mut patience = INTERVAL * 2;
        while !teller.is_closed() {
            let seen = look(&consumer, &topic, patience);
            if seen.is_err() {
                hear(INTERVAL / 10);
            }
            // A dead broker shows soon, and a slow one is waited for.
            patience = if seen.is_ok() { (patience / 2).max(INTERVAL * 4) } else { (patience * 2).min(TIMEOUT) };
            match seen {
                Err(Obstacle::Unreachable(_)) if patience < TIMEOUT && setup.watcher.trouble().is_none() => continue,
                Err(Obstacle::Unreachable(error)) => {
                    _ = teller.send(Some(Err((QueueState::Disconnected, setup.watcher.explain(&error)))))
                }
                Err(Obstacle::Refused(cause)) => _ = teller.send(Some(Err((QueueState::Refused, cause)))),
                Ok(sighting) => {
                    setup.watcher.calm();
                    let _ = teller.send(Some(Ok(sighting)));
                }
            }
            hear(INTERVAL);
        }
    })?;
    Ok(sightings)
}

fn look(consumer: &BaseConsumer<Watcher>, topic: &str, patience: Duration) -> Result<Sighting, Obstacle> {
    let at = Time::now();
    let (cluster, partitions) = client::survey(consumer.client(), topic, patience)?;
    let ask = |end| -> KafkaResult<Vec<i64>> {
        let mut list = TopicPartitionList::new();
        partitions.iter().try_for_each(|partition| list.add_partition_offset(topic, *partition, end))?;
        let answer = consumer.offsets_for_times(list, patience)?;
        answer
            .elements()
            .iter()
            .map(|found| found.error().map(|()| found.offset().to_raw().unwrap_or(0).max(0)))
            .collect()
    };
    let (starts, ends) =
        ask(Offset::Beginning).and_then(|starts| Ok((starts, ask(Offset::End)?))).map_err(Obstacle::Unreachable)?;
    let ranges = starts.into_iter().zip(ends).map(|(start, end)| start..end);
    Ok(Sighting { at, cluster, ends: partitions.into_iter().zip(ranges).collect() })
}
