//! Continuous queries, and what else a stream can ask for.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::harness::{Member, Site, Stream, bulk, fold, ops, wait_for};

/// The pairs of a query string, each with its value percent-encoded.
fn watch(member: &Member, options: &[(&str, &str)]) -> Stream {
    let encode = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
    member.watch(&options.iter().map(|(name, value)| format!("{name}={}", encode(value))).collect::<Vec<_>>().join("&"))
}

#[test]
fn op_tells_how_the_results_change_and_cause_why_and_an_error_is_a_line() {
    let a = Member::new("a", "").started();
    a.put("broken", json!({ "n": 0 }));
    let mut stream =
        watch(&a, &[("where", "SELECT * FROM /r v WHERE 100 / v.n < $1"), ("params", "[10]"), ("initial", "true")]);
    assert_eq!(ops(&stream.take(2)), ["error broken", "live"]);
    [5, 20, 30, 0, 40].into_iter().for_each(|n| a.put("k", json!({ "n": n })));
    a.delete("k");
    let lines = stream.take(6);
    let seen = Value::from_iter(
        lines
            .iter()
            .map(|line| json!([line["op"], line["cause"], line["value"]["n"], line["old"]["n"], line["detail"]])),
    );
    let expected = json!([
        ["create", "update", 20, null, null],
        ["update", "update", 30, 20, null],
        ["destroy", "update", null, 30, null],
        ["error", null, null, null, "division by zero"],
        ["create", "update", 40, null, null],
        ["destroy", "destroy", null, 40, null]
    ]);
    assert_eq!(seen, expected);
    let mut resumed = watch(&a, &[("where", "100 / n < 10"), ("after", lines[3]["id"].as_str().unwrap())]);
    assert_eq!(ops(&resumed.take(3)), ["create k", "destroy k", "live"]);
    for (query, cause) in [
        ("where=n%20%3E", "column 4"),
        ("where=SELECT%20*%20FROM%20/other", "selects from /other"),
        ("regex=(", "regular expression"),
        ("where=n=$1", "$1"),
        ("batch-delay=1h", "up to 5s"),
    ] {
        a.call("GET", &format!("/v1/regions/r/events?{query}"), &[], "").assert_problem(400, cause);
    }
}

#[test]
fn queries_that_join_a_busy_cluster_have_no_gap_and_no_overlap() {
    let mut site = Site::of_three("");
    site.start();
    let (a, mut streams) = (&site.members[0], Vec::new());
    let is_over = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut dice = fastrand::Rng::with_seed(1);
            while !is_over.load(std::sync::atomic::Ordering::Relaxed) {
                let line = |_| match (dice.u8(..100), dice.u8(..5)) {
                    (key, 4) => json!({ "key": key.to_string(), "op": "destroy" }).to_string() + "\n",
                    (key, n) => {
                        json!({ "key": key.to_string(), "value": { "n": n, "trace": dice.u32(..) } }).to_string() + "\n"
                    }
                };
                a.load((0..20).map(line).collect());
            }
        });
        for n in 0..12 {
            let mut stream =
                watch(&site.members[n % 3], &[("where", &format!("n = {} OR n = 9", n % 4)), ("initial", "true")]);
            let lines = [stream.until("op", "live"), stream.take(30)].concat();
            streams.push((n % 4, lines, stream));
        }
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
    });
    // Shards are merged by time only as far as they are known, so each must bring an end of its own.
    (0..40).for_each(|end| a.put(&format!("end{end}"), json!({ "n": 9 })));
    for (n, mut lines, mut stream) in streams {
        for _ in 0..40 {
            lines.extend(std::iter::repeat_with(|| stream.next()).take_while(|line| line["value"]["n"] != 9));
        }
        let expected: BTreeMap<_, _> = a.dump().into_iter().filter(|(_, value)| value["n"] == n).collect();
        assert_eq!(fold(&lines), expected);
    }
}

#[test]
fn a_query_gets_everything_through_a_burst_and_a_clear() {
    let a = Member::new("a", "").started();
    let mut stream = watch(&a, &[("prefix", "k")]).live();
    a.put("other", 1);
    a.put("k", 1);
    assert_eq!(ops(&stream.take(1)), ["create k"]);
    a.load(bulk(0..3000, 10_000));
    assert_eq!(fold(&stream.take(3000)).len(), 3000);
    let mut quiet = watch(&a, &[("keys", "late")]).live();
    a.command("region clear r --force");
    a.put("late", 1);
    assert_eq!(ops(&stream.take(1)), ["clear"]);
    let lines = quiet.take(2);
    assert_eq!((&lines[0]["op"], &lines[1]["key"]), (&json!("clear"), &json!("late")));
}

#[test]
fn interest_goes_by_keys_prefix_or_pattern_and_can_leave_out_values_and_own_writes() {
    let a = Member::new("a", "").started();
    let mut by_key =
        watch(&a, &[("keys", r#"["a,b"]"#), ("prefix", "p"), ("regex", "x+"), ("keys-only", "true")]).live();
    let (mut others, mut patches) =
        (watch(&a, &[("except-client", "me")]).live(), watch(&a, &[("patches", "true"), ("keys", "p1,none")]).live());
    for key in ["a", "a,b", "xy", "p1", "xx"] {
        a.entry(
            "PUT",
            key,
            &[("Tidegate-Client", if key == "xx" { "you" } else { "me" })],
            r#"{"long":"unchanged text","n":1}"#,
        );
    }
    a.put("p1", r#"{"long":"unchanged text","m":2}"#);
    a.put("p1", 7);
    let lines = by_key.take(4);
    assert_eq!(ops(&lines), ["create a,b", "create p1", "create xx", "update p1"]);
    assert!(lines.iter().all(|line| line.get("value").or(line.get("old")).is_none()));
    assert_eq!(ops(&others.take(2)), ["create xx", "update p1"]);
    let seen =
        Value::from_iter(patches.take(3)[1..].iter().map(|line| json!([line["patch"], line["value"], line["old"]])));
    assert_eq!(seen, json!([[{ "n": null, "m": 2 }, null, null], [null, 7, null]]));
}

#[test]
fn conflation_keeps_creates_destroys_and_the_last_update_and_a_batch_leaves_when_full() {
    let a = Member::new("a", "").started();
    let start = a.watch("").next();
    (0..20).for_each(|n| a.put("hot", n));
    a.delete("hot");
    (0..3).for_each(|n| a.put("hot", n));
    let after = start["id"].as_str().unwrap();
    let values = |lines: Vec<Value>| Value::from_iter(lines.iter().map(|line| line["value"].clone()));
    assert_eq!(
        values(watch(&a, &[("conflate", "true"), ("after", after)]).until("op", "live")),
        json!([0, 19, null, 0, 2])
    );
    let mut batched = watch(&a, &[("conflate", "true"), ("batch-size", "2"), ("batch-delay", "5s")]).live();
    a.load((3..9).map(|n| format!("{{\"key\":\"hot\",\"value\":{n}}}\n")).collect());
    a.put("second", 9);
    assert_eq!(values(batched.take(2)), json!([8, 9]));
    let mut late = watch(&a, &[("batch-delay", "50ms")]).live();
    a.put("alone", 1);
    assert_eq!(late.next()["key"], "alone");
}

#[test]
fn any_member_lists_and_closes_the_streams_of_all() {
    let mut site = Site::of_three("");
    site.start();
    let [a, b, c] = [0, 1, 2].map(|at| &site.members[at]);
    let mut stream = watch(a, &[("where", "n > 1")]).live();
    [2, 3, 1].into_iter().for_each(|n| b.put("k", json!({ "n": n })));
    stream.take(3);
    let listed = b.command("stream list")[0]["streams"][0].take();
    assert_eq!(listed["query"], json!({ "region": "r", "where": "n > 1" }));
    assert_eq!(
        listed["sent"],
        json!({ "creates": 1, "updates": 1, "destroys": 1, "snapshots": 0, "errors": 0, "conflated": 0 })
    );
    assert_eq!((a.metric("streams_open"), a.metric("stream_events_total")), (Some(1.0), Some(3.0)));
    c.command(&format!("stream close {}", listed["id"].as_str().unwrap()));
    assert_eq!(stream.next()["op"], "closed");
    wait_for("it is no longer listed", || c.command("stream list")[0]["streams"] == json!([]));
    c.call("DELETE", "/v1/streams/ff", &[], "").assert_problem(404, "no stream");
}
