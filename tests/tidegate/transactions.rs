//! Transactions, at their own site and at others.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::harness::{Member, Site, Webhook, agent, agreed, churn, linked, linked_pair, wait_for};

const ACCOUNTS: usize = 8;

fn put(region: &str, key: &str, value: impl Into<Value>) -> Value {
    json!({ "region": region, "key": key, "value": value.into() })
}

#[track_caller]
fn commit(site: &Member, ops: impl IntoIterator<Item = Value>) -> Value {
    let answer = site.send("transactions", json!({ "ops": Vec::from_iter(ops) }));
    assert_eq!(answer.status, 200, "{answer:?}");
    answer.json()["etags"].take()
}

/// The lengths of the transactions among some events, each of which must be unbroken and end with its mark.
fn lengths(events: &[Value]) -> Vec<usize> {
    let units =
        events.chunk_by(|a, b| a["transaction"] == b["transaction"]).filter(|unit| unit[0]["transaction"].is_string());
    let length = |unit: &[Value]| {
        assert_eq!(unit.iter().position(|event| event["last"] == true), Some(unit.len() - 1), "{unit:?}");
        unit.len()
    };
    units.map(length).collect()
}

#[test]
fn a_transaction_is_made_whole_or_not_at_all_and_says_which_op_stood_in_its_way() {
    let [a] = linked("[region.s]\n[region.all]\ntype = 'replicate'", "");
    let tags = commit(&a, [put("r", "{t}a", 1), put("s", "{t}b", Value::Null)]);
    let check = |tag: &Value| json!({ "region": "s", "key": "{t}b", "if_match": tag });
    let refused = a.send("transactions", json!({ "ops": [put("r", "{t}a", 2), check(&tags[0])] }));
    refused.assert_problem(409, "ops[1]: key \"{t}b\"");
    assert_eq!((&refused.json()["reason"], a.dump()), (&json!("conflict"), [("{t}a".into(), json!(1))].into()));
    let patch = |field: &str| json!({ "region": "r", "key": "{t}c", "op": "patch", "value": { field: 1 }, "if_none_match": "*" });
    let ops =
        json!({ "ops": [check(&tags[1]), patch("x"), patch("y"), { "region": "r", "key": "{t}a", "op": "destroy" }] });
    std::fs::write(a.path("ops.json"), ops.to_string()).unwrap();
    a.command("transact ops.json");
    assert_eq!(a.dump(), [("{t}c".into(), json!({ "x": 1, "y": 1 }))].into());
    for (op, status, cause) in [
        (put("r", "other", 1), 400, "give them one {tag}"),
        (put("all", "{t}a", 1), 400, "of type replicate"),
        (put("none", "{t}a", 1), 404, "ops[1]: the site has no region"),
        (json!({ "region": "r", "key": "{t}a" }), 400, "\"value\" is missing"),
        (json!({ "region": "r", "key": "{t}a", "value": 1, "ifmatch": "*" }), 400, "ifmatch"),
    ] {
        a.send("transactions", json!({ "ops": [put("r", "{t}a", 3), op] })).assert_problem(status, cause);
    }
    commit(&a, [put("all", "x", 1), put("all", "y", 1)]);
    assert_eq!((a.keys().len(), commit(&a, []), a.metric("transactions_total")), (1, json!([]), Some(3.0)));
}

#[test]
fn no_batch_lane_conflation_or_filter_splits_a_transaction_or_hides_its_end() {
    for kind in ["partition", "replicate"] {
        let (hook, mut a, mut b) = (Webhook::new(), Member::new("a", "shards = 2"), Member::new("b", "shards = 3"));
        let queue = "batch-size = 1\nconflate = true\ndispatchers = 3\npaused = true";
        [&mut a, &mut b].into_iter().for_each(|site| site.config += &format!("type = '{kind}'\n"));
        a.config += &hook.table("l", &format!("{queue}\nwhere = 'n < 3'"));
        a.send_to(&b, queue);
        let (a, b) = (a.started(), b.started());
        let streams =
            [a.watch("batch-size=1&conflate=true"), a.watch("where=n%3C2"), b.watch("")].map(|stream| stream.live());
        let key = |n: usize| if kind == "replicate" { format!("k{n}") } else { format!("{{t}}{n}") };
        for _ in 0..5 {
            let nothing = json!({ "region": "r", "key": key(9), "op": "destroy" });
            commit(&a, (0..4).map(|n| put("r", &key(n), json!({ "n": n }))).chain([nothing]));
        }
        ["listener resume l", "sender resume b"].iter().for_each(|line| drop(a.command(line)));
        a.drain();
        assert_eq!(Vec::from_iter(hook.calls().iter().map(|call| lengths(&call.events))), [[3]; 5]);
        let mut ids = Vec::new();
        for (mut stream, length) in streams.into_iter().zip([4, 2, 4]) {
            let events = stream.take(5 * length);
            assert_eq!(lengths(&events), [length; 5]);
            ids.push(events[0]["transaction"].clone());
        }
        assert_eq!(ids, [(); 3].map(|()| hook.events()[0]["transaction"].clone()));
    }
}

#[test]
fn a_transaction_that_a_listener_rejects_becomes_dead_letters_as_a_whole() {
    let (hook, mut a) = (Webhook::new(), Member::new("a", "shards = 1"));
    a.config += &hook.table("l", "paused = true");
    a.start();
    hook.answer(|call| Some(if call.body.contains("{t}bad") { "400 Bad Request" } else { "200 OK" }));
    for keys in [["{t}1", "{t}2", "{t}3"], ["{t}4", "{t}bad", "{t}6"]] {
        commit(&a, keys.map(|key| put("r", key, 1)));
    }
    a.command("listener resume l");
    a.drain();
    assert_eq!((lengths(&hook.events()), &a.listener("l")["dead_letters"]), (vec![3], &json!(3)));
}

#[test]
fn a_repair_or_a_catch_up_brings_a_transaction_over_two_regions_in_one_record() {
    for falls_off in [false, true] {
        let (mut a, mut b) = (Member::new("a", "shards = 1\nmax-backlog = '16MiB'"), Member::new("b", "shards = 3"));
        [&mut a, &mut b].into_iter().for_each(|site| site.config += "[region.s]\n");
        a.send_to(&b, "paused = true\nbatch-size = 1");
        let (a, b) = (a.started(), b.started());
        commit(&a, [("r", "{t}a"), ("s", "{t}b")].map(|(region, key)| put(region, key, json!({ "n": 1 }))));
        if falls_off {
            (0..12).for_each(|round| a.load(churn(0..30, 100_000, round)));
        }
        let hook = Webhook::new();
        b.call(
            "PUT",
            "/v1/listeners/l",
            &[],
            json!({ "webhook": hook.url, "batch-size": 1, "where": "n = 1" }).to_string(),
        );
        a.command(if falls_off { "sender resume b" } else { "sender sync b" });
        hook.wait_for_calls(1);
        assert_eq!((hook.calls()[0].events.len(), a.log().contains("catching-up")), (2, falls_off));
    }
}

#[test]
fn concurrent_transactions_at_two_sites_are_resolved_key_by_key() {
    let (a, b) = linked_pair("");
    [&a, &b].iter().for_each(|site| site.inbound.cut());
    commit(&a, [put("r", "{t}x", "a"), put("r", "{t}y", "a")]);
    commit(&b, [put("r", "{t}y", "b"), put("r", "{t}z", "b")]);
    [&a, &b].iter().for_each(|site| site.inbound.heal());
    let held = agreed(&[&a, &b]);
    assert_eq!((&held["{t}x"], &held["{t}z"], a.command("conflicts r").len()), (&json!("a"), &json!("b"), 1));
}

fn post(door: &str, path: &str, body: Value) -> Option<String> {
    let mut response = agent().post(format!("http://{door}/v1/{path}")).send(body.to_string()).ok()?;
    response.body_mut().read_to_string().ok().filter(|_| response.status() == 200)
}

fn transfer(door: &str, dice: &mut fastrand::Rng) -> Option<()> {
    let from = dice.usize(..ACCOUNTS);
    let keys = [from, (from + dice.usize(1..ACCOUNTS)) % ACCOUNTS].map(|n| format!("{{bank}}{n}"));
    let (read, amount) = (post(door, "regions/r/get", json!({ "keys": keys }))?, dice.i64(1..50));
    let ops = read.lines().zip([-amount, amount]).map(|(line, change)| {
        let account: Value = serde_json::from_str(line).unwrap();
        let value = json!({ "balance": account["value"]["balance"].as_i64().unwrap() + change });
        json!({ "region": "r", "key": account["key"], "value": value, "if_match": account["etag"] })
    });
    post(door, "transactions", json!({ "ops": ops.collect::<Vec<_>>() })).map(drop)
}

/// Ends the threads, also when the test fails.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn transfers_keep_their_total_in_every_query_at_both_sites_through_kills_and_cuts() {
    let (mut site, mut b) = (Site::of_three("shards = 2"), Member::new("b", "shards = 5"));
    site.members.iter_mut().for_each(|member| member.send_to(&b, "batch-size = 1\nconflate = true\ndispatchers = 2"));
    b.start();
    site.start();
    commit(&site[0], (0..ACCOUNTS).map(|n| put("r", &format!("{{bank}}{n}"), json!({ "balance": 100 }))));
    wait_for("the accounts are open there", || b.keys().len() == ACCOUNTS);
    let doors: Vec<_> = site.members.iter().chain([&b]).map(|member| member.door.address.to_string()).collect();
    let (is_over, transfers, audits, wrong) =
        (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0), AtomicUsize::new(0));
    let progress = || {
        let before = [&transfers, &audits].map(|count| count.load(Relaxed));
        wait_for("work goes on", || transfers.load(Relaxed) > before[0] + 20 && audits.load(Relaxed) > before[1] + 10);
    };
    std::thread::scope(|scope| {
        let (_ending, is_over, transfers, audits, wrong) = (Ending(&is_over), &is_over, &transfers, &audits, &wrong);
        for (seed, door) in (0..).zip(&doors) {
            scope.spawn(move || {
                let mut dice = fastrand::Rng::with_seed(seed);
                while !is_over.load(Relaxed) {
                    transfers.fetch_add((seed < 3 && transfer(door, &mut dice).is_some()).into(), Relaxed);
                    let sum = post(door, "query", json!({ "query": "SELECT SUM(balance) FROM /r" }));
                    let Some(sum) = sum.and_then(|sum| serde_json::from_str::<Value>(&sum).ok()) else {
                        std::thread::sleep(std::time::Duration::from_millis(20));
                        continue;
                    };
                    audits.fetch_add((seed == 3).into(), Relaxed);
                    wrong.fetch_add((sum["rows"] != json!([100 * ACCOUNTS])).into(), Relaxed);
                }
            });
        }
        for victim in 0..3 {
            site[victim].kill();
            progress();
            b.inbound.cut();
            site.start();
            progress();
            b.inbound.heal();
            progress();
            b.kill();
            b.start();
        }
    });
    assert_eq!((wrong.into_inner(), agreed(&[&site[0], &b]).len()), (0, ACCOUNTS));
}
