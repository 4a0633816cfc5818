//! What senders and listeners share: conflation, batches, and being managed at run time.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::{Member, Webhook, agreed, bulk, fold_loosely, wait_for};

#[test]
fn a_paused_backlog_collapses_to_each_keys_last_update_and_keeps_its_creates_and_destroys() {
    let (hook, mut a, b) = (Webhook::new(), Member::new("a", ""), Member::new("b", "").started());
    let keys = "conflate = true\nbatch-size = 7";
    a.config += &hook.table("l", keys);
    a.send_to(&b, keys);
    a.start();
    a.wait_until_repaired("b");
    ["sender pause b", "listener pause l"].into_iter().for_each(|line| drop(a.command(line)));
    (0..30).for_each(|round| a.load(bulk(0..100, round)));
    a.delete("k0");
    (0..3).for_each(|n| a.put("k0", n));
    a.kill();
    a.start();
    let mut remote = b.watch("").live();
    ["sender resume b", "listener resume l"].into_iter().for_each(|line| drop(a.command(line)));
    let state = agreed(&[&a, &b]);
    for events in [hook.events(), remote.take(203)] {
        let of_k0: Vec<_> = events.iter().filter(|event| event["key"] == "k0").map(|event| &event["op"]).collect();
        assert_eq!((events.len(), json!(of_k0)), (203, json!(["create", "update", "destroy", "create", "update"])));
        assert_eq!(fold_loosely(&events), state);
    }
    assert_eq!([&a.listener("l")["conflated"], &a.sender("b")["conflated"]], [2801, 2801]);
}

#[test]
fn a_batch_leaves_at_its_size_or_after_its_delay() {
    let (hook, mut a) = (Webhook::new(), Member::new("a", ""));
    a.config += &hook.table("l", "mode = 'serial'\nbatch-size = 4\nbatch-delay = '1h'");
    a.start();
    (0..10).for_each(|n| a.put(&format!("k{n}"), n));
    hook.wait_for_calls(2);
    let changed = Instant::now();
    a.command("listener set l --batch-delay 1s");
    a.drain();
    let calls = hook.calls();
    assert_eq!(calls.iter().map(|call| call.events.len()).collect::<Vec<_>>(), [4, 4, 2]);
    assert!(calls[2].at - changed >= Duration::from_secs(1));
}

#[test]
fn a_consumer_that_hangs_holds_up_no_command_no_writer_and_no_other_listener() {
    let (stuck, working, mut a) = (Webhook::new(), Webhook::new(), Member::new("a", ""));
    stuck.answer(|_| None);
    a.config += &(stuck.table("stuck", "timeout = '1h'") + &working.table("working", ""));
    a.start();
    a.load(bulk(0..5000, 10));
    a.command("listener drain working");
    stuck.wait_for_calls(1);
    assert_eq!((working.events().len(), &a.listener("stuck")["pending"]), (5000, &json!(5000)));
    wait_for("its lag grows", || a.metric("queue_lag_seconds{kind=\"listener\",queue=\"stuck\"}") > Some(0.0));
    a.call("POST", "/v1/listeners/stuck/drain?timeout=0s", &[], "").assert_problem(503, "has not drained");
    a.command("listener pause stuck");
    a.call("POST", "/v1/listeners/stuck/drain?timeout=1h", &[], "").assert_problem(409, "is paused");
    a.command("listener resume stuck");
    a.command("listener remove stuck");
    assert_eq!(a.listener("stuck"), Value::Null);
    a.stop();
    a.start();
    assert_eq!(a.listener("stuck"), Value::Null);
}

#[test]
fn a_sender_that_is_added_at_run_time_seeds_its_site_and_outlasts_a_restart() {
    let (mut a, b) = (Member::new("a", "").started(), Member::new("b", "").started());
    a.load(bulk(0..100, 1));
    let added = a.command(&format!("sender add b --addresses {} --mode serial --dispatchers 3", b.inbound.address));
    assert_eq!(json!([added[0]["dispatchers"], added[0]["batch-size"]]), json!([3, 1000]));
    a.command("sender drain b");
    assert_eq!(b.dump().len(), 100);
    a.kill();
    a.start();
    a.command("sender set b --unset mode --dispatchers 2");
    a.put("later", 1);
    agreed(&[&a, &b]);
    a.command("sender remove b");
    assert!(a.run(&["sender", "show", "b"]).unwrap_err().contains("no sender"));
}

#[test]
fn settings_in_a_request_are_checked_like_those_in_a_file() {
    let a = Member::new("a", "").started();
    let put = |path: &str, body: &str| a.call("PUT", &format!("/v1/{path}"), &[], body);
    for (body, cause) in [
        ("[1]", "must be an object"),
        ("{}", "exactly one of"),
        (r#"{"file":"a.ndjson","conflat":true}"#, "did you mean `conflate`"),
        (r#"{"file":"a.ndjson","batch-size":"many"}"#, "`batch-size`: invalid type"),
        (r#"{"file":"a.ndjson","regions":["q"]}"#, "no [region.q]"),
        (r#"{"file":"a.ndjson","where":"a >\n"}"#, "`where`"),
        (r#"{"file":"a.ndjson","filter":"mine"}"#, "no filter named"),
        (r#"{"file":"tidegate.toml"}"#, "must end in .ndjson"),
        (r#"{"custom":"mine"}"#, "no listener named"),
        (r#"{"webhook":"http://127.0.0.1:1/(hidden)"}"#, "stands for a secret"),
    ] {
        put("listeners/l", body).assert_problem(400, cause);
    }
    put("listeners/a%20b", r#"{"file":"a.ndjson"}"#).assert_problem(400, "not a valid listener name");
    put("senders/a", r#"{"addresses":["127.0.0.1:1"]}"#).assert_problem(400, "cannot send to itself");
    a.call("POST", "/v1/listeners/l/pause", &[], "").assert_problem(404, "no listener");
    assert_eq!(put("listeners/l", r#"{"file":"a.ndjson","paused":true}"#).status, 201);
    let replaced =
        put("listeners/l", r#"{"file":"b.ndjson","select":["first-name","a.b"],"where":"a = 'x\ny'"}"#).json();
    assert_eq!(json!([replaced["paused"], replaced["select"]]), json!([true, "\"first-name\", a.b"]));
    assert_eq!(put("listeners/l", &replaced.to_string()).json(), replaced);
    assert!(a.run(&["listener", "add", "l", "--file", "c.ndjson"]).unwrap_err().contains("already has"));
}

#[test]
fn a_bandwidth_limit_holds_over_all_shards_and_for_repair() {
    let (mut a, mut b) = (Member::new("a", ""), Member::new("b", "").started());
    a.send_to(&b, "bandwidth = '100KB/s'");
    a.start();
    let mut dice = fastrand::Rng::with_seed(1);
    let mut noise = || std::iter::repeat_with(|| dice.alphanumeric()).take(1000).collect::<String>();
    let lines: String = (0..300).map(|n| format!("{}\n", json!({ "key": n.to_string(), "value": noise() }))).collect();
    for is_repair in [false, true] {
        let (began, before) = (Instant::now(), b.inbound.carried());
        if is_repair {
            b.restart_after_copying(None, "data")
        } else {
            a.load(lines.clone())
        }
        wait_for("all arrives", || b.region()["entries"] == 300);
        let (bytes, seconds) = ((b.inbound.carried() - before) as f64, began.elapsed().as_secs_f64());
        assert!(bytes > 300_000.0 && bytes < 110_000.0 * seconds + 20_000.0, "{bytes} bytes in {seconds} s");
    }
}
