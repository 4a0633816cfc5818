//! Clients put, get and conditionally put through kills, a partition, a full restart, growth and shrinking.
//!
//! Porcupine then checks that their history is linearizable, and the event streams of both sites that every
//! acknowledged write happened exactly once.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use serde_json::Value;

use crate::harness::{Member, Site, agent, fold, wait_for};

const CLIENTS: u64 = 6;
const MAX_OPERATIONS: u64 = 500_000;

/// Clients share two keys at a time and then move on, since checking is exponential in what one key leaves in doubt.
const OPERATIONS_PER_KEYS: u64 = 120;

#[derive(Clone, Copy, Debug)]
enum Step {
    Get(Option<u64>),
    Put(u64),
    /// Whether it succeeded is none when no answer came.
    Swap {
        from: u64,
        to: u64,
        succeeded: Option<bool>,
    },
}

/// One key. Every value is written once, so an ETag stands for a value.
#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(&state: &Option<u64>, &step: &Step) -> (bool, Option<u64>) {
        match step {
            Step::Get(read) => (read == state, state),
            Step::Put(value) => (true, Some(value)),
            Step::Swap { from, to, succeeded } if state == Some(from) => (succeeded != Some(false), Some(to)),
            Step::Swap { succeeded, .. } => (succeeded != Some(true), state),
        }
    }
}

fn check(history: &[Operation<Register>]) -> CheckResult {
    check_operations_timeout(history, Duration::from_secs(60))
}

fn operation(call_time: i64, return_time: i64, op: Step) -> Operation<Register> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

struct Clients {
    began: Instant,
    doors: Mutex<Vec<SocketAddr>>,
    operations: AtomicU64,
    is_over: AtomicBool,
    histories: Mutex<BTreeMap<String, Vec<Operation<Register>>>>,
    acknowledged: Mutex<BTreeSet<u64>>,
}

impl Clients {
    fn run(&self, seed: u64) {
        let (agent, mut dice, mut read) =
            (agent(), fastrand::Rng::with_seed(seed), BTreeMap::<String, (u64, String)>::new());
        while !self.is_over.load(Ordering::Relaxed)
            && let value @ ..MAX_OPERATIONS = self.operations.fetch_add(1, Ordering::Relaxed)
        {
            let key = format!("k{}-{}", value / OPERATIONS_PER_KEYS, dice.u8(..2));
            let url = format!(
                "http://{}/v1/regions/r/entries/{key}",
                dice.choice(self.doors.lock().unwrap().clone()).unwrap()
            );
            let (called, swap) = (self.began.elapsed().as_nanos() as i64, read.remove(&key));
            let is_get = swap.is_none() && dice.bool();
            let answer = match &swap {
                Some((_, tag)) => agent.put(&url).header("if-match", tag).send(value.to_string()),
                None if is_get => agent.get(&url).call(),
                None => agent.put(&url).send(value.to_string()),
            };
            let answer = answer.ok().filter(|answer| answer.status() != 503).and_then(|mut answer| {
                let tag = answer.headers().get("etag").map(|tag| tag.to_str().unwrap().to_owned());
                Some((answer.status().as_u16(), tag, answer.body_mut().read_to_string().ok()?))
            });
            let returned = if answer.is_some() { self.began.elapsed().as_nanos() as i64 } else { i64::MAX };
            let is_written = answer.as_ref().filter(|_| !is_get).map(|(status, ..)| matches!(status, 200 | 201));
            let step = match (answer, swap) {
                (Some((200, Some(tag), body)), _) if is_get => {
                    Some(Step::Get(Some(read.entry(key.clone()).or_insert((body.parse().unwrap(), tag)).0)))
                }
                (Some((404, ..)), _) if is_get => Some(Step::Get(None)),
                (None, _) if is_get => None,
                (None | Some((200 | 412, ..)), Some((from, _))) => {
                    Some(Step::Swap { from, to: value, succeeded: is_written })
                }
                (None | Some((200 | 201, ..)), None) => Some(Step::Put(value)),
                (Some(other), _) => panic!("{other:?} is no answer to expect"),
            };
            self.acknowledged.lock().unwrap().extend(is_written.filter(|is_written| *is_written).map(|_| value));
            self.histories
                .lock()
                .unwrap()
                .entry(key)
                .or_default()
                .extend(step.map(|step| operation(called, returned, step)));
            if returned == i64::MAX {
                std::thread::sleep(Duration::from_millis(200));
            }
        }
    }

    /// Turns the clients to the members that run, and waits until they have made some progress.
    fn go_on(&self, site: &Site) {
        *self.doors.lock().unwrap() = site.running().map(|member| member.door.address).collect();
        let enough = self.acknowledged.lock().unwrap().len() + 150;
        wait_for("writes go on", || self.acknowledged.lock().unwrap().len() >= enough);
    }
}

/// Ends the clients also when the faults end in a panic.
struct Curtain<'a>(&'a AtomicBool);

impl Drop for Curtain<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn faults(site: &mut Site, clients: &Clients) {
    for victim in 0..3 {
        clients.go_on(site);
        site[victim].kill();
        clients.go_on(site);
        site.start();
    }
    for shard in [0, 4] {
        clients.go_on(site);
        site.isolate(site.leader(shard));
        clients.go_on(site);
        site.heal();
        site.wait_until_ready();
    }
    clients.go_on(site);
    site.members.iter_mut().for_each(Member::kill);
    site.start();
    clients.go_on(site);

    site.add("");
    site.add("");
    site.start();
    site[3].run(&["cluster", "rebalance"]).unwrap();
    assert!([3, 4].iter().all(|newcomer| site.voters().concat().contains(newcomer)));
    clients.go_on(site);
    for leaver in [0, 1] {
        site[4].run(&["cluster", "remove", &format!("m{leaver}")]).unwrap();
        site[leaver].stop();
        clients.go_on(site);
    }
    assert_eq!(site.voters(), [[2, 3, 4]; 4]);
}

#[test]
fn the_history_is_linearizable_and_every_acknowledged_write_happens_once_at_both_sites() {
    let (mut site, b) = (Site::of_three(""), Member::new("b", "").started());
    site.send_to(&b);
    site.start();
    let starts = [&site[0], &b].map(|member| format!("after={}", member.watch("").next()["id"].as_str().unwrap()));
    let (operations, is_over, histories, acknowledged) = Default::default();
    let clients = Clients {
        began: Instant::now(),
        doors: vec![site[0].door.address].into(),
        operations,
        is_over,
        histories,
        acknowledged,
    };
    std::thread::scope(|scope| {
        let (_curtain, clients) = (Curtain(&clients.is_over), &clients);
        for seed in 0..CLIENTS {
            scope.spawn(move || clients.run(seed));
        }
        faults(&mut site, clients);
    });

    for (key, history) in clients.histories.into_inner().unwrap() {
        assert_eq!(check(&history), CheckResult::Ok, "{key}: {history:?}");
    }
    site[4].drain();
    let (acknowledged, entries) = (clients.acknowledged.into_inner().unwrap(), site[4].dump());
    for (member, start) in [&site[4], &b].into_iter().zip(starts) {
        let events = member.watch(&start).until("op", "live");
        let values: BTreeSet<_> = events.iter().filter_map(|event| Value::as_u64(&event["value"])).collect();
        assert_eq!(values.len(), events.len(), "a write happened twice at {}", member.site);
        assert_eq!(acknowledged.difference(&values).next(), None, "a write is lost at {}", member.site);
        assert!(fold(&events) == entries && member.dump() == entries);
    }
}

#[test]
fn the_checker_finds_a_stale_read_and_a_write_applied_twice() {
    let history = |steps: &[Step]| {
        (0..).step_by(2).zip(steps).map(|(time, step)| operation(time, time + 1, *step)).collect::<Vec<_>>()
    };
    let swap = |succeeded| Step::Swap { from: 1, to: 2, succeeded: Some(succeeded) };
    assert_eq!(check(&history(&[Step::Put(1), swap(true), Step::Get(Some(2))])), CheckResult::Ok);
    assert_eq!(check(&history(&[Step::Put(1), swap(true), Step::Get(Some(1))])), CheckResult::Illegal);
    assert_eq!(check(&history(&[Step::Put(1), swap(false), Step::Get(Some(2))])), CheckResult::Illegal);
}
