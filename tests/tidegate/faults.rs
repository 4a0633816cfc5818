//! The four promises under a seeded run of faults, on two sites of three members and a third of one.
//!
//! `FAULTS_FOR` says how long it runs, though each site gets every fault however long that takes. `FAULTS_SEED` fixes
//! the faults and each writer's choices, but not how they fall in time.

mod history;
mod mischief;
mod volume;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tidegate_client::{Client, Subscription};
use tokio::task::JoinSet;

use self::history::{Consumer, History};
use self::mischief::{Fault, Target};
use crate::harness::{Member, PATIENCE, Site, Webhook, agreed, wait_for};

const MEMORY: u64 = 32 << 20;
const BACKLOG: u64 = 16 << 20;
/// What the manual allows for the program, its allocator and its requests.
const OVERHEAD: u64 = 128 << 20;

fn client_of(site: &Site) -> Client {
    let doors = site.members.iter().map(|member| format!("http://{}", member.door.address));
    let client = Client::of_members(doors).unwrap().with_single_hop(false);
    client.with_timeout(Duration::from_secs(3)).with_retry_time(Duration::ZERO)
}

/// Site `a` feeds the webhook, and `c` reaches `b` only through `a`.
fn start(webhook: &Webhook) -> [Target; 3] {
    let a = Site::of_three(&format!("shards = 2\nmemory = '{MEMORY}B'\nmax-backlog = '{BACKLOG}B'"));
    let (b, c) = (a.beside("b", 3), a.beside("c", 1));
    let mut sites = [a, b, c];
    for (from, to) in [(0, 1), (1, 0), (0, 2), (2, 0), (1, 2)] {
        let addresses = Vec::from_iter(sites[to].members.iter().map(|member| member.inbound.address.to_string()));
        let table = format!("[sender.{}]\naddresses = {addresses:?}\n", sites[to][0].site);
        sites[from].members.iter_mut().for_each(|member| member.config += &table);
    }
    sites[0].members.iter_mut().for_each(|member| member.config += &webhook.table("l", ""));
    sites.map(Target::start)
}

#[test]
#[ignore = "it takes minutes, and mounts small disks with `unshare`"]
fn the_promises_hold_through_kills_pauses_partitions_full_disks_damage_and_restores() {
    let length =
        std::env::var("FAULTS_FOR").map_or(Duration::from_secs(60), |text| humantime::parse_duration(&text).unwrap());
    let seed = std::env::var("FAULTS_SEED").map_or(1, |text| text.parse().unwrap());
    let (mut dice, webhook, runtime) =
        (fastrand::Rng::with_seed(seed), Webhook::new(), tokio::runtime::Runtime::new().unwrap());
    let (mut targets, history, _entered) = (start(&webhook), Arc::new(History::default()), runtime.enter());
    let clients = targets.each_ref().map(|target| client_of(&target.site));
    let mut subscription = Subscription::default();
    subscription.interest.region = Some("r".into());
    runtime.block_on(clients[1].subscribe("s", &subscription)).unwrap();
    let (mut listener, subscriber) = (Consumer::default(), Arc::new(Mutex::new(Consumer::default())));
    let gate = Arc::<tokio::sync::Mutex<()>>::default();
    let consuming = runtime.spawn(history::consume(clients[1].clone(), subscriber.clone(), gate.clone()));
    let write = |number: usize| history.clone().write(clients[number % 3].clone(), number, dice.fork());
    let mut writers = JoinSet::from_iter((0..6).map(write));

    let (began, mut peaks) = (Instant::now(), [0; 2]);
    let mut decks: [Vec<Fault>; 3] = Default::default();
    let least_rounds = targets.iter().map(|target| target.faults().len()).max().unwrap();
    for round in (0..).take_while(|round| *round < least_rounds || began.elapsed() < length) {
        if round % 40 == 0 {
            println!("{:.0?}: both consumers stall until they have fallen off the log", began.elapsed());
            let (_stalled, since) = (runtime.block_on(gate.lock()), Instant::now());
            webhook.answer(|_| Some("503 Service Unavailable"));
            runtime.block_on(async {
                tokio::join!(history::flood(&clients[0], BACKLOG), history::flood(&clients[1], BACKLOG))
            });
            webhook.accept();
            history.note_stall(since..Instant::now());
        }
        // Each site goes through all of its faults before any comes twice.
        let faults: [_; 3] = std::array::from_fn(|at| {
            if decks[at].is_empty() {
                decks[at] = targets[at].faults();
                dice.shuffle(&mut decks[at]);
            }
            (decks[at].pop().unwrap(), dice.usize(..targets[at].site.members.len()))
        });
        println!("{:.0?}: {faults:?}", began.elapsed());
        targets
            .iter_mut()
            .zip(faults)
            .for_each(|(target, (fault, victim))| target.inflict(fault, victim, &mut dice, &history));
        // This is the length of the faults, and waits for nothing.
        std::thread::sleep(Duration::from_millis(if dice.u8(..20) == 0 && length.as_secs() > 60 {
            40_000
        } else {
            dice.u64(500..5000)
        }));
        for target in &targets {
            let [memory, disk] = target.usage();
            assert!(memory < MEMORY + OVERHEAD, "a member takes {memory} bytes of memory");
            assert!(disk < 3 * BACKLOG + 4 * history.bytes(), "a member takes {disk} bytes of disk");
            peaks = [peaks[0].max(memory), peaks[1].max(disk)];
        }
        targets.iter_mut().zip(faults).for_each(|(target, (fault, victim))| target.mend(fault, victim));
        targets.iter().for_each(Target::wait_until_well);
        let before = history.acknowledged();
        wait_for("every site takes writes", || {
            history.acknowledged().iter().zip(before).all(|(now, then)| *now > then)
        });
        history
            .confirm_sent(|| targets[2].site[0].call("POST", "/v1/senders/a/drain?timeout=5s", &[], "").status == 200);
        listener.take_calls(&webhook);
        assert!(writers.try_join_next().is_none() && !consuming.is_finished(), "a writer or the subscriber has failed");
    }

    wait_for("each site has a put and a destroy to check", || history.covers_every_site());
    runtime.block_on(writers.shutdown());
    let members: Vec<&Member> = targets.iter().flat_map(|target| &target.site.members).collect();
    let began = Instant::now();
    let entries = loop {
        let entries = agreed(&members);
        listener.take_calls(&webhook);
        let differences = [listener.differences(&entries), subscriber.lock().unwrap().differences(&entries)];
        if differences.iter().all(BTreeMap::is_empty) {
            break entries;
        }
        assert!(began.elapsed() < PATIENCE, "the listener and the subscriber differ from the sites at {differences:?}");
    };
    history.check(&entries, [&listener, &subscriber.lock().unwrap()]);
    let resets = [listener.resets.len(), subscriber.lock().unwrap().resets.len()];
    assert!(!resets.contains(&0), "a consumer has never been reset");
    println!(
        "acknowledged at each site: {:?}; resets of the listener and the subscriber: {resets:?}; peaks: {} MiB of memory, {} MiB of disk",
        history.acknowledged(),
        peaks[0] >> 20,
        peaks[1] >> 20
    );
}
