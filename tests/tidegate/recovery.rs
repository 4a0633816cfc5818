//! Kills, torn and damaged files, and data folders that must not be opened.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Mutex;

use rustix::process::Signal;

use crate::harness::{Member, bulk, damage, linked_pair, ops, wait_for};

const SEGMENT: &str = "data/shard-0/00000000000000000000.log";

fn find(bytes: &[u8], text: &str) -> usize {
    memchr::memmem::find(bytes, text.as_bytes()).unwrap()
}

#[test]
fn killing_either_site_under_load_loses_no_acknowledged_write() {
    let (a, b) = linked_pair("memory = '16MiB'\nmax-backlog = '16MiB'");
    let (mut sites, acknowledged, mut dice) = ([a, b], Mutex::new(BTreeMap::new()), fastrand::Rng::with_seed(4));
    for round in 0..8 {
        let (victim, enough) = (dice.usize(..2), acknowledged.lock().unwrap().len() + dice.usize(500..3_000));
        let is_enough = || acknowledged.lock().unwrap().len() >= enough;
        std::thread::scope(|scope| {
            for (writer, site) in sites.iter().cycle().take(4).enumerate() {
                let (acknowledged, is_victim) = (&acknowledged, writer % 2 == victim);
                scope.spawn(move || {
                    let count = if writer < 2 { 1 } else { 50 };
                    for first in (0..50_000).step_by(count).take_while(|_| is_victim || !is_enough()) {
                        let first = (round * 4 + writer) * 100_000 + first;
                        let lines = bulk(first..first + count, 1_500);
                        let Ok(answer) = site.request("POST", "/v1/regions/r/entries", &[], lines.as_bytes()) else {
                            return;
                        };
                        assert_eq!(answer.status(), 200);
                        acknowledged.lock().unwrap().extend((first..first + count).map(|n| (format!("k{n}"), n)));
                    }
                });
            }
            wait_for("writes are acknowledged", is_enough);
            sites[victim].signal(Signal::KILL);
        });
        sites[victim].kill();
        sites[victim].start();
    }
    sites.iter().for_each(Member::drain);
    let entries = sites[0].dump();
    assert!(entries == sites[1].dump(), "the sites differ");
    for (key, n) in acknowledged.into_inner().unwrap() {
        assert_eq!(
            entries.get(&key).and_then(|value| value.as_str()),
            Some(&*format!("{n}{}", "x".repeat(1_500))),
            "{key}"
        );
    }
}

#[test]
fn a_torn_tail_is_cut_and_the_log_goes_on() {
    let mut a = Member::new("a", "shards = 1").started();
    a.put("whole", 1);
    a.put("torn", "\"the power failed within this\"");
    a.kill();
    let bytes = fs::read(a.path(SEGMENT)).unwrap();
    fs::write(a.path(SEGMENT), [&bytes[..find(&bytes, "within this")], &[0x5a; 3_000]].concat()).unwrap();
    a.start();
    assert!(a.log().contains("cutting off a torn record"), "{}", a.log());
    a.put("later", 2);
    a.kill();
    a.start();
    assert_eq!(a.dump().into_keys().collect::<Vec<_>>(), ["later", "whole"]);
}

#[test]
fn a_flipped_bit_in_a_record_that_recovery_needs_stops_the_start_and_names_the_place() {
    for key in ["first", "last"] {
        let mut a = Member::new("a", "shards = 1").started();
        let mut starts = BTreeMap::new();
        for key in ["first", "last"] {
            starts.insert(key, a.status()["shards"][0]["log_bytes"].take());
            a.put(key, format!("\"value of {key}\""));
        }
        a.kill();
        damage(&a.path(SEGMENT), &format!("value of {key}"));
        let place =
            format!("error: shard 0 has stopped: {} is damaged at offset {}", a.path(SEGMENT).display(), starts[key]);
        let refusal = a.try_start().unwrap_err();
        assert!(refusal.contains(&place), "{refusal}");
        assert!(fs::read(a.path(SEGMENT)).unwrap().windows(7).any(|text| text == b"of last"), "the log was cut");
    }
}

#[test]
fn a_flipped_bit_in_the_backlog_is_reported_and_never_replicated() {
    let (mut a, b) = linked_pair("shards = 1");
    b.inbound.cut();
    let start = a.watch("").next();
    a.put("hit", "\"precious\"");
    (0..40).for_each(|n| a.put(&format!("k{n}"), "\"precious\""));
    a.stop();
    damage(&a.path(SEGMENT), "precious");
    b.inbound.heal();
    a.start();
    a.drain();
    assert_eq!((b.get("hit").unwrap(), b.dump().len()), ("\"precious\"".into(), 41));
    assert!(a.log().contains(&format!("{} is damaged at offset", a.path(SEGMENT).display())), "{}", a.log());
    assert_eq!(ops(&a.watch(&format!("after={}", start["id"].as_str().unwrap())).take(2)), ["reset", "snapshot hit"]);
}

#[test]
fn a_flipped_bit_in_the_checkpoint_stops_the_start_and_names_the_file() {
    let mut a = Member::new("a", "shards = 1").started();
    a.put("k", "\"precious\"");
    a.stop();
    let checkpoint = a.path("data/shard-0/checkpoint.redb");
    damage(&checkpoint, "precious");
    let refusal = a.try_start().unwrap_err();
    assert!(refusal.contains(&format!("{} is damaged", checkpoint.display())), "{refusal}");
}

#[test]
fn a_log_that_ends_before_its_checkpoint_is_not_taken_for_a_torn_one() {
    let mut a = Member::new("a", "shards = 1").started();
    a.put("k", "\"precious\"");
    a.stop();
    let bytes = fs::read(a.path(SEGMENT)).unwrap();
    fs::write(a.path(SEGMENT), &bytes[..find(&bytes, "precious")]).unwrap();
    let refusal = a.try_start().unwrap_err();
    assert!(refusal.contains("shard-0 is damaged: its checkpoint needs the log"), "{refusal}");
}

#[test]
fn a_second_process_on_the_folder_is_refused() {
    let a = Member::new("a", "").started();
    let second = a.serve().output().unwrap();
    assert!(!second.status.success() && String::from_utf8_lossy(&second.stderr).contains("in use by another process"));
    a.put("k", 1);
}

#[test]
fn a_folder_keeps_its_site_name_and_its_shard_count() {
    let mut a = Member::new("a", "shards = 3").started();
    a.put("k", 1);
    a.stop();
    let config = a.config.clone();
    for (from, to, cause) in [("'a'", "'z'", "belongs to site a, not z"), ("= 3", "= 4", "shards = 3, not 4")] {
        a.config = config.replace(from, to);
        assert!(a.try_start().unwrap_err().contains(cause));
    }
    a.config = config.replace("shards = 3", "");
    a.start();
    assert_eq!(a.get("k").unwrap(), "1");
}

#[test]
fn a_clean_stop_does_not_wait_for_open_streams() {
    let mut a = Member::new("a", "").started();
    let _unread = a.watch("");
    a.load(bulk(0..2_000, 5_000));
    a.stop();
    a.start();
    assert_eq!(a.dump().len(), 2_000);
}
