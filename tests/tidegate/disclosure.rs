//! Keys and values reach no token that may not read their region, in status or in errors.

use serde_json::{Value, json};

use crate::harness::{Answer, Database, Member, Stream, Webhook, wait_for};

const CANARY: &str = "canary";
const WITHHELD: &str = "shown only to a token that may read region r";
const TOKENS: &str = "[region.other]\n[token.outsider]\nsecret = 'outsider-secret'\nread = ['other']\n\
                      [token.writer]\nsecret = 'writer-secret'\nwrite = ['r']\n\
                      [token.reader]\nsecret = 'reader-secret'\nread = ['r']\nwrite = ['r']\n";

/// Site `a`, not yet started, with these keys and tables after `[region.r]`.
fn guarded(tables: &str) -> Member {
    let mut member = Member::new("a", "shards = 1");
    member.config += &format!("{tables}\n{TOKENS}");
    member.require_token();
    member
}

fn call(member: &Member, token: &str, line: &str, body: Value) -> Answer {
    let (method, path) = line.split_once(' ').unwrap();
    member.call(method, path, &[("authorization", &format!("Bearer {token}-secret"))], body.to_string())
}

/// Waits until a reader of the region finds the canary at each of these places in the status, and no one else does.
#[track_caller]
fn assert_only_readers_see(member: &Member, places: &[&str]) {
    let text_at = |status: &Value, place: &str| status.pointer(place).map(Value::to_string).unwrap_or_default();
    wait_for("a reader finds the causes", || {
        let status = call(member, "reader", "GET /v1/status", json!(0)).json();
        places.iter().all(|place| text_at(&status, place).contains(CANARY))
    });
    for token in ["outsider", "writer"] {
        let status = call(member, token, "GET /v1/status", json!(0)).json();
        assert!(places.iter().all(|place| text_at(&status, place).contains(WITHHELD)), "{status}");
        for path in ["/v1/status", "/metrics", "/readyz", "/v1/regions", "/v1/locks", "/v1/subscriptions", "/v1/sites"]
        {
            let body = call(member, token, &format!("GET {path}"), json!(0)).body;
            assert!(!body.contains(CANARY), "{token} at {path}: {body}");
        }
    }
}

#[test]
fn a_failed_filter_and_a_failed_resolver_are_explained_only_to_readers_of_their_region() {
    let resolver = "resolver = { rhai = 'fn resolve(key, all) { throw key + all[0].value; }' }\n";
    let hook = Webhook::new();
    let mut a = guarded(&format!("{resolver}{}", hook.table("l", "regions = ['r']\nwhere = '1 / n > 0'")));
    let mut b = Member::new("b", "");
    b.config += resolver;
    b.send_to(&a, "");
    a.start();
    a.put(CANARY, r#"{"n":0}"#);
    b.start();
    b.put(CANARY, r#"{"n":0}"#);
    a.command("subscription create s r --key canary");
    assert_eq!(a.send("locks", json!({ "region": "r", "key": CANARY })).status, 201);
    assert_only_readers_see(&a, &["/listeners/l/problem", "/problems"]);
    let refusal = call(&a, "writer", "POST /v1/locks", json!({ "region": "r" }));
    refusal.assert_problem(409, "a lock on a key of region r is held");
    assert!(call(&a, "reader", "GET /v1/locks", json!(0)).body.contains(CANARY));
}

#[test]
fn a_consumers_own_words_reach_only_readers_in_status_and_in_its_events() {
    let hook = Webhook::new();
    // The answer's body is the first six bytes that follow its head.
    hook.answer(|_| Some("500 Down\r\ncontent-length: 6\r\nconnection: close\r\n\r\ncanary"));
    let a = guarded(&hook.table("l", "regions = ['r']")).started();
    let follow = |token: &str| {
        let authorization = format!("Bearer {token}-secret");
        Stream::new(a.request("GET", "/v1/status/events", &[("authorization", &authorization)], b"").unwrap())
    };
    let mut streams = ["reader", "outsider"].map(follow);
    a.put("k", 1);
    let [reader, outsider] = streams.each_mut().map(|stream| {
        let mut lines = std::iter::repeat_with(|| stream.next());
        lines.find(|line| line["state"] == "refused").unwrap().to_string()
    });
    assert_only_readers_see(&a, &["/listeners/l/problem"]);
    assert!(!outsider.contains(CANARY) && reader.contains(CANARY), "{outsider}\n{reader}");
}

#[test]
fn a_writers_veto_quotes_the_old_value_only_to_a_token_that_may_read_it() {
    let script = r#"fn before_write(w) { if w.value == 0 { throw "it is zero"; } if w.old != () { throw w.old; } }"#;
    let function = "[function.f]\nrhai = 'fn run(keys, args) { put(keys[0], 1); }'";
    let a = guarded(&format!("writer = {{ rhai = '{script}' }}\n{function}")).started();
    a.put("k", json!(CANARY));
    for (line, body) in [
        ("PUT /v1/regions/r/entries/k", json!(1)),
        ("PATCH /v1/regions/r/entries/k", json!({})),
        ("DELETE /v1/regions/r/entries/k", json!(0)),
        ("POST /v1/regions/r/entries", json!({ "key": "k", "value": 1 })),
        ("POST /v1/transactions", json!({ "ops": [{ "region": "r", "key": "k", "value": 1 }] })),
        ("POST /v1/functions/f/run", json!({ "region": "r", "keys": ["k"] })),
        ("POST /v1/functions/f/run", json!({ "region": "r", "keys": ["k", "free"] })),
    ] {
        let [writer, reader] = ["writer", "reader"].map(|token| call(&a, token, line, body.clone()));
        assert!(writer.body.contains(WITHHELD) && !writer.body.contains(CANARY), "{line}: {}", writer.body);
        assert!(reader.body.contains(CANARY) && reader.status == writer.status, "{line}: {}", reader.body);
    }
    call(&a, "writer", "PUT /v1/regions/r/entries/k", json!(0)).assert_problem(422, "it is zero");
}

#[test]
fn a_databases_words_reach_only_a_token_that_may_read_its_region() {
    let database = Database::sqlite();
    database.sql(
        "CREATE TABLE r (key TEXT PRIMARY KEY, value TEXT); INSERT INTO r VALUES ('canary', 'not JSON');
         CREATE TRIGGER refuse BEFORE INSERT ON r BEGIN SELECT RAISE(ABORT, 'the row of canary is in the way'); END",
    );
    let a = guarded(&database.store("")).started();
    call(&a, "writer", "PUT /v1/regions/r/entries/k", json!(1)).assert_problem(422, WITHHELD);
    call(&a, "reader", "PUT /v1/regions/r/entries/k", json!(1)).assert_problem(422, CANARY);
    assert!(a.run(&["store", "load", "r"]).unwrap_err().contains(CANARY));
    assert_only_readers_see(&a, &["/stores/r/last_load/failure"]);
}

#[test]
fn a_destroyed_regions_data_does_not_show_in_the_problem_of_a_queue_that_takes_all_regions() {
    let a = guarded("[listener.l]\nfile = 'l.ndjson'\nwhere = '1 / n > 0'").started();
    a.put(CANARY, r#"{"n":0}"#);
    wait_for("the administrator finds the cause", || a.listener("l")["problem"].to_string().contains(CANARY));
    a.command("region destroy r --force");
    let status = call(&a, "outsider", "GET /v1/status", json!(0)).body;
    assert!(!status.contains(CANARY), "{status}");
}
