//! Functions in Rhai.

use serde_json::{Value, json};

use crate::harness::{Member, Site, agreed, linked, wait_for};

const INCREMENT: &str = "for key in keys { put(key, (get(key) ?? 0) + (args ?? 1)); } keys.len()";

#[track_caller]
fn add(site: &Member, name: &str, body: &str, is_idempotent: bool) {
    let function = json!({ "rhai": format!("fn run(keys, args) {{ {body} }}"), "idempotent": is_idempotent });
    assert!(site.call("PUT", &format!("/v1/functions/{name}"), &[], function.to_string()).status < 300);
}

fn results(lines: &[Value]) -> Vec<Value> {
    let mut results: Vec<_> = lines.iter().filter_map(|line| line.get("result").cloned()).collect();
    results.sort_by_key(Value::to_string);
    results
}

#[test]
fn calls_on_keys_are_atomic_and_their_writes_reach_other_sites_as_transactions() {
    let [a, b] = linked("[region.s]", "ab");
    let mut events = b.watch("").live();
    std::fs::write(a.path("f.rhai"), format!("fn run(keys, args) {{ {INCREMENT} }}")).unwrap();
    a.command("function add f f.rhai");
    assert_eq!(results(&a.command("function run f --region r --key {t}a --key {t}b --key {t}a --args 5")), [2]);
    let pair = events.take(2);
    assert_eq!((&pair[0]["transaction"], &pair[1]["last"]), (&pair[1]["transaction"], &json!(true)));
    let run = || {
        assert_eq!(
            results(&a.send("functions/f/run", json!({ "region": "r", "keys": ["{t}a", "{t}b", "k"] })).lines()),
            [1, 2]
        )
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| (0..25).for_each(|_| run())))));
    assert_eq!(Vec::from_iter(agreed(&[&a, &b]).into_values()), [100, 105, 105]);
    for (body, cause) in [
        ("throw \"no\"", "no"),
        ("loop {}", "100,000 steps"),
        ("get(\"far\")", "not colocated"),
        ("put(\"none\", \"k\", 1)", "no region"),
    ] {
        add(&a, "f", &format!("put(\"k\", 0); put(\"s\", \"k\", 0); {body}"), false);
        a.send("functions/f/run", json!({ "region": "r", "keys": ["k"] })).assert_problem(422, cause);
    }
    assert!(a.run(&["function", "run", "f", "--region", "r"]).unwrap_err().contains("calls have failed"));
    assert_eq!((a.get("k").unwrap(), &a.command("region show s")[0]["entries"]), ("100".into(), &json!(0)));
    a.command("function remove f");
    a.send("functions/f/run", json!({ "region": "r" })).assert_problem(404, "no function");
    a.call("PUT", "/v1/functions/f", &[], r#"{"rhai":"fn run( {"}"#).assert_problem(400, "line 1");
}

#[test]
fn a_run_on_a_region_calls_for_each_key_once_even_through_a_failover() {
    let mut site = Site::of_three("shards = 3");
    site.start();
    let leader = site.leader(0);
    let other = (leader + 1) % 3;
    site[other].load((0..6_000).map(|n| format!("{{\"key\":\"k{n}\",\"value\":0}}\n")).collect());
    add(&site[other], "f", INCREMENT, true);
    let run = site[other].request("POST", "/v1/functions/f/run", &[], br#"{"region":"r"}"#).unwrap();
    let mut lines = crate::harness::Stream::new(run);
    let mut all = vec![lines.next()];
    site[leader].kill();
    while all.last().unwrap().get("calls").is_none() {
        all.push(lines.next());
    }
    let (keys, counts) = (results(&all).iter().map(|count| count.as_u64().unwrap()).sum::<u64>(), all.last().unwrap());
    assert_eq!((keys, &counts["failed"]), (6_000, &json!(0)));
    assert!(site[other].dump().values().all(|count| count == 1));
}

#[test]
fn a_function_runs_on_members_and_groups_and_an_idempotent_one_waits_for_one_that_restarts() {
    let mut site =
        Site::new(3, "shards = 1", |place| if place > 0 { "groups = ['east']".into() } else { String::new() });
    site.members
        .iter_mut()
        .for_each(|member| member.config += "[function.who]\nrhai = 'fn run(keys, args) { member() }'\n");
    site.start();
    let who = |venue: &str| results(&site[0].command(&format!("function run who {venue}")));
    assert_eq!(
        [who("--all-members"), who("--group east"), who("--member m1")],
        [&["m0", "m1", "m2"][..], &["m1", "m2"], &["m1"]]
    );
    site[0].send("functions/who/run", json!({ "groups": ["west"] })).assert_problem(404, "group \"west\"");
    add(&site[0], "again", "member()", true);
    site[2].kill();
    let mut failed = Vec::new();
    wait_for("the member is missed", || {
        failed = site[0].send("functions/who/run", json!({ "groups": ["east"] })).lines();
        failed.iter().any(|line| line["status"] == 503 && line["member"] == "m2")
    });
    assert_eq!((results(&failed), failed.last().unwrap()), (vec![json!("m1")], &json!({ "calls": 2, "failed": 1 })));
    let run = site[0].request("POST", "/v1/functions/again/run", &[], br#"{"groups":["east"]}"#).unwrap();
    site[2].start();
    assert_eq!(results(&crate::harness::Stream::new(run).take(3)), ["m1", "m2"]);
}

#[test]
fn functions_transactions_and_locks_go_only_as_far_as_the_callers_token() {
    let mut a = Member::new("a", "");
    a.config +=
        "[region.s]\n[region.secret]\n[token.app]\nsecret = 'app-secret'\nread = ['r', 's']\nwrite = ['r', 'job-*']\n";
    a.require_token();
    a.start();
    add(&a, "copy", "put(keys[0], 1); try { put(args[1], keys[0], get(args[0], keys[0])); } catch {}", false);
    let theirs = a.send("locks", json!({ "region": "s" })).json()["token"].take();
    a.token = Some("app-secret");
    let copy = |from: &str, to: &str| {
        a.send("functions/copy/run", json!({ "region": "r", "keys": ["k"], "args": [from, to] }))
    };
    copy("secret", "r").assert_problem(403, "may not read region \"secret\"");
    copy("r", "s").assert_problem(403, "may not write region \"s\"");
    assert_eq!((a.get("k"), copy("s", "r").status), (None, 200));
    for (path, body) in [
        ("functions/copy/run", json!({ "region": "secret" })),
        ("functions/copy/run", json!({ "members": [] })),
        ("transactions", json!({ "ops": [{ "region": "s", "key": "k", "value": 1 }] })),
        ("transactions", json!({ "ops": [{ "region": "secret", "key": "k", "if_match": "*" }] })),
        ("locks", json!({ "name": "other" })),
        ("locks", json!({ "region": "s", "key": "k" })),
        (&format!("locks/{theirs}/renew"), json!({})),
    ] {
        a.send(path, body).assert_problem(403, "token app may not");
    }
    a.call("DELETE", &format!("/v1/locks/{theirs}"), &[], "").assert_problem(403, "may not write");
    assert_eq!(
        (
            a.send("locks", json!({ "name": "job-1" })).status,
            a.command("lock list")[0]["locks"].as_array().unwrap().len()
        ),
        (201, 1)
    );
}

#[test]
fn numbers_pass_digit_for_digit_through_args_meta_a_function_a_writer_and_the_results() {
    let writer = "fn before_write(write) { write.value.meta = write.meta; write }";
    let [a] = linked(&format!("writer = {{ rhai = '{writer}' }}"), "");
    add(&a, "f", "args.n += 1; put(keys[0], args); args", false);
    let args = r#"{"z":18446744073709551615,"p":0.10,"h":1e400,"n":1}"#;
    let run = format!(r#"{{"region":"r","keys":["k"],"args":{args}}}"#);
    let answer = a.call("POST", "/v1/functions/f/run", &[("tidegate-meta", "[1.50]")], run);
    assert!(answer.body.contains(&args.replace(":1}", ":2}")), "{}", answer.body);
    assert_eq!(a.get("k").unwrap(), args.replace(":1}", r#":2,"meta":[1.50]}"#));
}
