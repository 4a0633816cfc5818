use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tidegate_event::{Body, Dot, Entry, Group, RunsBuilder, Sibling, SiteName, Source, Version, codec};

use super::*;
use crate::{CommitInfo, Consumer, Order, Position, Selection};

/// A change to a key that is one letter. A capital came from site `b`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Step {
    key: char,
    op: Op,
    /// Unique, and rising with time.
    serial: u64,
    group: Group,
}

fn runs(steps: &[Step]) -> RunsBuilder {
    let mut builder = RunsBuilder::default();
    for Step { key, op, serial, group } in steps {
        let site: SiteName = if key.is_uppercase() { "b" } else { "a" }.parse().unwrap();
        builder.enter(&Context::of(Source::at(&site, &"r".parse().unwrap())));
        let dot = Dot { time: Time::from_millis(*serial), site: "a", epoch: Epoch(1) };
        let body = |is_there| if is_there { Body::Value(b"1") } else { Body::Destroyed };
        let entry = codec::encode(&Entry::new([Sibling::new(dot, body(*op != Op::Destroy))].into(), []));
        let version = Version { key: &key.to_string(), entry: &entry, group: *group };
        builder.push(&Change::new(version, Some(*op), 0, body(*op != Op::Create).value()));
    }
    builder
}

/// One lane to site `b`, over logs in memory.
struct Rig {
    dispatcher: Dispatcher,
    logs: Vec<Vec<Bytes>>,
    written: Vec<Step>,
    filling: Vec<Step>,
    now: Instant,
    /// How many records are supplied at once.
    gulp: usize,
}

impl Rig {
    fn new(definition: &QueueDefinition, lane: usize, shards: usize) -> Self {
        let (dispatcher, now) = (Self::dispatcher(definition, lane, vec![Mark::default(); shards]), Instant::now());
        Self { dispatcher, logs: vec![Vec::new(); shards], written: Vec::new(), filling: Vec::new(), now, gulp: 3 }
    }

    fn dispatcher(definition: &QueueDefinition, lane: usize, marks: Vec<Mark>) -> Dispatcher {
        let selection = Selection { regions: Regions::All, except: "b".parse().ok(), is_for_store: false };
        Dispatcher::new(
            definition,
            lane,
            Sieve { selection, lens: Arc::default(), consumer: Consumer::Site },
            marks,
            1 << 20,
        )
    }

    /// A record for each text, and an update for each letter. A `+` joins a change to the next in a group.
    fn of(definition: QueueDefinition, records: &[&str]) -> Self {
        let mut rig = Self::new(&definition, 0, 1);
        for keys in records {
            let changes = keys.char_indices().filter(|(_, key)| *key != '+');
            let group = |at: usize| {
                if keys[at + 1..].starts_with('+') {
                    Group::Part(1)
                } else if keys[..at].ends_with('+') {
                    Group::Last(1)
                } else {
                    Group::Alone
                }
            };
            rig.commit(0, changes.map(|(at, key)| (key, Op::Update, group(at))));
        }
        rig
    }

    fn commit(&mut self, shard: usize, changes: impl IntoIterator<Item = (char, Op, Group)>) {
        let first = self.written.len();
        for (key, op, group) in changes {
            self.written.push(Step { key, op, serial: self.written.len() as u64, group });
        }
        let time = Time::from_millis(1 + self.logs.iter().map(Vec::len).sum::<usize>() as u64);
        self.logs[shard]
            .push(runs(&self.written[first..]).finish_with(&CommitInfo { time, ..CommitInfo::default() }.trailer()));
    }

    /// False if the shard has nothing that is needed.
    fn supply(&mut self, shard: usize, delivering: bool) -> bool {
        let head = self.logs[shard].len() as u64;
        let supply = self.dispatcher.needs(shard, delivering).into_iter().flatten().find_map(|need| match need {
            Need::Records { from, waits } if from <= head || !waits => {
                let records = (1..).zip(self.logs[shard].iter().cloned()).skip(from as usize - 1).take(self.gulp);
                Some(Supply::Records { records: records.collect(), head })
            }
            Need::Watermark(time) => Some(Supply::Watermark { time, head }),
            _ => None,
        });
        supply.map(|supply| self.dispatcher.handle_supply(shard, supply).unwrap()).is_some()
    }

    fn poll(&mut self) -> Option<Vec<Step>> {
        let sink = |item: Item<'_>| {
            self.filling
                .push(self.written[Entry::decode(item.change.version.entry)?.siblings[0].dot.time.millis() as usize]);
            Ok(())
        };
        self.dispatcher.poll_batch(self.now, sink).unwrap().then(|| std::mem::take(&mut self.filling))
    }

    fn next_batch(&mut self) -> Option<Vec<Step>> {
        loop {
            if let Some(batch) = self.poll() {
                return Some(batch);
            } else if (0..self.logs.len()).filter(|shard| self.supply(*shard, true)).count() == 0 {
                return None;
            }
        }
    }

    fn batches(&mut self) -> Vec<String> {
        std::iter::from_fn(|| self.next_batch()).map(|batch| batch.iter().map(|step| step.key).collect()).collect()
    }

    fn rewind(&mut self, kept: u64) {
        self.dispatcher.rewind(kept);
        self.filling.clear();
    }

    fn mark(&self) -> &Mark {
        self.dispatcher.marks().next().unwrap()
    }

    fn oldest(&self) -> Option<u64> {
        self.dispatcher.report(0, &Report::default()).oldest.map(Time::millis)
    }
}

fn batches_of(batch_size: usize) -> QueueDefinition {
    QueueDefinition { batch_size, ..QueueDefinition::default() }
}

fn conflating(batch_size: usize) -> QueueDefinition {
    QueueDefinition { conflates: true, ..batches_of(batch_size) }
}

#[test]
fn batches_span_records_skip_echoes_and_keep_groups_whole() {
    let mut rig = Rig::of(batches_of(2), &["a", "bXc", "d+e+fg", "Y"]);
    assert_eq!(rig.batches(), ["ab", "cdef", "g"]);
    assert_eq!(rig.mark().cursor.position, Position::default());
    (0..3).for_each(|_| rig.dispatcher.handle_ack());
    assert_eq!((rig.mark().cursor.position, rig.mark().counts.given, rig.oldest()), (Position::after(4), 7, None));
}

#[test]
fn a_rewind_sends_again_exactly_what_was_not_kept() {
    let mut rig = Rig::of(batches_of(2), &["a", "Xbcd", "e"]);
    assert_eq!(rig.batches(), ["ab", "cd", "e"]);
    rig.dispatcher.handle_ack();
    rig.rewind(0);
    assert_eq!((rig.oldest(), rig.mark().counts.passed), (Some(2), 2));
    assert_eq!(rig.batches(), ["cd", "e"]);
    rig.rewind(1);
    assert_eq!(rig.batches(), ["e"]);
}

#[test]
fn with_no_consumer_the_cursor_passes_echoes_and_the_oldest_waiting_change_is_known() {
    let mut rig = Rig::of(batches_of(10), &["X", "", "a", "b"]);
    while rig.supply(0, false) {}
    assert_eq!((rig.mark().cursor.position, rig.oldest()), (Position::after(2), Some(3)));
    assert_eq!(rig.dispatcher.needs(0, false), [None, None]);
}

#[test]
fn the_batches_in_flight_are_bounded() {
    let mut rig = Rig::of(batches_of(1), &["a"; MAX_BATCHES_IN_FLIGHT as usize + 5]);
    assert_eq!(rig.batches().len() as u64, MAX_BATCHES_IN_FLIGHT);
    rig.dispatcher.handle_ack();
    assert_eq!(rig.batches().len(), 1);
}

#[test]
fn a_batch_leaves_when_it_is_full_or_has_waited_and_updates_collapse_meanwhile() {
    let batch_delay = Duration::from_secs(5);
    for (definition, full, late) in [(batches_of(3), &["aab", "cdd"][..], "d"), (conflating(3), &["abc"], "d")] {
        let mut rig = Rig::of(QueueDefinition { batch_delay, ..definition }, &["a", "ab"]);
        let mut batches = rig.batches();
        rig.commit(0, "cddd".chars().map(|key| (key, Op::Update, Group::Alone)));
        batches.extend(rig.batches());
        assert_eq!(batches, full);
        assert_eq!(rig.dispatcher.poll_timeout(), Some(rig.now + batch_delay));
        rig.now += batch_delay;
        assert_eq!(rig.batches(), [late]);
    }
}

#[test]
fn conflation_spans_the_backlog_however_many_keys_it_has_and_leaves_groups_whole() {
    let mut rig = Rig::of(conflating(100), &["abcdefghij"; 50]);
    assert_eq!(rig.batches(), ["abcdefghij"]);
    let mut rig = Rig::of(conflating(100), &["ab", "cd", "ef", "gh", "ij"].repeat(20));
    assert_eq!(rig.batches(), ["abcdefghij"]);
    assert_eq!(Rig::of(conflating(100), &["a", "a+c+b", "ab"]).batches()[0].replace(['a', 'b'], ""), "c");
    assert_eq!(Rig::of(conflating(100), &["a+b", "a"]).batches(), ["aba"]);
}

#[test]
fn a_key_that_is_updated_before_every_read_is_still_delivered() {
    let (mut rig, mut delivered) = (Rig::of(conflating(1), &[]), 0);
    for _ in 0..200 {
        (0..2).for_each(|_| rig.commit(0, [('a', Op::Update, Group::Alone)]));
        rig.supply(0, true);
        if rig.poll().is_some() {
            rig.dispatcher.handle_ack();
            delivered += 1;
        }
    }
    assert!(delivered >= 3, "{delivered}");
}

#[test]
fn a_queue_that_fell_off_the_log_scans_the_state_and_resumes_its_scan_after_a_rewind() {
    let mut rig = Rig::of(batches_of(10), &["abc"]);
    let (target, place) = (
        Cursor { position: Position::after(40), ..Cursor::default() },
        Place { region: "r".parse().unwrap(), key: "b".into() },
    );
    let page = |rig: &mut Rig, steps: std::ops::Range<usize>, next| {
        rig.dispatcher
            .handle_supply(0, Supply::Page { runs: runs(&rig.written[steps]).finish(), next, saved: 40 })
            .unwrap();
        rig.now += FILLING;
        rig.poll()
            .or_else(|| {
                rig.now += FILLING;
                rig.poll()
            })
            .unwrap()
            .len()
    };
    rig.dispatcher.handle_supply(0, Supply::Gone).unwrap();
    assert_eq!(
        [false, true].map(|delivering| rig.dispatcher.needs(0, delivering)[0].clone()),
        [None, Some(Need::Checkpoint)]
    );
    rig.dispatcher.handle_supply(0, Supply::Checkpoint(target.clone(), Vec::new())).unwrap();
    assert_eq!((page(&mut rig, 0..2, Some(place.clone())), page(&mut rig, 2..3, None)), (2, 1));
    rig.dispatcher.handle_ack();
    rig.rewind(0);
    assert!(rig.dispatcher.is_catching_up() && rig.oldest().is_some());
    let rest =
        Need::Page { regions: Regions::All, changed: 1..=u64::MAX, saved: 40, after: Some(place), joins_kin: true };
    assert_eq!(rig.dispatcher.needs(0, true)[0], Some(rest));
    page(&mut rig, 2..3, None);
    rig.dispatcher.handle_ack();
    assert_eq!((&rig.mark().cursor, rig.oldest()), (&target, None));
}

/// Writes, supplies, acknowledgements, lost connections and restarts in any order. Gives what was written, and what
/// was acknowledged.
fn play(seed: u64, definition: &QueueDefinition, lane: usize, shards: usize) -> (Vec<Step>, Vec<Step>) {
    let (mut writer, mut dice) = (fastrand::Rng::with_seed(seed), fastrand::Rng::with_seed(seed + 1000 * lane as u64));
    let (mut rig, mut present) = (Rig::new(definition, lane, shards), BTreeSet::new());
    let (mut flights, mut taken) = (std::collections::VecDeque::new(), Vec::new());
    for _ in 0..60 {
        let shard = writer.usize(..shards);
        let changes = (0..writer.usize(..4)).map(|_| {
            let key = char::from(b'a' + (shard + shards * writer.usize(..8)) as u8);
            let op = if present.insert(key) {
                Op::Create
            } else if writer.u8(..8) == 0 && present.remove(&key) {
                Op::Destroy
            } else {
                Op::Update
            };
            (key, op, Group::Alone)
        });
        rig.commit(shard, changes);
        for _ in 0..dice.usize(..6) {
            rig.now += Duration::from_millis(dice.u64(..30));
            match dice.u8(..40) {
                0 => {
                    flights.truncate(dice.usize(..=flights.len()));
                    rig.rewind(flights.len() as u64);
                }
                1 => {
                    rig.dispatcher = Rig::dispatcher(definition, lane, rig.dispatcher.marks().cloned().collect());
                    (flights, rig.filling) = Default::default();
                }
                2..10 => {
                    taken.extend(flights.pop_front().inspect(|_| rig.dispatcher.handle_ack()).into_iter().flatten())
                }
                10..22 => flights.extend(rig.poll()),
                _ => _ = rig.supply(dice.usize(..shards), true),
            }
        }
    }
    while let Some(batch) = flights.pop_front().or_else(|| {
        (0..3).find_map(|_| {
            rig.now += Duration::from_secs(1);
            rig.next_batch()
        })
    }) {
        assert!(batch.len() <= definition.batch_size, "seed {seed}");
        taken.extend(batch);
        rig.dispatcher.handle_ack();
    }
    let counts = || rig.dispatcher.marks().map(|mark| mark.counts);
    assert_eq!(counts().map(|counts| counts.given).sum::<u64>(), taken.len() as u64, "seed {seed}");
    assert!(
        counts().all(|counts| counts.passed == counts.given + counts.conflated) && !rig.dispatcher.has_work(),
        "seed {seed}"
    );
    (rig.written, taken)
}

fn draw(seed: u64) -> QueueDefinition {
    QueueDefinition { batch_delay: Duration::from_millis(seed % 3 * 40), ..batches_of(1 + seed as usize % 7) }
}

#[test]
fn one_lane_over_several_shards_delivers_everything_once_and_in_the_order_of_commits() {
    for seed in 0..300 {
        let (written, taken) = play(seed, &draw(seed), 0, 3);
        assert_eq!(taken, written, "seed {seed}");
    }
}

#[test]
fn lanes_share_the_changes_and_conflation_leaves_out_only_updates_that_an_update_follows() {
    let mut left_out = 0;
    for seed in 0..600 {
        let lanes = Lanes { order: Order::Key, count: 1 + seed as usize % 3 };
        let definition = QueueDefinition { conflates: seed % 4 > 0, lanes, ..draw(seed) };
        let (mut written, mut by_key) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for lane in 0..lanes.count {
            let taken;
            (written, taken) = play(seed, &definition, lane, 1 + seed as usize / 300);
            taken.into_iter().for_each(|step| by_key.entry(step.key).or_default().push(step));
        }
        assert!(by_key.values().all(|steps| steps.is_sorted_by(|a, b| a.serial < b.serial)), "seed {seed}");
        for (at, step) in written.iter().enumerate().filter(|(_, step)| !by_key[&step.key].contains(step)) {
            let next = written[at + 1..].iter().find(|later| later.key == step.key).map(|later| later.op);
            assert_eq!((definition.conflates, step.op, next), (true, Op::Update, Some(Op::Update)), "seed {seed}");
            left_out += 1;
        }
    }
    assert!(left_out > 5000, "{left_out}");
}
