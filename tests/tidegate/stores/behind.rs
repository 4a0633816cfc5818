//! Writing behind.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;

use super::{CHECKED, listed, rows, site};
use crate::harness::{Database, Member, bulk, churn, wait_for};

on_both!(
    writes_wait_out_their_delay_and_a_crash_and_a_flush_stores_the_last_of_each_key,
    without_coalescing_every_value_is_stored_and_a_hot_key_is_stored_while_it_changes,
    nothing_is_lost_to_eviction_expiry_or_an_outage_longer_than_the_backlog,
    a_rejected_row_is_a_dead_letter_that_holds_up_no_other_and_replaces_no_later_one,
    a_replay_revives_no_deleted_row_and_still_stores_a_write_that_has_been_evicted,
    a_replay_evicts_the_row_that_the_region_had_loaded_meanwhile,
    a_clear_deletes_rows_only_when_asked_and_a_new_store_gets_what_the_region_had,
);

const DROP_CHECK: &str =
    "ALTER TABLE r RENAME TO old; CREATE TABLE r (key TEXT PRIMARY KEY, value TEXT); INSERT INTO r SELECT * FROM old";

/// Gives the number of dead letters.
fn flush(site: &Member) -> u64 {
    site.send("regions/r/store/flush", json!({})).json()["dead_letters"].as_u64().unwrap()
}

fn stored(site: &Member) -> Option<f64> {
    site.metric("store_keys_total{call=\"write\",region=\"r\"}")
}

fn writes_wait_out_their_delay_and_a_crash_and_a_flush_stores_the_last_of_each_key(database: &Database) {
    database.sql(&format!("{CHECKED}; INSERT INTO r VALUES ('gone', '0')"));
    let mut a = site(database, "write-delay = '1h',", "");
    a.command("store flush r");
    (1..=20).for_each(|value| a.put("k", value));
    a.delete("gone");
    assert_eq!((a.get("gone"), listed(database)), (None, vec!["gone|0".into()]));
    a.kill();
    a.start();
    assert_eq!((a.get("gone"), &a.command("store show r")[0]["pending"]), (None, &json!(21)));
    a.command("store flush r");
    assert_eq!((listed(database), stored(&a)), (vec!["k|20".into()], Some(2.0)));

    a.put("k", 21);
    a.command("invalidate r k");
    assert_eq!((listed(database), a.get("k").as_deref()), (vec!["k|21".into()], Some("21")));
}

fn without_coalescing_every_value_is_stored_and_a_hot_key_is_stored_while_it_changes(database: &Database) {
    let a = site(database, "write-delay = '1h', coalesce = false,", "");
    a.command("store flush r");
    (1..=20).for_each(|value| a.put("k", value));
    a.command("store flush r");
    assert_eq!((listed(database), stored(&a)), (vec!["k|20".into()], Some(20.0)));
    a.command("region set r store.write-delay=100ms store.coalesce=");
    let (mut value, mut seen) = (20, BTreeSet::new());
    wait_for("it is stored again and again", || {
        (0..5).for_each(|step| a.put("k", value + step));
        value += 5;
        seen.insert(listed(database)) && seen.len() > 4
    });
}

fn nothing_is_lost_to_eviction_expiry_or_an_outage_longer_than_the_backlog(database: &Database) {
    let mut a =
        site(database, "write-delay = '50ms',", "eviction = { max-entries = 5, action = 'destroy' }\n[region.noise]");
    ["changed", "gone", "still"].iter().for_each(|key| a.put(key, 1));
    a.put("ended?ttl=1ms", 1);
    a.command("store flush r");
    database.sql("ALTER TABLE r RENAME TO away");
    wait_for("the stored value expires", || a.metric("region_expired_total{region=\"r\"}") == Some(1.0));
    a.put("changed", 2);
    a.put("brief?ttl=1ms", 3);
    a.delete("gone");
    a.load(bulk(0..500, 10));
    wait_for("the outage shows", || a.listener("store:r")["state"] == "disconnected");
    wait_for("a flush says what it waits for", || {
        let answer = a.call("POST", "/v1/regions/r/store/flush?timeout=10ms", &[], "");
        answer.assert_problem(503, "has not drained");
        answer.body.contains("events are pending")
    });
    a.command("listener pause store:r");
    for round in 0..12 {
        assert_eq!(a.call("POST", "/v1/regions/noise/entries", &[], churn(0..40, 100_000, round)).status, 200);
    }
    wait_for("the log is cut", || a.log_bytes() < 32 << 20);
    assert_eq!([a.get("brief"), a.get("gone"), a.get("changed")], [Some("3".into()), None, Some("2".into())]);
    a.kill();
    database.sql("ALTER TABLE away RENAME TO r");
    a.start();
    a.command("listener resume store:r");
    a.command("store flush r");
    assert!(a.log().contains("store:r is catching-up"));
    let (loaded, others): (BTreeMap<_, _>, _) = rows(database).into_iter().partition(|(key, _)| key.starts_with('k'));
    assert_eq!((loaded.len(), json!(others)), (500, json!({ "brief": 3, "changed": 2, "ended": 1, "still": 1 })));
    wait_for("`brief` is evicted or expires", || {
        !a.dump().contains_key("brief") && a.region()["entries"].as_u64() <= Some(5)
    });
    a.load(bulk(500..505, 10));
    wait_for("it is evicted down to its limit", || a.region()["entries"] == 5);
    assert!(loaded.iter().take(20).all(|(key, value)| a.get(key) == Some(value.to_string())));
}

fn a_rejected_row_is_a_dead_letter_that_holds_up_no_other_and_replaces_no_later_one(database: &Database) {
    database.sql(CHECKED);
    let a = site(database, "write-delay = '1h',", "");
    a.load(
        bulk(0..100, 1) + "{\"key\":\"x\",\"value\":\"bad\"}\n{\"key\":\"y\",\"value\":\"bad\"}\n" + &bulk(100..200, 1),
    );
    assert!(a.run(&["store", "flush", "r"]).unwrap_err().contains("it has 2 dead letters"));
    assert_eq!((flush(&a), listed(database).len()), (2, 200));
    let letters = a.call("GET", "/v1/listeners/store:r/dead-letters", &[], "").lines();
    assert!(letters.iter().all(|letter| letter["reason"].as_str().unwrap().contains("no_bad")), "{letters:?}");
    a.put("y", 1);
    flush(&a);
    database.sql(DROP_CHECK);
    assert_eq!(a.command("dead-letters replay"), [json!({ "replayed": 1, "superseded": 1, "rejected": 0 })]);
    assert_eq!(database.sql("SELECT value FROM r WHERE key IN ('x', 'y') ORDER BY key"), ["\"bad\"", "1"]);
}

fn a_replay_revives_no_deleted_row_and_still_stores_a_write_that_has_been_evicted(database: &Database) {
    database.sql(CHECKED);
    let a = site(database, "write-delay = '1h',", "");
    a.put("cleared", "\"bad\"");
    a.command("region clear r --force --rows");
    ["deleted", "evicted", "replaced", "invalid"].iter().for_each(|key| a.put(key, "\"bad\""));
    assert_eq!(flush(&a), 5);
    a.delete("deleted");
    a.put("replaced", 1);
    a.put("other", 1);
    a.command("invalidate r invalid");
    a.command("store evict r");
    wait_for("only the tombstones of keys with letters are left", || a.region()["tombstones"] == 3);
    database.sql(DROP_CHECK);
    let replayed = a.send("listeners/store:r/dead-letters/replay", json!({})).json();
    assert_eq!(["replayed", "superseded", "rejected"].map(|count| &replayed[count]), [1, 2, 2], "{replayed}");
    assert!(replayed["reason"].as_str().unwrap().contains("so the site cannot tell"), "{replayed}");
    assert_eq!(listed(database), ["evicted|\"bad\"", "other|1", "replaced|1"]);
}

fn a_replay_evicts_the_row_that_the_region_had_loaded_meanwhile(database: &Database) {
    database.sql(&format!("{CHECKED}; INSERT INTO r VALUES ('k', '1')"));
    let a = site(database, "write-delay = '1h',", "");
    a.put("k", "\"bad\"");
    assert_eq!(flush(&a), 1);
    assert!(a.run(&["region", "set", "r", "store="]).unwrap_err().contains("its backlog of 1 change"));
    a.command("store evict r");
    assert_eq!(a.get("k").as_deref(), Some("1"));
    database.sql(DROP_CHECK);
    assert_eq!(a.command("dead-letters replay")[0]["replayed"], 1);
    assert_eq!(a.get("k").as_deref(), Some("\"bad\""));
}

fn a_clear_deletes_rows_only_when_asked_and_a_new_store_gets_what_the_region_had(database: &Database) {
    let a = Member::new("a", "").started();
    a.put("early", 1);
    a.run(&["region", "set", "r", &format!("store.url={}", database.url()), "store.write-delay=1h"]).unwrap();
    a.put("waiting", 2);
    a.command("region clear r --force");
    assert_eq!((a.keys().len(), listed(database)), (0, vec!["early|1".into(), "waiting|2".into()]));
    let mut events = a.watch("").live();
    assert_eq!(a.get("early").as_deref(), Some("1"));
    a.command("region clear r --force --rows");
    assert_eq!((a.keys().len(), listed(database).len(), a.get("early")), (0, 0, None));
    assert_eq!(Vec::from_iter(events.take(2).iter().map(|event| event["op"].clone())), ["create", "clear"]);
    a.put("last", 3);
    a.command("region destroy r --force");
    assert_eq!(listed(database), ["last|3"]);
}
