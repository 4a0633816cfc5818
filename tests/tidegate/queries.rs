//! OQL and indexes, through the API and the command line.

use serde_json::{Value, json};

use crate::harness::{Answer, Member, Site, bulk, wait_for};

fn ask(member: &Member, body: Value) -> Answer {
    member.call("POST", "/v1/query", &[], body.to_string())
}

/// The rows, and how many entries were examined through which indexes.
#[track_caller]
fn traced(member: &Member, query: &str) -> (Value, Value) {
    let answer = ask(member, json!({ "query": format!("<trace> {query}") }));
    assert_eq!(answer.status, 200, "{answer:?}");
    let answer = answer.json();
    (answer["rows"].clone(), json!([answer["trace"]["examined"], answer["trace"]["indexes"]]))
}

fn orders(count: usize) -> String {
    (0..count)
        .map(|n| {
            json!({ "key": format!("{{c{}}}o{n}", n % 10), "value": { "n": n, "buyer": format!("c{}", n % 10) } })
                .to_string()
                + "\n"
        })
        .collect()
}

#[test]
fn rows_are_bare_values_or_objects_and_keep_their_spelling() {
    let a = Member::new("a", "").started();
    a.put("k", r#"{"z":1.10,"big":123456789012345678901234567890,"name":"a,\"b\""}"#);
    assert_eq!(
        ask(&a, json!({ "query": "SELECT * FROM /r" })).body,
        format!("{{\"rows\":[{}]}}\n", a.get("k").unwrap())
    );
    assert_eq!(ask(&a, json!({ "query": "SELECT z FROM /r WHERE z > $1", "params": [1] })).body, "{\"rows\":[1.10]}\n");
    let query = |format| {
        a.run(&["query", "SELECT z, name, none FROM /r WHERE z < $1", "--param", "2", "--format", format]).unwrap()
    };
    assert_eq!(query("json"), "{\"z\":1.10,\"name\":\"a,\\\"b\\\"\",\"none\":null}\n");
    assert_eq!(query("csv"), "z,name,none\n1.10,\"a,\"\"b\"\"\",\n");
    assert_eq!(query("table"), "z     name   none\n1.10  a,\"b\"  null\n");
    assert!(a.run(&["query", "SELECT * FROM /r", "--format", "csv"]).unwrap().starts_with("z,big,name\n1.10,"));
    assert_eq!(a.metric("queries_total{outcome=\"answered\"}"), Some(6.0));
}

#[test]
fn a_query_that_cannot_be_answered_says_why_even_after_its_first_rows() {
    let mut a = Member::new("a", "");
    a.config += "[query]\nmemory = '16MiB'\n";
    a.start();
    a.load(bulk(0..3000, 10_000));
    ask(&a, json!({ "query": "SELECT * FROM /r WHERE" })).assert_problem(400, "column 23");
    ask(&a, json!({ "query": format!("SELECT * FROM /r WHERE {}", "(SELECT * FROM ".repeat(4000)) }))
        .assert_problem(400, "nested deeper");
    ask(&a, json!({ "query": "SELECT * FROM /r", "limit": 1 })).assert_problem(400, "unknown field `limit`");
    ask(&a, json!({ "query": "SELECT * FROM /none" })).assert_problem(404, "no region \"none\"");
    ask(&a, json!({ "query": "SELECT * FROM /r.entries e ORDER BY e.key" })).assert_problem(413, "16 MiB");
    let endless = |columns| format!("SELECT {columns} FROM /r.keySet a, /r.keySet b, /r.keySet c");
    ask(&a, json!({ "query": endless("COUNT(*)"), "timeout": "200ms" })).assert_problem(503, "timeout of 200ms");
    assert_eq!(ask(&a, json!({ "query": "SELECT * FROM /r" })).json()["rows"].as_array().unwrap().len(), 3000);
    // The last of the items fails, well after the first megabyte has left.
    let late = "SELECT v, 1 / n FROM SET(1, 0) n, /r.entries v WHERE v.key < 'k2'";
    let cut = ask(&a, json!({ "query": late }));
    assert!(
        cut.status == 200
            && cut.body.ends_with("\"error\":\"division by zero\"\n")
            && serde_json::from_str::<Value>(&cut.body).is_err()
    );
    assert!(a.run(&["query", late]).unwrap_err().contains("the rows are incomplete: division by zero"));
    let body = json!({ "query": "SELECT * FROM /r", "timeout": "2s" }).to_string();
    let _unread = a.request("POST", "/v1/query", &[], body.as_bytes()).unwrap();
    wait_for("it times out", || a.metric("queries_total{outcome=\"timeout\"}") == Some(2.0));
    wait_for("its turn is free", || a.metric("queries_running") == Some(0.0));
}

#[test]
fn indexes_come_from_the_file_or_a_command_and_survive_a_crash() {
    let mut a = Member::new("a", "");
    a.config += "indexes.buyer = 'buyer'\n";
    a.start();
    a.load(orders(2000));
    assert_eq!(a.command("index create r n n")[0]["state"], "ready");
    a.put("{c5}o5", json!({ "n": 5000, "buyer": "c5" }));
    a.delete("{c6}o6");
    for _ in 0..2 {
        assert_eq!(traced(&a, "SELECT n FROM /r WHERE n > 3 AND n < 8 ORDER BY n"), (json!([4, 7]), json!([2, ["n"]])));
        assert_eq!(traced(&a, "SELECT n FROM /r ORDER BY n DESC LIMIT 2"), (json!([5000, 1999]), json!([6, ["n"]])));
        assert_eq!(traced(&a, "SELECT COUNT(*) FROM /r WHERE buyer = 'c6'"), (json!([199]), json!([199, ["buyer"]])));
        assert_eq!(traced(&a, "SELECT COUNT(*) FROM /r WHERE n >= 10"), (json!([1991]), json!([1991, ["n"]])));
        a.kill();
        a.start();
    }
    a.command("index drop r n");
    a.config = a.config.replace("indexes.buyer = 'buyer'", "indexes.other = { expression = 'v.n + 1', from = '/r v' }");
    a.stop();
    a.start();
    a.command("index drop r buyer");
    assert_eq!(traced(&a, "SELECT n FROM /r WHERE n = 4 AND buyer = 'c4'").1, json!([1999, []]));
    wait_for("the index is built", || {
        a.command("index list")[0]["indexes"]
            == json!([{ "region": "r", "name": "other", "expression": "v.n + 1", "from": "/r v", "state": "ready" }])
    });
    a.call("PUT", "/v1/regions/r/indexes/bad", &[], r#"{"expression":"n +"}"#).assert_problem(400, "column 4");
    a.call("DELETE", "/v1/regions/r/indexes/n", &[], "").assert_problem(404, "no index n");
}

#[test]
fn any_member_answers_over_all_shards_or_the_one_of_a_tag_also_after_a_failover() {
    let mut site = Site::of_three("");
    site.start();
    let a = &site.members[0];
    a.command("region create buyers --type replicate");
    a.load(orders(1000));
    assert_eq!(a.call("PUT", "/v1/regions/buyers/entries/c3", &[], r#"{"id":"c3","city":"Oslo"}"#).status, 201);
    a.command("index create r buyer buyer");
    let plan = |member: &Member, condition| {
        member.run(&["query", "--explain", &format!("SELECT * FROM /r.entries e WHERE {condition}")]).unwrap()
    };
    assert!(
        plan(a, "e.key LIKE '{c3}%'").contains("on 1 shard\"")
            && plan(a, "e.key = 'k'").contains("on 1 shard\"")
            && plan(a, "TRUE").contains("on 4 shards")
    );
    wait_for("every copy has built the index", || {
        site.running().all(|member| member.metric("indexes_building") == Some(0.0))
    });
    let leader = site.leader(0);
    site.members[leader].kill();
    site.wait_until_ready();
    for member in site.running() {
        let join = "SELECT b.city, COUNT(*), MAX(o.n) FROM /buyers b, /r o WHERE o.buyer = b.id GROUP BY b.city";
        assert_eq!(
            traced(member, join),
            (json!([{ "city": "Oslo", "count": 100, "max": 993 }]), json!([101, ["buyer"]]))
        );
        assert_eq!(
            traced(member, "SELECT SUM(e.value.n) FROM /r.entries e WHERE e.key LIKE '{c0}%'"),
            (json!([49_500]), json!([100, []]))
        );
        assert_eq!(traced(member, "SELECT AVG(n) FROM /r").0, json!([499.5]));
    }
}
