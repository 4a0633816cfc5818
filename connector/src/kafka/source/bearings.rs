//! Where a source stands against its topic: where it goes on from, what it has missed, and how far it lags.

use std::time::Duration;

use tidegate_cluster::{Offsets, Source, SourceDefinition, SourceReport, SourceStart, Standpoint};
use tidegate_event::Time;
use tidegate_queue::{Letter, QueueState};

use super::lookout::Sighting;
use super::{Setback, letter};

/// How long a partition may end before the position in it, before that is told.
const SHORTFALL: Duration = Duration::from_secs(5);

/// Where to go on from, and a dead letter for each gap on the way there.
///
/// A new leader of a partition can tell an end that is too low, so a position past the end counts only after a
/// `refusal`: the brokers have said that they do not have one.
pub(super) fn reckon(
    stored: &Standpoint,
    sighting: &Sighting,
    definition: &SourceDefinition,
    refusal: Option<&str>,
) -> (Standpoint, Vec<Letter>) {
    let (topic, mut next, mut gaps) = (&definition.kafka.topic, stored.clone(), Vec::new());
    let mut report = |partition, offset, reason: String| {
        gaps.push(letter::of_gap(definition, stored.lap, partition, offset, &reason))
    };
    let origin = (topic.clone(), sighting.cluster.clone());
    if stored.origin.as_ref() != Some(&origin) {
        let is_replaced = stored.origin.as_ref().is_some_and(|(before, _)| before == topic);
        if is_replaced {
            report(0, 0, format!("topic {topic} is now in another Kafka cluster, so it is read from its beginning"));
        }
        let is_from_latest = definition.start == SourceStart::Latest && !is_replaced;
        let starts = sighting
            .ends
            .iter()
            .map(|(partition, ends)| (*partition, if is_from_latest { ends.end } else { ends.start }));
        let last_gap = is_replaced.then_some(sighting.at).or(stored.last_gap);
        return (
            Standpoint { origin: Some(origin), lap: stored.lap + 1, done: starts.collect(), last_gap, ..next },
            gaps,
        );
    }
    for (&partition, ends) in &sighting.ends {
        let (offset, place) =
            (next.done.entry(partition).or_default(), format!("partition {partition} of topic {topic}"));
        if *offset < ends.start {
            report(
                partition,
                *offset,
                format!("offsets {offset} to {} of {place} were removed before they were read", ends.start - 1),
            );
            (next.lost, *offset) = (next.lost + (ends.start - *offset) as u64, ends.start);
        } else if *offset > ends.end && refusal.is_some() {
            let cause = format!("{place} ends at offset {}, though it had been read up to {offset}", ends.end);
            report(
                partition,
                *offset,
                format!("{cause}; it has been cut or made anew, so the topic is read from its beginning"),
            );
            next.lap = stored.lap + 1;
        }
    }
    if next.lap != stored.lap {
        // In a topic that is made anew, the other partitions may have grown past their positions.
        next.done = sighting.ends.iter().map(|(partition, ends)| (*partition, ends.start)).collect();
    } else if let Some(cause) = refusal.filter(|_| next.lost == stored.lost) {
        let gap = "a partition may have been cut and have grown again, and what took the place of the cut records is not read";
        // The brokers do not say which partition it is.
        report(-1, next.done.values().sum(), format!("{cause}; {gap}"));
    }
    if !gaps.is_empty() {
        next.last_gap = Some(sighting.at);
    }
    (next, gaps)
}

/// Keeps a source's report up to date.
pub(super) struct Bearings {
    source: Source,
    /// None until the shards have been asked.
    done: Option<Offsets>,
    latest: Option<Sighting>,
    /// The oldest sighting that has not been reached.
    goal: Option<Sighting>,
    reached: Time,
    /// The time of the oldest record of the last round.
    record_time: Option<Time>,
    /// When the brokers last answered.
    heard: Time,
    /// Of the brokers, and of anything else.
    setbacks: [Option<Setback>; 2],
    failures: u64,
    /// A partition that ends before this position in it, and since when.
    shortfall: Option<((i32, i64), Time)>,
}

impl Bearings {
    pub(super) fn new(source: &Source) -> Self {
        let (done, latest, goal, reached, record_time, setbacks, failures) = Default::default();
        Self {
            source: source.clone(),
            done,
            latest,
            goal,
            reached,
            record_time,
            heard: Time::now(),
            setbacks,
            failures,
            shortfall: None,
        }
    }

    pub(super) fn see(&mut self, seen: Result<Sighting, Setback>) {
        self.failures += u64::from(seen.is_err());
        self.setbacks[0] = seen.as_ref().err().cloned();
        if let Ok(sighting) = seen {
            self.setbacks[0] = self.suspect(&sighting);
            (self.heard, self.latest) = (sighting.at, Some(sighting));
        }
        self.tell();
    }

    /// Not every broker refuses to read from past a partition's end.
    fn suspect(&mut self, sighting: &Sighting) -> Option<Setback> {
        let is_past =
            |(partition, next): &(&i32, &i64)| sighting.ends.get(partition).is_some_and(|ends| ends.end < **next);
        let past = self.done.iter().flatten().find(is_past).map(|(partition, next)| (*partition, *next));
        self.shortfall =
            past.map(|past| self.shortfall.filter(|(known, _)| *known == past).unwrap_or((past, sighting.at)));
        let ((partition, next), _) = self.shortfall.filter(|(_, since)| sighting.at.since(*since) > SHORTFALL)?;
        let advice = "if the topic has been made anew, remove the source and add it again";
        Some((
            QueueState::Refused,
            format!("partition {partition} ends before offset {next}, which has been read; {advice}"),
        ))
    }

    pub(super) fn suffer(&mut self, setback: Option<Setback>) {
        self.failures += u64::from(setback.is_some());
        self.setbacks[1] = setback;
        self.tell();
    }

    /// A setback stands until some record gets through, unless there is none to.
    pub(super) fn begin(&mut self, done: &Offsets) {
        (self.done, self.goal) = (
            Some(done.clone()),
            self.goal.take().zip(self.latest.clone()).map(|(old, new)| Sighting { at: old.at, ..new }),
        );
        if self.latest.as_ref().is_some_and(|latest| latest.beyond(done) == 0) {
            self.setbacks[1] = None;
        }
        self.tell();
    }

    pub(super) fn take_up(&mut self, record_time: Option<Time>) {
        self.record_time = record_time;
    }

    pub(super) fn reach(&mut self, done: &Offsets) {
        self.done = Some(done.clone());
        self.suffer(None);
    }

    fn tell(&mut self) {
        let beyond = |sighting: &Sighting| self.done.as_ref().map(|done| sighting.beyond(done));
        if let Some(goal) = self.goal.take_if(|goal| beyond(goal) == Some(0)) {
            self.reached = goal.at;
        }
        let pending = self.latest.as_ref().and_then(beyond);
        match &self.latest {
            Some(latest) if pending == Some(0) => (self.reached, self.goal, self.record_time) = (latest.at, None, None),
            latest => self.goal = self.goal.take().or_else(|| latest.clone()),
        }
        let (is_blind, setback) = (self.setbacks[0].is_some(), self.setbacks.iter().flatten().next().cloned());
        let (state, problem) = match setback {
            _ if self.source.definition.is_paused => (QueueState::Paused, None),
            Some((state, problem)) => (state, Some(problem)),
            None if self.done.is_none() => (QueueState::Connecting, None),
            None => (QueueState::Connected, None),
        };
        let times = [self.goal.as_ref().map(|goal| goal.at), self.record_time, is_blind.then_some(self.heard)];
        let (oldest, reached, failures) = (times.into_iter().flatten().min(), self.reached, self.failures);
        self.source.report(SourceReport {
            state,
            problem,
            pending: pending.filter(|_| !is_blind),
            oldest,
            reached,
            failures,
        });
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use tidegate_cluster::KafkaDefinition;

    use super::*;

    fn reckoned(
        stored: &Standpoint,
        cluster: &str,
        ends: &[Range<i64>],
        is_doubted: bool,
    ) -> (Standpoint, Vec<String>) {
        let (kafka, region) =
            (KafkaDefinition { topic: "t".into(), ..KafkaDefinition::default() }, "r".parse().unwrap());
        let definition = SourceDefinition { region, kafka, key: None, start: SourceStart::Latest, is_paused: false };
        let sighting =
            Sighting { at: Time::default(), cluster: cluster.into(), ends: (0..).zip(ends.iter().cloned()).collect() };
        let (next, gaps) = reckon(stored, &sighting, &definition, is_doubted.then_some("refused"));
        assert_eq!(next.last_gap.is_some(), !gaps.is_empty());
        (next, gaps.into_iter().map(|gap| gap.reason).collect())
    }

    #[test]
    fn a_new_partition_is_read_whole_and_every_other_change_of_the_topic_is_reported() {
        let (first, gaps) = reckoned(&Standpoint::default(), "a", &[3..10, 0..0], false);
        assert_eq!((&first.done, gaps.len()), (&[(0, 10), (1, 0)].into(), 0));
        let (grown, gaps) = reckoned(&first, "a", &[3..12, 0..0, 0..7], false);
        assert_eq!((grown.done[&0], grown.done[&2], grown.lap, gaps.len()), (10, 0, first.lap, 0));

        let (thinned, gaps) = reckoned(&first, "a", &[15..20, 0..0], false);
        assert_eq!((thinned.done[&0], thinned.lost, thinned.lap), (15, 5, first.lap));
        assert_eq!(gaps, ["offsets 10 to 14 of partition 0 of topic t were removed before they were read"]);

        assert_eq!(reckoned(&first, "a", &[0..4, 0..0], false), (first.clone(), Vec::new()));
        for (cluster, is_doubted) in [("a", true), ("b", false)] {
            let (anew, gaps) = reckoned(&first, cluster, &[0..4, 0..0], is_doubted);
            assert_eq!((anew.done[&0], anew.lap, gaps.len()), (0, first.lap + 1, 1));
        }

        let both = Standpoint { done: [(0, 1000), (1, 5)].into(), ..first.clone() };
        assert_eq!(reckoned(&both, "a", &[0..10, 0..50], true).0.done, [(0, 0), (1, 0)].into());

        let (regrown, gaps) = reckoned(&first, "a", &[0..20, 0..0], true);
        assert!(regrown.done == first.done && gaps[0].starts_with("refused; a partition may have been cut"));
    }
}
