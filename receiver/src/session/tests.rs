use tidegate_cluster::{Definitions, Profile};
use tidegate_event::{
    Body, CLEAR_KEY, Context, Dot, Entry, Epoch, Group, RunsBuilder, Sibling, Source, Time, Version, codec,
};
use tidegate_wire::{Manifest, SILENCE_LIMIT};

use super::*;

const WRITTEN: Result<Option<Message>, &str> = Ok(None);

/// A session at site `b`, which has the region `r`, and the far end of its connection.
struct Bench {
    session: Session,
    far: Channel,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        Self::among(Arc::default())
    }

    fn among(callers: Arc<Callers>) -> Self {
        let definitions =
            Definitions { regions: [("r".parse().unwrap(), Default::default())].into(), ..Definitions::default() };
        let (address, api, zone, role) = Default::default();
        let catalog = Catalog::lone(
            4,
            Profile { name: "b".parse().unwrap(), address, api, zone, role, groups: Default::default(), definitions },
        );
        let now = Instant::now();
        Self {
            session: Session::new("b".parse().unwrap(), callers, Ok(catalog.into()), now),
            far: Channel::new(now),
            now,
        }
    }

    fn greeted(from: &str, to: &str) -> Self {
        Self::new().greet(from, 7, to)
    }

    fn greet(mut self, from: &str, founding: u64, to: &str) -> Self {
        let (from, to) = (from.parse().unwrap(), to.parse().unwrap());
        self.say(Message::Hello(Hello { from, founding: Founding(founding), to, shard: None }));
        self
    }

    fn open() -> Self {
        let mut bench = Self::greeted("a", "b");
        assert_eq!(bench.hear(), [Message::Welcome(Founding(1))]);
        bench
    }

    fn say(&mut self, message: Message) {
        self.far.send(message, self.now);
        self.session.handle_bytes(self.far.transmit(), self.now);
        self.far.handle_sent(self.far.transmit().len());
    }

    fn send(&mut self, sequence: u64, region: &str, value: &str) {
        self.send_all(sequence, region, &[("k", value, Group::Alone)]);
    }

    fn send_all(&mut self, sequence: u64, region: &str, versions: &[(&str, &str, Group)]) {
        self.send_with(sequence, Manifest::default(), region, versions);
    }

    fn send_with(&mut self, sequence: u64, manifest: Manifest, region: &str, versions: &[(&str, &str, Group)]) {
        let mut runs = RunsBuilder::default();
        runs.enter(&Context::of(Source::at(&"a".parse().unwrap(), &region.parse().unwrap())));
        for &(key, value, group) in versions {
            let dot = Dot { time: Time::from_millis(1), site: "a", epoch: Epoch(1) };
            let write = Sibling::new(dot, Body::Value(value.as_bytes()));
            runs.push(&Version { key, entry: &codec::encode(&Entry::new([write].into(), [])), group });
        }
        self.say(Message::Batch(Sequence(sequence), manifest, runs.finish()));
    }

    fn hear(&mut self) -> Vec<Message> {
        self.far.handle_bytes(self.session.transmit(), self.now);
        self.session.handle_sent(self.session.transmit().len(), self.now);
        std::iter::from_fn(|| self.far.poll_message().unwrap()).collect()
    }

    fn writes(&mut self) -> Option<usize> {
        self.session.poll_work(self.now).map(|work| if let Work::Load(load) = work { load.writes.count() } else { 0 })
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
    bench.session.handle_done(WRITTEN, bench.now);
    assert_eq!((bench.writes(), bench.hear()), (Some(2), vec![Message::Ack(Sequence(1))]));
    bench.session.handle_done(WRITTEN, bench.now);
    assert_eq!((bench.writes(), bench.hear()), (None, vec![Message::Ack(Sequence(3))]));
}

#[test]
fn after_a_failed_write_nothing_later_is_written_or_acknowledged() {
    let mut bench = Bench::open();
    bench.send(1, "r", "1");
    bench.writes();
    bench.send(2, "r", "2");
    bench.session.handle_done(Err("the disk is full"), bench.now);
    assert_eq!(bench.writes(), None);
    assert_eq!(bench.hear(), [Message::Refusal("site b cannot write: the disk is full".into())]);
}

#[test]
fn what_cannot_be_applied_goes_back_with_its_group_and_the_reason_and_the_rest_is_taken() {
    let versions = [("x", "1", Group::Alone), ("y", "1", Group::Part(1)), ("z", "{", Group::Last(1))];
    for (region, taken, reason) in [("other", 0, "site b has no region other"), ("r", 1, "its value is refused")] {
        let mut bench = Bench::open();
        bench.send_all(1, region, &versions);
        assert_eq!(bench.writes(), Some(taken));
        bench.session.handle_done(WRITTEN, bench.now);
        let [Message::Rejected(why, runs), Message::Ack(Sequence(1))] = &bench.hear()[..] else { panic!("{region}") };
        assert!(why.contains(reason), "{why}");
        assert_eq!(tidegate_event::Run::split(runs).unwrap()[0].count as usize, 3 - taken);
    }
}

#[test]
fn a_clear_is_completed_before_what_follows_it_is_written_or_its_batch_acknowledged() {
    let mut bench = Bench::open();
    bench.send_all(1, "r", &[("x", "1", Group::Alone), (CLEAR_KEY, "1", Group::Alone), ("y", "1", Group::Alone)]);
    assert!(matches!(bench.session.poll_work(bench.now), Some(Work::Load(load)) if load.clears.is_some()));
    bench.session.handle_done(WRITTEN, bench.now);
    assert_eq!((bench.hear(), bench.writes()), (vec![], Some(1)));
    bench.session.handle_done(WRITTEN, bench.now);
    assert_eq!(bench.hear(), [Message::Ack(Sequence(1))]);
}

#[test]
fn a_link_to_the_wrong_site_or_to_oneself_is_refused_with_the_reason() {
    assert!(Bench::greeted("a", "c").refusal().starts_with("the receiver is site b, not c"));
    assert!(Bench::greeted("b", "c").refusal().starts_with("both ends are named b"));
    assert!(Bench::new().greet("b", 1, "c").refusal().ends_with("cannot link to itself"));
}

#[test]
fn a_name_belongs_to_one_site_for_as_long_as_that_is_connected() {
    let callers = Arc::<Callers>::default();
    let call = |founding| Bench::among(callers.clone()).greet("a", founding, "b");
    let first = call(7);
    assert!(matches!(call(7).hear()[..], [Message::Welcome(_)]));
    assert!(call(8).refusal().starts_with("another site named a is connected"));
    drop(first);
    assert!(matches!(call(8).hear()[..], [Message::Welcome(_)]));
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
        bench.session.handle_done(WRITTEN, bench.now);
        assert_eq!(bench.writes(), Some(1));
    }
}

#[test]
fn what_follows_a_fence_is_written_only_after_what_comes_before_it() {
    let (mut bench, version) = (Bench::open(), ("k", "1", Group::Alone));
    bench.send_with(1, Manifest { fences: vec![0, 2], ..Manifest::default() }, "r", &[version; 3]);
    assert_eq!((bench.writes(), bench.writes()), (Some(2), None));
    bench.session.handle_done(WRITTEN, bench.now);
    assert_eq!((bench.hear(), bench.writes()), (vec![], Some(1)));
}

#[test]
fn after_a_delta_that_does_not_fit_batches_are_passed_over_until_the_sender_has_gone_back() {
    for is_readable in [true, false] {
        let mut bench = Bench::open();
        bench.send(1, "r", "1");
        bench.writes();
        match is_readable {
            true => bench.send(2, "r", "2"),
            false => bench.send_with(
                2,
                Manifest { deltas: vec![0], ..Manifest::default() },
                "r",
                &[("k", "2", Group::Alone)],
            ),
        }
        bench.session.handle_done(Ok::<_, &str>(is_readable.then_some(Message::Resend)), bench.now);
        bench.send(3, "r", "3");
        assert_eq!((bench.hear(), bench.writes()), (vec![Message::Resend], None));
        bench.say(Message::Rewound);
        bench.send(1, "r", "1");
        assert_eq!(bench.writes(), Some(1));
    }
}
