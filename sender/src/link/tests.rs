use std::time::Duration;

use bytes::Bytes;
use tidegate_event::{
    Body, Change, Context, Dot, Entry, Group, Op, Run, RunsBuilder, Sibling, Source, Time, Version, codec,
};
use tidegate_queue::{CommitInfo, Consumer, Mark, Need, Position, QueueDefinition, Regions, Selection, Sieve};
use tidegate_wire::Founding;

use super::*;

/// A link from `a` to `b` whose log holds one change in each record, and the far end of its connection.
struct Bench {
    link: Link,
    /// The site that made each record's change; none for a record of cursor moves.
    log: Vec<Option<&'static str>>,
    far: Channel,
    now: Instant,
}

impl Bench {
    fn new(log: &[Option<&'static str>]) -> Self {
        let (now, hello) = (
            Instant::now(),
            Hello { from: "a".parse().unwrap(), founding: Founding(1), to: "b".parse().unwrap(), shard: Some(0) },
        );
        let sieve = Sieve {
            selection: Selection { regions: Regions::All, except: Some(hello.to.clone()), is_for_store: false },
            lens: Default::default(),
            consumer: Consumer::Site,
        };
        let definition = QueueDefinition { batch_size: 1, ..Default::default() };
        let dispatcher = Dispatcher::new(&definition, 0, sieve, vec![Default::default()], 100);
        let route = Route {
            hello,
            addresses: vec!["one:1".into(), "two:2".into()],
            epoch_after: (Epoch(1), vec![0]),
            is_paused: false,
        };
        let link = Link::new(
            route,
            dispatcher,
            Packer::new(Default::default(), ("b".parse().unwrap(), true), true, false),
            1,
            now,
        );
        Self { link, log: log.to_vec(), far: Channel::new(now), now }
    }

    fn dial(&mut self) -> String {
        self.now = self.link.poll_timeout();
        self.link.poll_dial(self.now).unwrap()
    }

    fn connect(&mut self) {
        self.dial();
        self.link.handle_connected(self.now);
        self.far = Channel::new(self.now);
        assert!(matches!(self.hear()[..], [Message::Hello(_)]));
        self.say(Message::Welcome(Founding(2)));
    }

    fn say(&mut self, message: Message) {
        self.far.send(message, self.now);
        self.link.handle_bytes(self.far.transmit(), self.now);
        self.far.handle_sent(self.far.transmit().len());
    }

    fn hear(&mut self) -> Vec<Message> {
        if let [Some(Need::Records { from, .. }), _] = self.link.dispatcher().needs(0, true) {
            let records =
                (1..).zip(&self.log).skip(from as usize - 1).map(|(index, site)| (index, commit(index, *site)));
            self.link
                .handle_supply(0, Supply::Records { records: records.collect(), head: self.log.len() as u64 })
                .unwrap();
        }
        self.link.fill(self.now).unwrap();
        self.far.handle_bytes(self.link.transmit(), self.now);
        self.link.handle_sent(self.link.transmit().len());
        std::iter::from_fn(|| self.far.poll_message().unwrap()).collect()
    }

    fn report(&self) -> Report {
        self.link.dispatcher().report(0, &self.link.report())
    }

    fn mark(&self) -> &Mark {
        self.link.dispatcher().marks().next().unwrap()
    }

    /// Each batch's number, and the record that its change came from.
    fn batches(&mut self) -> Vec<(u64, u64)> {
        let describe = |message| {
            let Message::Batch(Sequence(number), _, runs) = message else { panic!("{message:?} is no batch") };
            let runs = Run::split(&runs).unwrap();
            let key = runs[0].items::<Version<'_>>().next().unwrap().unwrap().key;
            (number, key.parse().unwrap())
        };
        self.hear().into_iter().map(describe).collect()
    }
}

/// An update of a large value, which can go as a delta.
fn commit(index: u64, site: Option<&str>) -> Bytes {
    let (mut runs, time, value) = (RunsBuilder::default(), Time::from_millis(index), "1".repeat(1000));
    if let Some(site) = site {
        runs.enter(&Context::of(Source::at(&site.parse().unwrap(), &"r".parse().unwrap())));
        let body = Body::Value(value.as_bytes());
        let entry = codec::encode(&Entry::new([Sibling::new(Dot { time, site, epoch: Epoch(1) }, body)].into(), []));
        let version = Version { key: &index.to_string(), entry: &entry, group: Group::Alone };
        runs.push(&Change::new(version, Some(Op::Update), 0, body.value()));
    }
    runs.finish_with(&CommitInfo { time, ..CommitInfo::default() }.trailer())
}

#[test]
fn many_batches_fly_at_once_and_only_an_acknowledgement_moves_the_cursor() {
    let mut bench = Bench::new(&[Some("a"), Some("b"), Some("a"), Some("c")]);
    bench.connect();
    assert_eq!(bench.batches(), [(1, 1), (2, 3), (3, 4)]);
    assert_eq!(bench.mark().counts.passed, 0);
    bench.say(Message::Ack(Sequence(2)));
    assert_eq!(bench.mark().cursor.position, Position::after(3));
    let Report { state, oldest, .. } = bench.report();
    assert_eq!((state, bench.mark().counts.passed, oldest), (QueueState::Connected, 2, Some(Time::from_millis(4))));
}

#[test]
fn a_new_connection_resumes_after_the_last_acknowledgement() {
    let mut bench = Bench::new(&[Some("a"); 3]);
    bench.connect();
    bench.batches();
    bench.say(Message::Ack(Sequence(1)));
    bench.link.handle_lost("reset", bench.now);
    let report = bench.report();
    assert_eq!((report.problem.unwrap(), report.oldest), ("one:1: reset".into(), Some(Time::from_millis(2))));
    bench.connect();
    assert_eq!(bench.batches(), [(1, 2), (2, 3)]);
}

#[test]
fn failed_dials_take_the_addresses_in_turn_and_back_off_to_a_limit() {
    let mut bench = Bench::new(&[]);
    let mut waits = Vec::new();
    for expected in ["one:1", "two:2"].into_iter().cycle().take(12) {
        assert_eq!(bench.dial(), expected);
        bench.link.handle_lost("refused", bench.now);
        assert_eq!(bench.link.poll_dial(bench.now), None);
        waits.push(bench.link.poll_timeout() - bench.now);
    }
    assert!(waits[0] <= Duration::from_millis(50) && waits[..6].is_sorted(), "{waits:?}");
    assert!(waits[7..].iter().all(|wait| (1..2).contains(&wait.as_secs())), "{waits:?}");
}

#[test]
fn a_silent_link_is_given_up() {
    let mut bench = Bench::new(&[Some("a")]);
    bench.connect();
    bench.batches();
    bench.link.handle_timeout(bench.now + SILENCE_LIMIT);
    assert_eq!(bench.link.report().state, QueueState::Disconnected);
}

#[test]
fn a_refused_batch_is_not_delivered_and_the_state_says_so_until_one_is_taken() {
    let mut bench = Bench::new(&[Some("a")]);
    bench.connect();
    bench.batches();
    bench.say(Message::Refusal("no such region".into()));
    bench.connect();
    assert_eq!((bench.batches(), bench.link.report().state), (vec![(1, 1)], QueueState::Refused));
    bench.say(Message::Ack(Sequence(1)));
    assert_eq!((bench.link.report().state, bench.mark().counts.passed), (QueueState::Connected, 1));
}

#[test]
fn an_acknowledgement_of_what_was_never_sent_is_not_believed() {
    let mut bench = Bench::new(&[Some("a")]);
    bench.connect();
    bench.batches();
    bench.say(Message::Ack(Sequence(2)));
    assert_eq!((bench.link.report().state, bench.mark().counts.passed), (QueueState::Disconnected, 0));
}

#[test]
fn passing_only_cursor_moves_stores_nothing() {
    let mut bench = Bench::new(&[None, None]);
    bench.connect();
    assert_eq!((bench.batches(), bench.mark().is_news_to(&Mark::default())), (vec![], false));
}

#[test]
fn the_cursor_passes_a_rejected_change_only_once_its_letter_is_on_disk() {
    let mut bench = Bench::new(&[Some("a"); 3]);
    bench.connect();
    let (before, batches) = (bench.link.report().continuity, bench.hear());
    let reject = |bench: &mut Bench, at: usize| {
        let Message::Batch(sequence, _, runs) = batches[at].clone() else { panic!("no batch") };
        bench.say(Message::Rejected("no".into(), runs));
        bench.say(Message::Ack(sequence));
    };
    reject(&mut bench, 0);
    assert_eq!((bench.link.poll_letters().unwrap().len(), bench.mark().counts.passed), (1, 0));
    reject(&mut bench, 1);
    assert_eq!(bench.link.poll_letters(), None);
    bench.link.handle_buried(Ok::<_, &str>(()), bench.now);
    assert_eq!((bench.mark().counts.passed, bench.link.poll_letters().unwrap().len()), (1, 1));
    bench.link.handle_buried(Err("the disk is full"), bench.now);
    assert_eq!((bench.mark().counts.passed, bench.link.report().state), (1, QueueState::Refused));
    assert_ne!(bench.link.report().continuity, before);
}

#[test]
fn after_a_mismatch_what_is_not_acknowledged_goes_again_whole_and_then_deltas_resume() {
    let mut bench = Bench::new(&[Some("a"); 3]);
    let deltas = |bench: &mut Bench| -> Vec<_> {
        let describe = |message| match message {
            Message::Batch(Sequence(number), manifest, _) => Some((number, manifest.deltas.len())),
            _ => None,
        };
        bench.hear().into_iter().map(describe).collect()
    };
    bench.connect();
    assert_eq!(deltas(&mut bench), [Some((1, 1)), Some((2, 1)), Some((3, 1))]);
    bench.say(Message::Ack(Sequence(1)));
    bench.say(Message::Resend);
    bench.log.push(Some("a"));
    assert_eq!(deltas(&mut bench), [None, Some((2, 0)), Some((3, 0)), Some((4, 1))]);
}
