//! Dead letters.

mod replay;

use serde_json::json;

use crate::harness::{Member, Webhook, ops, wait_for};

/// Site `a` sends the regions `r` and `extra` to `b`, which has only `r`.
fn pair() -> (Member, Member) {
    let (mut a, b) = (Member::new("a", ""), Member::new("b", "").started());
    a.config += "[region.extra]\n[region.private]\n";
    a.send_to(&b, "regions = ['r', 'extra']");
    (a.started(), b)
}

fn put_extra(site: &Member, key: &str, value: &str) {
    site.call("PUT", &format!("/v1/regions/extra/entries/{key}"), &[("tidegate-client", "till")], value);
}

#[test]
fn a_change_the_receiver_cannot_apply_blocks_nothing_is_not_delivered_and_can_be_replayed() {
    let (mut a, b) = pair();
    ["0.10", "2"].iter().for_each(|value| put_extra(&a, "k", value));
    a.call("PUT", "/v1/regions/private/entries/k", &[], "1");
    a.put("k", 1);
    a.drain();
    a.kill();
    a.start();
    a.drain();
    let counts = || json!([a.sender("b")["delivered"], a.sender("b")["dead_letters"]]);
    assert_eq!((b.get("k").is_some(), counts()), (true, json!([1, 2])));
    assert_eq!(a.metric("queue_dead_letters{kind=\"sender\",queue=\"b\"}"), Some(2.0));
    let (text, letters) = (a.run(&["dead-letters", "list"]).unwrap(), a.command("dead-letters list b"));
    assert_eq!(letters[0]["queue"], "sender/b");
    assert!(text.contains("\"value\":0.10") && letters[1]["value"] == 2, "{text}");
    let fields = ["reason", "op", "region", "key", "site", "client"].map(|field| &letters[0][field]);
    assert_eq!(json!(fields), json!(["site b has no region extra", "put", "extra", "k", "a", "till"]));
    assert!(a.run(&["dead-letters", "replay"]).unwrap_err().contains("2 were rejected again"));
    assert_eq!(a.send("senders/b/verify", json!({})).json()["absent_regions"], json!(["extra"]));

    a.command("sender pause b");
    b.command("region create extra");
    let mut events =
        crate::harness::Stream::new(b.request("GET", "/v1/regions/extra/events", &[], &[]).unwrap()).live();
    assert_eq!(a.command("dead-letters replay"), [json!({ "replayed": 2, "superseded": 0, "rejected": 0 })]);
    let events = events.take(2);
    assert_eq!((ops(&events), &events[0]["client"]), (vec!["create k".into(), "update k".into()], &json!("till")));
    assert_eq!((counts(), a.command("dead-letters list").len()), (json!([3, 0]), 0));
}

#[test]
fn dropped_letters_are_never_counted_as_delivered_and_repair_still_brings_the_state() {
    let (a, b) = pair();
    ["x", "y", "z"].iter().for_each(|key| put_extra(&a, key, "1"));
    a.drain();
    let id = a.command("dead-letters list")[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(a.command(&format!("dead-letters drop b --id {id}")), [json!({ "dropped": 1 })]);
    assert!(a.run(&["dead-letters", "drop", "--id", &id]).unwrap_err().contains("no dead letter"));
    assert_eq!(a.command("dead-letters drop --region r"), [json!({ "dropped": 0 })]);
    assert_eq!(a.command("dead-letters drop"), [json!({ "dropped": 2 })]);
    assert_eq!(json!([a.sender("b")["delivered"], a.sender("b")["dead_letters"]]), json!([0, 0]));
    b.command("region create extra");
    wait_for("the region is filled", || b.command("dump extra").len() == 3);
    assert_eq!(b.call("GET", "/v1/regions/private/entries", &[], "").status, 404);
}

#[test]
fn letters_past_the_limit_are_counted() {
    let (mut a, b) = (Member::new("a", "shards = 1"), Member::new("b", "").started());
    a.config += "[region.extra]\n";
    a.send_to(&b, "");
    a.start();
    (0..10).for_each(|n| put_extra(&a, &n.to_string(), &format!("\"{}\"", "x".repeat(7 << 20))));
    a.drain();
    let counts = ["dead_letters", "dead_letters_overflowed", "delivered"].map(|field| a.sender("b")[field].take());
    assert_eq!(json!(counts), json!([9, 1, 0]));

    a.command("dead-letters drop");
    assert!(a.run(&["sender", "drain", "b"]).unwrap_err().contains("no room to keep 1 of the rejected changes"));
    b.command("region create extra");
    a.command("sender sync b");
    assert_eq!(a.command("sender drain b"), [json!({ "drained": true })]);
}

#[test]
fn no_command_gives_the_all_clear_while_a_consumer_has_rejected_something() {
    let (a, b) = pair();
    let hook = Webhook::new();
    hook.answer(|_| Some("422 No"));
    a.command(&format!("listener add l --webhook {}", hook.url));
    put_extra(&a, "k", "1");
    for (kind, name) in [("sender", "b"), ("listener", "l")] {
        let failure = a.run(&[kind, "drain", name]).unwrap_err();
        assert!(failure.contains("it has 1 dead letter;"), "{failure}");
        let answer = a.send(&format!("{kind}s/{name}/drain"), json!({}));
        assert_eq!((answer.status, &answer.json()["dead_letters"]), (200, &json!(1)));
    }
    for command in ["verify", "sync"] {
        let failure = a.run(&["sender", command, "b"]).unwrap_err();
        assert!(failure.contains("mended: extra"), "{failure}");
    }
    hook.accept();
    b.command("region create extra");
    a.command("dead-letters replay");
    for command in ["sender drain b", "listener drain l"] {
        assert_eq!(a.command(command), [json!({ "drained": true })]);
    }
}
