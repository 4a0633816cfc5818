use tidegate_cluster::{Definitions, Profile, RegionKind};
use tidegate_event::{Body, Epoch, Group, RunsBuilder, Sibling, Time, Vector, codec};
use tidegate_wire::SILENCE_LIMIT;

use super::*;

const WRITTEN: Result<(), &str> = Ok(());

/// A session at site `b`, which has the region `r`, and the far end of its connection.
struct Bench {
    session: Session,
    far: Channel,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        let definitions =
            Definitions { regions: [("r".parse().unwrap(), RegionKind::Partition)].into(), ..Definitions::default() };
        let (address, api, zone, role) = Default::default();
        let catalog = Catalog::lone(4, Profile { name: "b".parse().unwrap(), address, api, zone, role, definitions });
        let now = Instant::now();
        Self { session: Session::new("b".parse().unwrap(), Ok(catalog.into()), now), far: Channel::new(now), now }
    }

    fn greeted(from: &str, to: &str) -> Self {
        let mut bench = Self::new();
        bench.say(Message::Hello(Hello { from: from.parse().unwrap(), to: to.parse().unwrap(), shard: 0 }));
        bench
    }

    fn open() -> Self {
        let mut bench = Self::greeted("a", "b");
        assert_eq!(bench.hear(), [Message::Welcome]);
        bench
    }

    fn say(&mut self, message: Message) {
        self.far.send(&message, self.now);
        self.session.handle_bytes(self.far.transmit(), self.now);
        self.far.handle_sent(self.far.transmit().len());
    }

    fn send(&mut self, sequence: u64, region: &str, value: &str) {
        let (mut runs, site) = (RunsBuilder::default(), "a".parse::<SiteName>().unwrap());
        runs.enter(&Context::of(Source { region: region.parse().unwrap(), origin: site.clone(), via: site }));
        let write =
            Sibling { site: "a", time: Time::from_millis(1), epoch: Epoch(1), body: Body::Value(value.as_bytes()) };
        let entry = codec::encode(&Entry::written(Vector::default(), write));
        runs.push(&Version { key: "k", entry: &entry, group: Group::Alone });
        self.say(Message::Batch(Sequence(sequence), runs.finish()));
    }

    fn hear(&mut self) -> Vec<Message> {
        self.far.handle_bytes(self.session.transmit(), self.now);
        self.session.handle_sent(self.session.transmit().len());
        std::iter::from_fn(|| self.far.poll_message().unwrap()).collect()
    }

    fn writes(&mut self) -> Option<usize> {
        self.session.poll_writes(self.now).map(|writes| writes.count())
    }

    fn refusal(&mut self) -> String {
        match self.hear().pop() {
            Some(Message::Refusal(reason)) => reason,
            other => panic!("{other:?} is no refusal"),
        }
    }
}

#[test]
fn a_batch_is_acknowledged_only_once_written_and_those_that_arrive_meanwhile_share_the_next_write() {
    let mut bench = Bench::open();
    bench.send(1, "r", "1");
    assert_eq!(bench.writes(), Some(1));
    bench.send(2, "r", "2");
    bench.send(3, "r", "3");
    assert_eq!((bench.writes(), bench.hear()), (None, vec![]));
    bench.session.handle_written(WRITTEN, bench.now);
    assert_eq!((bench.writes(), bench.hear()), (Some(2), vec![Message::Ack(Sequence(1))]));
    bench.session.handle_written(WRITTEN, bench.now);
    assert_eq!((bench.writes(), bench.hear()), (None, vec![Message::Ack(Sequence(3))]));
}

#[test]
fn after_a_failed_write_nothing_later_is_written_or_acknowledged() {
    let mut bench = Bench::open();
    bench.send(1, "r", "1");
    bench.writes();
    bench.send(2, "r", "2");
    bench.session.handle_written(Err("the disk is full"), bench.now);
    assert_eq!(bench.writes(), None);
    assert_eq!(bench.hear(), [Message::Refusal("site b cannot write: the disk is full".into())]);
}

#[test]
fn what_came_before_an_unfit_batch_is_still_acknowledged() {
    for (region, value, reason) in [("other", "1", "site b has no region other"), ("r", "{", "key \"k\": its value")] {
        let mut bench = Bench::open();
        bench.send(1, "r", "1");
        bench.send(2, region, value);
        assert_eq!(bench.writes(), Some(1));
        bench.session.handle_written(WRITTEN, bench.now);
        let heard = bench.hear();
        assert!(
            matches!(&heard[..], [Message::Ack(Sequence(1)), Message::Refusal(why)] if why.contains(reason)),
            "{heard:?}"
        );
    }
}

#[test]
fn a_link_to_the_wrong_site_or_to_oneself_is_refused_with_the_reason() {
    assert!(Bench::greeted("a", "c").refusal().starts_with("the receiver is site b, not c"));
    assert!(Bench::greeted("b", "c").refusal().starts_with("both ends are named b"));
}

#[test]
fn a_batch_before_the_greeting_or_out_of_sequence_is_refused() {
    for (mut bench, sequence) in [(Bench::new(), 1), (Bench::open(), 2)] {
        bench.send(sequence, "r", "1");
        assert_eq!((bench.writes(), bench.refusal()), (None, WireError::OutOfTurn.to_string()));
    }
}

#[test]
fn a_stranger_is_hung_up_on() {
    let mut bench = Bench::new();
    bench.session.handle_bytes(b"GET / HTTP/1.1\r\n", bench.now);
    assert!(bench.session.is_closed());
    assert!(bench.session.poll_complaint().unwrap().contains(r"GET / HTTP/1.1\r\n"));
}

#[test]
fn a_slow_disk_stops_the_reading_and_is_not_taken_for_a_silent_sender() {
    let mut bench = Bench::open();
    let large = "1".repeat(GATHER_BYTES);
    bench.send(1, "r", "1");
    bench.writes();
    bench.send(2, "r", &large);
    bench.send(3, "r", &large);
    assert!(!bench.session.wants_bytes());
    bench.now += 2 * SILENCE_LIMIT;
    bench.session.handle_timeout(bench.now);
    assert_eq!((bench.session.is_closed(), bench.hear()), (false, vec![Message::Heartbeat]));
    for _ in 2..=3 {
        bench.session.handle_written(WRITTEN, bench.now);
        assert_eq!(bench.writes(), Some(1));
    }
}
