//! Reading through, and loads of many keys.

use serde_json::json;

use super::{CHECKED, calls, listed, site};
use crate::harness::{Database, Member, agreed, wait_for};

on_both!(
    a_miss_loads_its_row_once_and_nothing_is_written_back,
    an_eager_load_keeps_the_member_unready_and_commands_load_again_and_evict,
    a_load_stays_at_its_site_and_loses_to_any_write,
);

const FILL: &str = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000) \
    INSERT INTO r SELECT 'k' || i, CAST(i AS TEXT) FROM n";

fn a_miss_loads_its_row_once_and_nothing_is_written_back(database: &Database) {
    database.sql(&format!("{CHECKED}; INSERT INTO r VALUES ('k', ' [1, 2]'), ('broken', '{{'), ('null', NULL)"));
    let mut a = site(database, "write-delay = '1ms',", "");
    let first = a.entry("GET", "k", &[], "");
    assert_eq!((&first.body[..], a.entry("GET", "k", &[], "").header("etag")), ("[1,2]", first.header("etag")));
    assert_eq!(
        (calls(&a, "load"), a.get("absent"), a.get("a%00b"), a.get("null?local=true").as_deref()),
        (1.0, None, None, Some("null"))
    );
    a.entry("GET", "broken", &[], "")
        .assert_problem(409, "key \"broken\" in the store of region r cannot be read: column \"value\": malformed");
    a.command("store flush r");
    assert_eq!(calls(&a, "write"), 0.0);
    a.kill();
    a.start();
    assert_eq!(a.send("query", json!({ "query": "SELECT COUNT(*) FROM /r" })).json()["rows"], json!([2]));
    assert_eq!(a.entry("PUT", "k", &[("if-match", first.header("etag"))], "3").status, 200);

    a.command("region set r ttl=1ms --force");
    for value in ["4", "5"] {
        database.sql(&format!("DELETE FROM r WHERE key = 'brief'; INSERT INTO r VALUES ('brief', '{value}')"));
        wait_for("the row is read again", || a.get("brief").as_deref() == Some(value));
    }
    wait_for("it expires", || a.region()["entries"] == 2);
    assert_eq!(listed(database).len(), 4);
}

fn an_eager_load_keeps_the_member_unready_and_commands_load_again_and_evict(database: &Database) {
    database.sql(&format!("{CHECKED}; {FILL}"));
    let mut a = site(database, "initial-load = 'eager', pool-size = 1, keys-query = 'SELECT key FROM hot;',", "");
    wait_for("the fault shows", || a.has_problem("its keys cannot be listed"));
    a.call("GET", "/readyz", &[], "").assert_problem(503, "the eager load of region r is not over");
    a.put("k1", 0);
    a.kill();
    database
        .sql("UPDATE r SET value = '1' WHERE key = 'k1'; CREATE VIEW hot AS SELECT key FROM r WHERE length(key) < 5");
    a.start();
    wait_for("it is ready", || a.call("GET", "/readyz", &[], "").status == 200);
    let last = &a.command("store show r")[0]["last_load"];
    assert_eq!(
        (&last["keys"], &last["loaded"], a.keys().len(), a.get("k1").as_deref()),
        (&json!(999), &json!(998), 999, Some("0"))
    );

    a.command("region set r store.keys-query=");
    assert_eq!((&a.command("store load r")[0]["loaded"], a.keys().len()), (&json!(2001), 3000));
    database.sql("UPDATE r SET value = '-2' WHERE key IN ('k2', 'k4'); DELETE FROM r WHERE key = 'k3'");
    a.command("store load r k2 k3");
    assert_eq!([a.get("k2"), a.get("k3")], [Some("2".into()), Some("3".into())]);
    a.command("store load r k2 k3 --replace");
    assert_eq!([a.get("k2"), a.get("k3"), a.get("k4")], [Some("-2".into()), None, Some("4".into())]);
    database.sql("DELETE FROM r WHERE key = 'k6'");
    a.command("store load r --replace");
    assert_eq!(a.get("k6"), None);
    assert_eq!([a.get("k1"), a.get("k4")], [Some("1".into()), Some("-2".into())]);
    a.command("store evict r");
    assert_eq!((a.keys().len(), listed(database).len(), a.get("k5").as_deref()), (0, 2998, Some("5")));
    wait_for("nothing is left of the evicted", || a.region()["tombstones"] == 0);
}

fn a_load_stays_at_its_site_and_loses_to_any_write(database: &Database) {
    database.sql(&format!("{CHECKED}; INSERT INTO r VALUES ('k', '1'), ('only', '1'), ('over', '1')"));
    let [mut a, mut b] = ["a", "b"].map(|name| Member::new(name, "shards = 2"));
    a.config += &database.store("read-only = true,");
    a.send_to(&b, "");
    b.send_to(&a, "");
    let (a, b) = (a.started(), b.started());
    b.put("over", 0);
    b.delete("over");
    agreed(&[&a, &b]);
    a.inbound.cut();
    b.put("k", 2);
    assert!(["k", "only", "over"].iter().all(|key| a.get(key).as_deref() == Some("1")));
    a.inbound.heal();
    wait_for("the earlier write wins", || a.get("k").as_deref() == Some("2"));
    wait_for("the tombstone is dropped", || b.region()["tombstones"] == 0);
    for (site, other) in [(&a, "b"), (&b, "a")] {
        assert_eq!(site.send(&format!("senders/{other}/sync"), json!({})).json()["differences"], 0);
    }
    assert_eq!((json!(b.dump()), json!(a.dump())), (json!({ "k": 2 }), json!({ "k": 2, "only": 1, "over": 1 })));
    assert_eq!((&a.region()["conflicts"], calls(&a, "write")), (&json!(0), 0.0));
}

#[test]
fn a_key_that_is_not_utf_8_does_not_hold_up_a_load() {
    let database = Database::sqlite();
    database.sql(&format!("{CHECKED}; INSERT INTO r VALUES ('a', '1'), (CAST(x'62e9' AS TEXT), '2'), ('c', '3')"));
    let a = site(&database, "initial-load = 'eager',", "");
    wait_for("it is ready", || a.call("GET", "/readyz", &[], "").status == 200);
    assert_eq!(a.keys(), ["a", "c"]);
}
