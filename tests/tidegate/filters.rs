//! `where` and `select`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{Member, Webhook, agreed, fold, wait_for};

const LENS: &str = "where = 'total > 10'\nselect = ['total', 'buyer.name']";

fn order(total: u32) -> Value {
    json!({ "total": total, "buyer": { "name": "n", "card": "SECRET-FIELD" } })
}

fn shown(totals: &[(&str, u32)]) -> BTreeMap<String, Value> {
    totals.iter().map(|(key, total)| (key.to_string(), json!({ "total": total, "buyer": { "name": "n" } }))).collect()
}

/// Site `a` sends to `b` with one lens, and `b` sends back with another.
fn pair(there: &str, back: &str) -> (Member, Member) {
    let (mut a, mut b) = (Member::new("a", "shards = 2"), Member::new("b", "shards = 3"));
    a.send_to(&b, &format!("{there}\nrepair-interval = '1s'"));
    b.send_to(&a, &format!("{back}\nrepair-interval = '1s'"));
    (a.started(), b.started())
}

#[track_caller]
fn assert_in_step(site: &Member, sender: &str) {
    wait_for("a comparison finds nothing", || site.command(&format!("sender verify {sender}"))[0]["differences"] == 0);
}

#[test]
fn a_listener_sees_entries_come_into_its_filter_and_leave_it_and_starts_over_when_that_changes() {
    let (hook, mut a) = (Webhook::new(), Member::new("a", ""));
    a.config += &hook.table("l", LENS);
    a.start();
    [5, 20, 30, 7, 8, 40].into_iter().for_each(|total| a.put("k", order(total)));
    a.put("text", "\"no fields\"");
    a.delete("k");
    a.drain();
    let seen: Vec<_> = hook
        .events()
        .iter()
        .map(|event| json!([event["op"], event["cause"], event["value"]["total"], event["old"]["total"]]))
        .collect();
    let expected = json!([
        ["create", "update", 20, null],
        ["update", "update", 30, 20],
        ["destroy", "update", null, 30],
        ["create", "update", 40, null],
        ["destroy", "destroy", null, 40]
    ]);
    assert_eq!(json!(seen), expected);
    [("low", 1), ("high", 99)].into_iter().for_each(|(key, total)| a.put(key, order(total)));
    a.drain();
    a.set("listeners/l", json!({ "where": "total < 10" }));
    a.put("new", order(2));
    a.drain();
    assert_eq!((&hook.events()[6]["op"], fold(&hook.events())), (&json!("reset"), shown(&[("low", 1), ("new", 2)])));
    assert!(hook.calls().iter().all(|call| !call.body.contains("SECRET")));
}

#[test]
fn nothing_that_is_filtered_out_crosses_either_link_by_the_queue_or_by_repair() {
    let (a, mut b) = pair(LENS, "");
    a.put("SECRET-KEY", order(1));
    [("k", 20), ("leaves", 30), ("leaves", 3), ("joins", 4), ("joins", 40)]
        .into_iter()
        .for_each(|(key, total)| a.put(key, order(total)));
    let expected = shown(&[("k", 20), ("joins", 40)]);
    a.drain();
    assert_eq!(b.dump(), expected);
    b.restart_after_copying(None, "data");
    wait_for("b is filled again", || b.dump() == expected);
    b.put("own", order(2));
    [(&a, "b"), (&b, "a")].into_iter().for_each(|(site, sender)| assert_in_step(site, sender));
    assert_eq!((a.dump().len(), &a.dump()["k"], &b.dump()["own"]), (5, &order(20), &order(2)));
    let heard = [b.inbound.bulk_towards(), a.inbound.bulk_back()].concat();
    assert!(heard.contains("joins") && !heard.contains("SECRET"), "{heard:?}");
}

#[test]
fn a_partial_entry_cannot_be_written_and_never_goes_back_or_on() {
    let (a, mut b) = pair(LENS, "");
    let c = Member::new("c", "").started();
    b.send_to(&c, "");
    b.kill();
    b.start();
    a.put("k", order(20));
    a.drain();
    for method in ["PUT", "PATCH", "DELETE"] {
        b.entry(method, "k", &[], "{}").assert_problem(409, "only some fields");
    }
    b.post("{\"key\":\"k\",\"value\":1}").assert_problem(409, "only some fields");
    b.put("own", 1);
    b.drain();
    ["sender sync a", "sender sync c"].into_iter().for_each(|line| drop(b.command(line)));
    assert_eq!((&a.dump()["k"], c.dump()), (&order(20), [("own".into(), json!(1))].into()));
    a.set("senders/b", json!({ "where": null, "select": null }));
    assert_eq!(agreed(&[&a, &b, &c])["k"], order(20));
    b.put("k", 1);
}

#[test]
fn a_filter_that_changes_on_a_live_link_takes_back_what_it_no_longer_passes() {
    let (a, b) = pair("where = 'total > 10'", "");
    [("low", 1), ("middle", 20), ("high", 99), ("gone", 70)]
        .into_iter()
        .for_each(|(key, total)| a.put(key, order(total)));
    a.delete("gone");
    a.drain();
    for (condition, expected) in
        [("total > 50", shown(&[("high", 99)])), ("total < 50", shown(&[("low", 1), ("middle", 20)]))]
    {
        a.set("senders/b", json!({ "where": condition, "select": "total, buyer.name" }));
        wait_for("b follows the filter", || b.dump() == expected);
        assert_in_step(&a, "b");
    }
    assert_eq!(a.dump().len(), 3);
}

#[test]
fn withdrawals_and_destroys_leave_no_tombstone_at_either_end_of_a_filtered_link() {
    let (a, b) = pair(LENS, "");
    [("leaves", 20), ("leaves", 1), ("gone", 30), ("stays", 40)]
        .into_iter()
        .for_each(|(key, total)| a.put(key, order(total)));
    a.delete("gone");
    a.drain();
    wait_for("no tombstone is left", || a.region()["tombstones"] == 0 && b.region()["tombstones"] == 0);
    assert_eq!((a.dump().len(), b.dump()), (2, shown(&[("stays", 40)])));
}

#[test]
fn a_link_that_was_whole_can_be_narrowed_and_widened_again_and_its_origin_loses_nothing() {
    let (a, b) = pair("", "");
    [("low", 1), ("high", 99)].into_iter().for_each(|(key, total)| a.put(key, order(total)));
    a.put("gone", 1);
    a.delete("gone");
    wait_for("marks have passed", || b.region()["entries"] == 2 && a.region()["tombstones"] == 0);
    let whole = a.dump();
    a.set("senders/b", json!({ "where": "total > 10" }));
    wait_for("b gives the entry up", || b.dump().into_keys().eq(["high"]));
    assert_eq!(b.command("sender sync a")[0]["differences"], 0);
    a.set("senders/b", json!({ "where": null }));
    assert_eq!(agreed(&[&a, &b]), whole);
}

#[test]
fn sites_that_filter_both_ways_come_to_rest() {
    let (a, b) = pair("where = \"owner = 'b'\"", "where = \"owner = 'a'\"");
    for (site, key) in [(&a, "from-a"), (&b, "from-b")] {
        ["a", "b"].into_iter().for_each(|owner| site.put(&format!("{key}-to-{owner}"), json!({ "owner": owner })));
    }
    [(&a, "b"), (&b, "a")].into_iter().for_each(|(site, sender)| assert_in_step(site, sender));
    assert!(a.dump().into_keys().eq(["from-a-to-a", "from-a-to-b", "from-b-to-a"]));
    assert!(b.dump().into_keys().eq(["from-a-to-b", "from-b-to-a", "from-b-to-b"]));
}

/// Makes a write at each of two sites, neither of which has heard of the other's, and lets the queues settle it.
fn clash(sites: [(&Member, &str); 2], key: &str, values: [Value; 2]) {
    for ((site, sender), value) in sites.into_iter().zip(values) {
        site.command(&format!("sender pause {sender}"));
        site.put(key, value);
    }
    sites.iter().for_each(|(site, sender)| drop(site.command(&format!("sender resume {sender}"))));
    sites.iter().chain(&sites).for_each(|(site, _)| site.drain());
}

fn resolving(name: &str, resolver: &str) -> Member {
    let mut member = Member::new(name, "");
    member.config = member.config.replace("[region.r]", &format!("[region.r]\nresolver = {resolver}"));
    member
}

#[test]
fn a_site_that_has_a_filtered_part_cannot_clear_the_rest() {
    let (a, b) = pair("where = 'total > 10'", "");
    [("hidden", 1), ("shown", 20)].into_iter().for_each(|(key, total)| a.put(key, order(total)));
    a.drain();
    assert_in_step(&a, "b");
    wait_for("b has heard of the filter", || b.call("GET", "/v1/sites", &[], "").body.contains("\"a\""));
    b.call("DELETE", "/v1/regions/r/entries", &[], "").assert_problem(409, "clear region r at a");
    assert_eq!(a.dump().len(), 2);
}

#[test]
fn the_queue_of_a_filtered_link_carries_the_outcome_of_each_conflict() {
    let cases = [
        ("'merge-fields'", [json!({ "x": 8 }), json!({ "y": 1 })], Some(json!({ "x": 8, "y": 1 }))),
        ("{ highest = 'y' }", [json!({ "x": 8, "y": 1 }), json!({ "x": 1, "y": 9 })], None),
    ];
    for (resolver, values, expected) in cases {
        let [mut a, mut c, d] = ["a", "c", "d"].map(|name| resolving(name, resolver));
        a.send_to(&c, "");
        c.send_to(&a, "");
        a.send_to(&d, "where = 'x >= 5'");
        let [a, c, d] = [a, c, d].map(Member::started);
        assert_in_step(&a, "d");
        clash([(&a, "c"), (&c, "a")], "k", values);
        assert_eq!(d.dump().remove("k"), expected, "{resolver}");
    }
}

#[test]
fn both_ends_of_a_filtered_link_show_the_merge_of_their_writes_and_repair_keeps_it() {
    let [mut a, mut b] = ["a", "b"].map(|name| resolving(name, "'merge-fields'"));
    a.send_to(&b, "where = 'x >= 5'");
    b.send_to(&a, "");
    let [a, b] = [a, b].map(Member::started);
    clash([(&a, "b"), (&b, "a")], "passes", [json!({ "x": 8 }), json!({ "s": 1 })]);
    clash([(&a, "b"), (&b, "a")], "hidden", [json!({ "y": 8 }), json!({ "x": 7 })]);
    b.put("theirs", json!({ "x": 1 }));
    b.drain();
    a.delete("theirs");
    a.drain();
    assert_eq!(json!(b.dump()), json!({ "passes": { "x": 8, "s": 1 }, "hidden": { "x": 7, "y": 8 } }));
    assert_eq!((a.command("sender sync b")[0]["differences"].as_u64(), b.dump()), (Some(0), a.dump()));
}

#[test]
fn a_filter_set_at_run_time_outlasts_an_edit_of_the_file_and_a_withdrawal_names_no_writer() {
    let (mut a, b) = pair("batch-size = 10", "");
    a.set("senders/b", json!({ "where": "total > 10" }));
    a.stop();
    a.config = a.config.replace("batch-size = 10", "batch-size = 20");
    a.start();
    let mut stream = b.watch("").live();
    a.put("k", order(20));
    assert_eq!(stream.next()["op"], "create");
    a.entry("PUT", "k", &[("Tidegate-Meta", "\"SECRET\"")], order(1).to_string());
    let withdrawal = stream.next();
    assert_eq!((&withdrawal["op"], withdrawal.get("meta")), (&json!("destroy"), None));
}

#[test]
fn a_reset_that_is_rejected_is_tried_again_and_never_becomes_a_dead_letter() {
    let (hook, mut a) = (Webhook::new(), Member::new("a", ""));
    a.config += &hook.table("l", LENS);
    a.start();
    a.put("k", order(1));
    // A change that the listener has yet to pass would come from its backlog, and not in the snapshot.
    a.drain();
    hook.answer(|_| Some("400 Bad Request"));
    a.set("listeners/l", json!({ "where": "total < 10" }));
    wait_for("it says why it waits", || a.listener("l")["problem"].to_string().contains("cannot be left out"));
    hook.accept();
    a.drain();
    assert_eq!(
        (crate::harness::ops(&hook.events()), &a.listener("l")["dead_letters"]),
        (vec!["reset".into(), "snapshot k".into()], &json!(0))
    );
}
