//! Thin and silent links, and clocks that are wrong.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;

use crate::harness::{Member, agreed, linked, linked_pair, wait_for};

const FIFTY_KBIT: Option<usize> = Some(50_000 / 8);

fn noise(bytes: usize, seed: u64) -> String {
    let mut dice = fastrand::Rng::with_seed(seed);
    format!("\"{}\"", std::iter::repeat_with(|| dice.alphanumeric()).take(bytes - 2).collect::<String>())
}

fn connected_pair(site_keys: &str) -> (Member, Member) {
    let (a, b) = linked_pair(site_keys);
    wait_for("every connection is up", || {
        a.sender("b")["state"] == "connected" && a.sender("b")["repair"]["last_ended"].is_string()
    });
    (a, b)
}

#[test]
fn at_fifty_kbit_a_backlog_arrives_piece_by_piece_on_the_same_connections() {
    let (a, b) = connected_pair("shards = 1");
    let connections = b.inbound.connections();
    b.inbound.throttle(FIFTY_KBIT);
    // Twice what the link carries in the time after which a silent one is given up.
    a.load((0..125).map(|n| format!("{{\"key\":\"k{n}\",\"value\":{}}}\n", noise(1_000, n))).collect());
    wait_for("a part arrives", || (1..100).contains(&b.dump().len()));
    a.drain();
    assert_eq!((b.dump().len(), b.inbound.connections()), (125, connections));
}

#[test]
fn the_largest_value_holds_up_no_other_shard() {
    let (a, b) = connected_pair("shards = 4");
    b.inbound.throttle(FIFTY_KBIT);
    a.put("large", noise(8 << 20, 0));
    (0..40).for_each(|n| a.put(&format!("k{n}"), 1));
    wait_for("the other shards' keys arrive", || b.dump().len() >= 20);
    assert_eq!((b.get("large"), a.sender("b")["state"].as_str()), (None, Some("connected")));
    b.inbound.throttle(None);
    assert_eq!(agreed(&[&a, &b]).len(), 41);
}

#[test]
fn on_a_silent_link_the_lag_grows_and_the_state_says_so() {
    let (a, b) = connected_pair("");
    b.inbound.silence("");
    a.put("k", 1);
    wait_for("the state says so", || a.sender("b")["state"] == "disconnected");
    let sender = a.sender("b");
    assert!(
        sender["problem"].as_str().unwrap().contains("for 10 s") && sender["lag_seconds"].as_f64() > Some(5.0),
        "{sender}"
    );
    b.inbound.heal();
    assert_eq!(agreed(&[&a, &b]).len(), 1);
}

#[test]
#[ignore = "needs libfaketime, whose path is given in LIBFAKETIME"]
fn a_clock_an_hour_off_is_reported_drags_no_other_along_and_beats_no_write_that_saw_its_own() {
    let hours_off = |event: &Value| {
        let time = humantime::parse_rfc3339(event["time"].as_str().unwrap()).unwrap();
        let [time, now] = [time, SystemTime::now()].map(|time| time.duration_since(UNIX_EPOCH).unwrap().as_secs_f64());
        ((time - now) / 3600.0).round()
    };
    for (offset, hours, direction) in [("+1h", 1.0, "3600 s ahead of"), ("-1h", -1.0, "3600 s behind")] {
        let [a, mut b] = linked("resolver = 'merge-fields'", "ab ba");
        b.environment = vec![
            ("LD_PRELOAD", std::env::var("LIBFAKETIME").unwrap()),
            ("FAKETIME", offset.into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ];
        b.restart_after_copying(None, "data");
        wait_for("a reports it", || a.has_problem(&format!("the clock of site b is {direction}")));
        let mut events = a.watch("").live();
        for (round, site) in [&b, &a, &b, &a].into_iter().enumerate() {
            site.put("k", format!("{{\"n\":{round}}}"));
            assert_eq!(agreed(&[&a, &b])["k"]["n"], round);
        }
        assert_eq!(events.take(4).iter().map(hours_off).collect::<Vec<_>>(), [hours, 0.0, hours, 0.0]);
    }
}
