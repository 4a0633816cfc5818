//! Webhooks and files.

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Member, Webhook, bulk, churn, fold, fold_loosely, ops, wait_for};

fn feeding(hook: &Webhook, site_keys: &str, keys: &str) -> Member {
    let mut a = Member::new("a", site_keys);
    a.config += &hook.table("l", keys);
    a.started()
}

#[test]
fn a_webhook_gets_signed_events_with_its_headers_over_https() {
    let ((hook, certificate), mut a) = (Webhook::secure(), Member::new("a", ""));
    a.config += &hook.table("l", "secret = 'hush-1'\nheaders = { Authorization = 'Bearer hush-2' }");
    a.start();
    a.entry("PUT", "k", &[("tidegate-client", "till"), ("tidegate-meta", r#"{"trace":1}"#)], "0.10");
    wait_for("the certificate is doubted", || {
        a.listener("l")["problem"].as_str().is_some_and(|text| text.contains("certificate"))
    });
    let saved = format!("\u{feff}{}", certificate.replace('\n', "\r\n"));
    fs::write(a.path("ca.pem"), saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    a.command("listener set l --ca-file ca.pem");
    a.drain();
    let call = &hook.calls()[0];
    let fields = ["op", "region", "key", "site", "client", "meta"].map(|field| &call.events[0][field]);
    assert_eq!(json!(fields), json!(["create", "r", "k", "a", "till", { "trace": 1 }]));
    assert!(call.body.contains(r#""value":0.10"#), "{}", call.body);
    assert_eq!(
        (&call.headers["authorization"][..], &call.headers["content-type"][..]),
        ("Bearer hush-2", "application/json")
    );
    let (time, signature) =
        call.headers["tidegate-signature"].strip_prefix("t=").unwrap().split_once(",sha256=").unwrap();
    let mac = ring::hmac::sign(
        &ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"hush-1"),
        format!("{time}.{}", call.body).as_bytes(),
    );
    assert_eq!(signature, mac.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>());
    let shown = format!("{} {} {}", a.status(), a.command("listener show l")[0], a.log());
    assert!(!shown.contains("hush") && !shown.contains("/events"), "{shown}");
}

#[test]
fn a_webhooks_renewed_ca_file_is_read_with_no_restart() {
    let (hook, certificate) = Webhook::secure();
    let mut a = Member::new("a", "shards = 1");
    a.config += &hook.table("l", "ca-file = 'ca.pem'");
    fs::write(a.path("ca.pem"), crate::harness::self_signed().1).unwrap();
    a.start();
    a.put("k", 1);
    wait_for("the certificate is doubted", || {
        a.listener("l")["problem"].as_str().is_some_and(|text| text.contains("certificate"))
    });
    fs::write(a.path("ca.pem"), certificate).unwrap();
    a.drain();
    assert_eq!(ops(&hook.events()), ["create k"]);
}

#[test]
fn a_batch_that_times_out_or_is_put_off_comes_again_with_its_ids_and_says_so() {
    let (hook, mut answers) =
        (Webhook::new(), [None, Some("429 Slow\r\nretry-after: 2"), Some("404 Where")].into_iter());
    hook.answer(move |_| answers.next().unwrap_or(Some("204 Done")));
    let a = feeding(&hook, "", "timeout = '4s'");
    a.put("k", 1);
    a.drain();
    a.put("k", 2);
    a.drain();
    let calls = hook.calls();
    let repeats: Vec<_> = calls
        .iter()
        .map(|call| (call.events[0]["id"] == calls[0].events[0]["id"], call.events[0]["possible_duplicate"] == true))
        .collect();
    assert_eq!(repeats, [(true, false), (true, true), (true, true), (true, true), (false, false)]);
    assert!(calls[2].at - calls[1].at >= Duration::from_secs(2));
    assert_eq!(a.metric("queue_failures_total{kind=\"listener\",queue=\"l\"}"), Some(3.0));
}

#[test]
fn a_kill_repeats_what_was_in_flight_under_its_id_and_a_clean_stop_repeats_nothing() {
    let hook = Webhook::new();
    hook.answer(|_| None);
    let mut a = feeding(&hook, "", "");
    a.put("k", 1);
    hook.wait_for_calls(1);
    a.kill();
    hook.accept();
    a.start();
    a.drain();
    a.put("k", 2);
    a.drain();
    a.command("listener pause l");
    a.put("k", 3);
    a.stop();
    a.start();
    assert_eq!((&a.listener("l")["state"], &a.listener("l")["pending"]), (&json!("paused"), &json!(1)));
    a.command("listener resume l");
    a.drain();
    let events = hook.events();
    let seen: Vec<_> = events.iter().map(|event| json!([event["value"], event["possible_duplicate"]])).collect();
    assert_eq!(
        (json!(seen), &events[0]["id"]),
        (json!([[1, true], [2, null], [3, null]]), &hook.calls()[0].events[0]["id"])
    );
}

#[test]
fn a_rejected_event_becomes_a_dead_letter_that_outlasts_a_kill_and_can_be_replayed() {
    let hook = Webhook::new();
    hook.answer(|call| Some(if call.body.contains("\"k7\"") { "422 No" } else { "200 OK" }));
    let mut a = feeding(&hook, "shards = 1", "");
    a.load(bulk(0..20, 1));
    a.drain();
    assert_eq!(ops(&hook.events()), (0..20).filter(|n| *n != 7).map(|n| format!("create k{n}")).collect::<Vec<_>>());
    a.kill();
    a.start();
    a.drain();
    let letters = a.command("dead-letters list listener/l");
    assert_eq!((ops(&letters), &a.listener("l")["delivered"]), (vec!["create k7".into()], &json!(19)));
    assert!(letters[0]["reason"].as_str().unwrap().ends_with("422 Unprocessable Entity: reason"), "{letters:?}");
    assert!(a.run(&["dead-letters", "replay"]).unwrap_err().contains("1 was rejected again"));
    hook.accept();
    assert_eq!(a.command("dead-letters replay l"), [json!({ "replayed": 1, "superseded": 0, "rejected": 0 })]);
    assert_eq!(
        (&hook.events().pop().unwrap()["id"], &a.listener("l")["dead_letters"]),
        (&letters[0]["event_id"], &json!(0))
    );
}

#[test]
fn a_listener_whose_dead_letters_are_full_waits_rather_than_lose_one() {
    let hook = Webhook::new();
    hook.answer(|_| Some("413 Large"));
    let a = feeding(&hook, "shards = 1", "");
    (0..10).for_each(|n| a.put(&n.to_string(), format!("\"{}\"", "x".repeat(7 << 20))));
    wait_for("it waits", || a.listener("l")["problem"].as_str().is_some_and(|text| text.contains("no room")));
    assert_eq!((&a.listener("l")["dead_letters"], &a.listener("l")["pending"]), (&json!(9), &json!(1)));
    a.command("listener remove l");
    a.command(&format!("listener add l --webhook {}", hook.url));
    assert_eq!(a.command("dead-letters list"), [] as [Value; 0]);
}

#[test]
fn a_rotating_file_has_every_event_through_kills() {
    let mut a = Member::new("a", "");
    a.config += "[listener.l]\nfile = 'out/audit.ndjson'\nrotate-size = '64KiB'\nbatch-size = 50\n";
    for round in 0..4 {
        a.kill();
        a.start();
        a.load(bulk(round * 500..round * 500 + 1000, 50 + round));
        a.delete(&format!("k{round}"));
    }
    a.drain();
    let mut files: Vec<_> = fs::read_dir(a.path("out")).unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    files.rotate_left(1);
    let texts: Vec<_> = files.iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    assert!(texts.len() > 10 && texts.iter().all(|text| text.len() <= 64 << 10));
    let mut events: Vec<Value> = texts.concat().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let mut ids = std::collections::BTreeSet::new();
    events.retain(|event| {
        let is_new = ids.insert(event["id"].to_string());
        assert!(is_new || event["possible_duplicate"] == true, "{event}");
        is_new
    });
    assert_eq!((events.len(), fold(&events)), (4004, a.dump()));
}

#[test]
fn a_new_listener_starts_from_now_or_from_a_snapshot_with_no_gap_and_no_overlap() {
    let (a, now, whole) = (Member::new("a", "").started(), Webhook::new(), Webhook::new());
    a.load(bulk(0..3000, 500));
    a.delete("k0");
    a.command(&format!("listener add now --webhook {}", now.url));
    a.put("k1", 1);
    a.drain();
    assert_eq!(ops(&now.events()), ["update k1"]);
    a.command(&format!("listener add whole --webhook {} --start snapshot --dispatchers 2", whole.url));
    (0..100).for_each(|n| a.put(&format!("k{}", n * 37), n));
    a.command("listener drain whole");
    let events = whole.events();
    assert_eq!(
        (fold_loosely(&events), events.iter().filter(|event| event["op"] != "snapshot").count()),
        (a.dump(), 100)
    );
    let first_event = |key: &Value| events.iter().find(|event| event["key"] == *key).unwrap();
    assert!(events.iter().filter(|event| event["op"] == "snapshot").all(|line| first_event(&line["key"]) == line));
}

#[test]
fn a_listener_that_falls_off_the_log_is_told_to_reset_and_given_the_state() {
    for keys in ["dispatchers = 2", "mode = 'serial'"] {
        let hook = Webhook::new();
        let mut a = feeding(&hook, "max-backlog = '16MiB'", keys);
        a.put("gone", 1);
        a.drain();
        a.command("listener pause l");
        a.delete("gone");
        (0..12).for_each(|round| a.load(churn(0..200, 10_000, round)));
        wait_for("the log is cut", || a.log_bytes() < 24 << 20);
        a.kill();
        a.start();
        a.command("listener resume l");
        a.command("listener drain l --timeout 80s");
        let events = hook.events();
        assert_eq!(
            (events.iter().filter(|event| event["op"] == "reset").count(), fold_loosely(&events)),
            (1, a.dump())
        );
    }
}

#[test]
fn a_listener_is_told_once_of_a_clear_or_a_destroyed_region_between_what_came_before_and_after() {
    for keys in ["paused = true\ndispatchers = 2", "paused = true\nmode = 'serial'\norder = 'total'"] {
        let hook = Webhook::new();
        let a = feeding(&hook, "", keys);
        a.load(bulk(0..20, 1));
        assert_eq!(a.call("DELETE", "/v1/regions/r/entries", &[], "").status, 204);
        a.load(bulk(10..40, 2));
        a.command("listener resume l");
        a.drain();
        let events = hook.events();
        assert_eq!(
            (events.len(), &events[20]["op"], &events[20]["region"], fold(&events)),
            (51, &json!("clear"), &json!("r"), a.dump())
        );
        assert_eq!(a.call("DELETE", "/v1/regions/r", &[], "").status, 204);
        a.command("region create r");
        a.put("k10", 3);
        a.drain();
        assert_eq!(ops(&hook.events()[51..]), ["clear", "create k10"]);
    }
}

#[test]
fn a_batch_of_small_edits_to_large_values_ends_at_its_size_with_the_old_values_counted() {
    let hook = Webhook::new();
    let a = feeding(&hook, "shards = 1", "paused = true");
    (0..2).for_each(|round| a.load(bulk(0..60, 100_000 + round)));
    a.command("listener resume l");
    a.drain();
    assert_eq!(hook.events().len(), 120);
    assert!(hook.calls().iter().all(|call| call.body.len() < (4 << 20) + 300_000));
}
