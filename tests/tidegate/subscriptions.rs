//! Durable subscriptions.

use serde_json::{Value, json};

use crate::harness::{Answer, Member, Running, Site, Stream, bulk, churn, fold, ops, tidegate, wait_for};

fn call(member: &Member, method: &str, rest: &str, body: Value) -> Answer {
    member.call(method, &format!("/v1/subscriptions/s{rest}"), &[], body.to_string())
}

#[track_caller]
fn define(member: &Member, rest: &str, body: Value) {
    let answer = call(member, "PUT", rest, body);
    assert!(answer.status < 300, "{answer:?}");
}

fn consume(member: &Member) -> Stream {
    Stream::new(member.request("GET", "/v1/subscriptions/s/events", &[], &[]).unwrap())
}

fn backlog(member: &Member) -> Vec<Value> {
    consume(member).until("op", "live")
}

#[track_caller]
fn acknowledge(member: &Member, line: &Value) {
    let answer = call(member, "POST", "/ack", json!({ "id": line["id"] }));
    assert_eq!(answer.status, 204, "{answer:?}");
}

fn show(member: &Member) -> Value {
    member.command("subscription show s").remove(0)
}

#[test]
fn a_subscription_goes_on_after_its_last_acknowledgement_through_a_crash() {
    let mut a = Member::new("a", "").started();
    a.put("before", json!({ "n": 9 }));
    define(&a, "", json!({ "region": "r", "where": "n > 1" }));
    a.load([2, 1, 3, 4].map(|n| json!({ "key": "k", "value": { "n": n } }).to_string() + "\n").concat());
    a.put("other", 1);
    let lines = backlog(&a);
    assert_eq!(
        (ops(&lines), &show(&a)["pending"]),
        (["create k", "destroy k", "create k", "update k"].map(String::from).into(), &json!(4))
    );
    let last = [("last-event-id", lines[2]["id"].as_str().unwrap())];
    let mut resumed = Stream::new(a.request("GET", "/v1/subscriptions/s/events", &last, &[]).unwrap());
    assert_eq!((ops(&resumed.until("op", "live")), &show(&a)["pending"]), (ops(&lines[3..]), &json!(4)));
    acknowledge(&a, &lines[1]);
    acknowledge(&a, &lines[0]);
    a.kill();
    a.start();
    define(&a, "", json!({ "region": "r", "where": "n > 1" }));
    assert_eq!((ops(&backlog(&a)), &show(&a)["pending"]), (ops(&lines[2..]), &json!(2)));
    wait_for("its lag shows", || a.status()["subscriptions"]["s"]["lag_seconds"].as_f64() > Some(0.0));
    assert_eq!(a.command("subscription skip s")[0]["pending"], 0);
    assert_eq!(backlog(&a).len(), 0);
    call(&a, "POST", "/ack", json!({ "id": a.watch("").next()["id"] }))
        .assert_problem(409, "not one of subscription s");
    call(&a, "POST", "/ack", json!({ "id": "x" })).assert_problem(400, "not an event id");
    call(&a, "PUT", "", json!({ "region": "r", "wher": "" })).assert_problem(400, "unknown field `wher`");
    call(&a, "PUT", "", json!({ "region": "none" })).assert_problem(404, "no region");
}

#[test]
fn a_newer_consumer_takes_over_at_any_member_and_the_position_survives_a_failover() {
    let mut site = Site::of_three("");
    site.start();
    let leader = site.leader(0);
    let [a, b] = [leader, (leader + 1) % 3].map(|at| &site.members[at]);
    define(b, "", json!({ "where": "SELECT * FROM /r" }));
    a.load(bulk(0..100, 10));
    let mut first = consume(a);
    let lines = first.until("op", "live");
    acknowledge(b, &lines[59]);
    let mut second = consume(b);
    assert_eq!(
        (&first.next()["op"], second.until("op", "live").len(), &show(a)["state"]),
        (&json!("closed"), 40, &json!("connected"))
    );
    site.members[leader].kill();
    site.wait_until_ready();
    let c = &site.members[(leader + 2) % 3];
    assert_eq!(fold(&[&lines[..60], &backlog(c)].concat()), c.dump());
    let mut last = consume(c);
    c.command("subscription remove s");
    assert_eq!(last.until("detail", "the subscription has been removed").len(), 41);
}

#[test]
fn named_queries_over_several_regions_change_while_live_under_one_acknowledgement() {
    let a = Member::new("a", "").started();
    a.command("region create q --type replicate");
    define(
        &a,
        "",
        json!({ "queries": { "big": { "region": "r", "where": "n > 5" }, "odd": { "where": "SELECT * FROM /r WHERE n % 2 = 1" } } }),
    );
    let put = |region: &str, n: u8| {
        assert!(
            a.call("PUT", &format!("/v1/regions/{region}/entries/k{n}"), &[], json!({ "n": n }).to_string()).status
                < 300
        )
    };
    let named = |lines: &[Value]| {
        lines
            .iter()
            .map(|line| format!("{} {}", line["query"].as_str().unwrap(), line["key"].as_str().unwrap()))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let mut stream = consume(&a).live();
    put("q", 1);
    put("r", 7);
    let both = stream.take(2);
    a.command("subscription add-query s all q");
    put("q", 2);
    assert_eq!(named(&[both.clone(), stream.take(1)].concat()), "big k7, odd k7, all k2");
    acknowledge(&a, &both[0]);
    assert_eq!(named(&backlog(&a)), "big k7, odd k7, all k2");
    acknowledge(&a, &both[1]);
    a.command("subscription remove-query s odd");
    put("r", 9);
    let mut stream = consume(&a);
    assert_eq!(named(&stream.until("op", "live")), "all k2, big k9");
    define(&a, "/queries/big", json!({ "region": "r", "where": "n > 8" }));
    assert_eq!(
        (&stream.next()["op"], named(&stream.until("op", "live"))),
        (&json!("reset"), "big k9, all k1, all k2".into())
    );
}

#[test]
fn after_its_idle_timeout_a_subscription_owes_a_reset_until_the_snapshot_is_acknowledged() {
    let a = Member::new("a", "").started();
    define(&a, "", json!({ "region": "r", "idle-timeout": "100ms" }));
    (0..3).for_each(|n| a.put("k", n));
    wait_for("it expires", || show(&a)["state"] == "expired");
    define(&a, "", json!({ "region": "r" }));
    let lines = backlog(&a);
    acknowledge(&a, &lines[1]);
    let lines = consume(&a).take(3);
    assert_eq!(
        (ops(&lines), &show(&a)["owes_reset"]),
        (["reset", "snapshot k", "live"].map(String::from).into(), &json!(true))
    );
    acknowledge(&a, &lines[2]);
    a.put("k", 3);
    assert_eq!((ops(&backlog(&a)), &a.status()["subscriptions"]["s"]["pending"]), (vec!["update k".into()], &json!(1)));
}

#[test]
fn changes_that_are_not_for_a_subscription_hold_no_log_and_falling_off_it_is_a_reset() {
    let a = Member::new("a", "max-backlog = '16MiB'").started();
    define(&a, "", json!({ "region": "r", "keys": ["rare"] }));
    let pending = || a.metric("queue_pending_events{kind=\"subscription\",queue=\"s\"}");
    for round in 0..8 {
        a.load(churn(0..200, 10_000, round));
        wait_for("it has passed them", || pending() == Some(0.0));
    }
    a.put("rare", 1);
    assert_eq!(ops(&backlog(&a)), ["create rare"]);
    wait_for("it falls off", || {
        a.load(bulk(0..400, 10_000));
        show(&a)["owes_reset"] == true
    });
    let lines = consume(&a).take(3);
    assert_eq!(ops(&lines), ["reset", "snapshot rare", "live"]);
    acknowledge(&a, &lines[2]);
    assert_eq!((backlog(&a).len(), pending()), (0, Some(0.0)));
}

#[test]
fn a_subscription_is_told_of_a_clear_and_outlives_its_region() {
    let a = Member::new("a", "").started();
    define(&a, "", json!({ "region": "r" }));
    a.put("first", 1);
    a.command("region clear r --force");
    a.put("second", 1);
    assert_eq!(ops(&backlog(&a)), ["create first", "clear", "create second"]);
    a.command("region destroy r --force");
    assert_eq!(show(&a)["pending"], 4);
    define(&a, "", json!({ "queries": { "renamed": { "region": a.command("region create r")[0]["created"] } } }));
    a.put("third", 1);
    assert_eq!(ops(&backlog(&a))[3..], ["clear", "snapshot third"]);
}

#[test]
fn watch_acknowledges_what_it_has_printed_and_reconnects_by_itself() {
    let mut a = Member::new("a", "").started();
    a.put("early", json!({ "n": 2 }));
    let url = format!("http://{}", a.door.address);
    let (mut watch, lines) = Running::spawn(tidegate().args([
        "watch",
        "r",
        "--where",
        "n > 1",
        "--initial",
        "--durable",
        "s",
        "--url",
        &url,
    ]));
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap());
    let mut take = |count| ops(&lines.by_ref().take(count).collect::<Vec<_>>());
    assert_eq!(take(3), ["reset", "snapshot early", "live"]);
    a.door.cut();
    a.kill();
    a.start();
    a.put("meanwhile", json!({ "n": 3 }));
    a.door.heal();
    assert_eq!(take(2), ["create meanwhile", "live"]);
    wait_for("it has acknowledged", || show(&a)["pending"] == 0);
    assert!(a.run(&["watch", "r", "--durable", "s"]).unwrap_err().contains("has another query"));
    assert_eq!(backlog(&a).len(), 0);
    assert!(!watch.0.wait().unwrap().success());
}
