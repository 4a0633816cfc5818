//! A replay of dead letters undoes no later change.

use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Member, Site, Webhook, fold_loosely, ops, wait_for};

/// Site `a`, whose listener `l` feeds a webhook that rejects every event.
fn rejected_by(hook: &Webhook, region_keys: &str, listener_keys: &str) -> Member {
    hook.answer(|_| Some("422 No"));
    let mut a = Member::new("a", "shards = 2");
    a.config += &format!("{region_keys}\n{}", hook.table("l", listener_keys));
    a.started()
}

fn replay(site: &Member) -> Value {
    site.command("dead-letters replay").remove(0)
}

#[test]
fn only_the_letters_that_still_tell_the_state_of_their_keys_are_sent() {
    let hook = Webhook::new();
    let a = rejected_by(&hook, "", "");
    ["same", "updated", "destroyed", "twice", "revived"].iter().for_each(|key| a.put(key, 1));
    a.put("twice", 2);
    a.delete("revived");
    a.drain();
    hook.accept();
    a.put("updated", 2);
    a.put("revived", 3);
    a.delete("destroyed");
    a.drain();
    assert_eq!(replay(&a), json!({ "replayed": 2, "superseded": 5, "rejected": 0 }));
    assert_eq!(fold_loosely(&hook.events()), a.dump());
    assert_eq!((&a.listener("l")["dead_letters"], &a.listener("l")["delivered"]), (&json!(0), &json!(5)));
    wait_for("the tombstone that the letter kept is dropped", || a.region()["tombstones"] == 0);
}

#[test]
fn a_letter_revives_nothing_that_has_been_cleared_or_that_its_consumer_knows_to_have_expired() {
    let hook = Webhook::new();
    let a = rejected_by(&hook, "", "expiry-events = true");
    hook.answer(|call| Some(if call.body.contains("\"value\"") { "422 No" } else { "200 OK" }));
    a.put("cleared", 1);
    a.drain();
    a.command("region clear r --force");
    a.drain();
    a.put("expired?ttl=50ms", 1);
    wait_for("it expires", || ops(&hook.events()).contains(&"expire expired".into()));
    hook.accept();
    assert_eq!(replay(&a), json!({ "replayed": 0, "superseded": 2, "rejected": 0 }));
}

#[test]
fn a_consumer_that_is_not_told_of_expiry_gets_the_last_write_of_a_key_that_has_expired() {
    let hook = Webhook::new();
    let a = rejected_by(&hook, "", "expiry-events = false");
    a.put("k", 1);
    a.put("k?ttl=50ms", 2);
    wait_for("it expires", || a.region()["entries"] == 0);
    a.drain();
    hook.accept();
    assert_eq!(replay(&a), json!({ "replayed": 1, "superseded": 1, "rejected": 0 }));
    assert_eq!(hook.events()[0]["value"], 2);
}

#[test]
fn the_current_letters_of_a_transaction_are_sent_together() {
    let hook = Webhook::new();
    let a = rejected_by(&hook, "", "");
    let writes = Vec::from_iter((0..12).map(|n| json!({ "region": "r", "key": format!("{{t}}{n}"), "value": n })));
    assert_eq!(a.send("transactions", json!({ "ops": writes })).status, 200);
    a.drain();
    hook.accept();
    a.put("%7Bt%7D11", 99);
    a.drain();
    assert_eq!(replay(&a), json!({ "replayed": 11, "superseded": 1, "rejected": 0 }));
    let events = hook.calls().pop().unwrap().events;
    assert_eq!(ops(&events), Vec::from_iter((0..11).map(|n| format!("create {{t}}{n}"))));
    assert_eq!(events.iter().position(|event| event["last"] == true), Some(10));
}

#[test]
fn a_listeners_letter_carries_only_what_its_filter_lets_through_now() {
    let hook = Webhook::new();
    let mut a = rejected_by(&hook, "", "");
    a.put("out", r#"{"n":0,"note":"secret"}"#);
    a.put("in", r#"{"n":1,"note":"secret"}"#);
    a.put("in", r#"{"n":2,"note":"secret"}"#);
    a.drain();
    hook.accept();
    a.config += "where = 'n > 0'\nselect = 'n'\n";
    a.run_with_config("apply tidegate.toml --force").unwrap();
    a.drain();
    assert_eq!(replay(&a), json!({ "replayed": 1, "superseded": 2, "rejected": 0 }));
    let sent = json!(hook.events());
    assert!(!sent.to_string().contains("secret"), "{sent}");
    assert_eq!(hook.events().pop().unwrap()["value"], json!({ "n": 2 }));
}

#[test]
fn a_senders_letter_carries_only_what_its_filter_lets_through_now() {
    let mut a = Member::new("a", "");
    let b = Member::new("b", "").started();
    a.config += "[region.extra]\n";
    a.send_to(&b, "");
    a.start();
    super::put_extra(&a, "out", r#"{"n":0}"#);
    super::put_extra(&a, "in", r#"{"n":1}"#);
    a.drain();
    a.config += "where = 'n > 0'\n";
    a.run_with_config("apply tidegate.toml --force").unwrap();
    a.command("sender pause b");
    b.command("region create extra");
    assert_eq!(replay(&a), json!({ "replayed": 1, "superseded": 1, "rejected": 0 }));
    assert_eq!(b.command("dump extra"), [json!({ "key": "in", "value": { "n": 1 } })]);
}

#[test]
fn a_write_that_races_a_replay_is_delivered_after_it_whichever_member_replays() {
    let hook = Webhook::new();
    hook.answer(|_| Some("422 No"));
    let mut site = Site::of_three("shards = 1");
    site.members.iter_mut().for_each(|member| member.config += &hook.table("l", "timeout = '2s'"));
    site.start();
    let follower = &site[(site.leader(0) + 1) % 3];
    follower.put("k", 1);
    follower.drain();
    hook.take_acknowledged();
    // The replayed letter gets no answer, so it is under way until the webhook's timeout.
    hook.answer(|call| (call.events[0]["value"] == 2).then_some("200 OK"));
    std::thread::scope(|scope| {
        scope.spawn(|| follower.run(&["dead-letters", "replay"]).unwrap_err());
        hook.wait_for_calls(1);
        follower.put("k", 2);
        hook.wait_for_calls(2);
    });
    let calls = hook.calls();
    assert!(calls[1].at - calls[0].at > Duration::from_millis(1500), "the write has overtaken the letter");
    assert_eq!(replay(follower), json!({ "replayed": 0, "superseded": 1, "rejected": 0 }));
}
