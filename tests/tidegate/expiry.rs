//! Times to live, idle timeouts, and regions that expire.

use serde_json::{Value, json};

use crate::harness::{Database, Member, Site, Webhook, agreed, bulk, linked, ops, wait_for};

fn version(site: &Member, key: &str) -> Value {
    site.call("GET", &format!("/v1/regions/r/versions/{key}"), &[], "").json()
}

fn count(site: &Member) -> Value {
    site.send("query", json!({ "query": "SELECT COUNT(*) FROM /r" })).json()["rows"][0].take()
}

#[test]
fn an_entry_expires_for_every_reader_and_only_listeners_that_ask_are_told() {
    let (told, spared, mut a) = (Webhook::new(), Webhook::new(), Member::new("a", ""));
    a.config +=
        &("ttl = '1h'\n".to_owned() + &told.table("told", "") + &spared.table("spared", "expiry-events = false"));
    a.start();
    let mut matching = a.watch("where=n%3E0").live();
    a.put("long", r#"{"n":1}"#);
    a.put("ever?ttl=never", 1);
    a.put("short?ttl=200ms", r#"{"n":2}"#);
    let events = matching.take(3);
    assert_eq!((ops(&events[2..]), &events[2]["old"]), (vec!["expire short".into()], &json!({ "n": 2 })));
    assert_eq!((a.get("short"), a.keys(), count(&a)), (None, vec!["ever".into(), "long".into()], json!(2)));
    assert!(
        version(&a, "long")["expires"].as_str() > version(&a, "long")["written"].as_str()
            && version(&a, "ever")["expires"].is_null()
    );
    a.drain();
    assert!(ops(&told.events()).contains(&"expire short".into()) && spared.events().len() == 3);
    wait_for("its tombstone goes", || a.region()["tombstones"] == 0);
    assert_eq!(a.metric("region_expired_total{region=\"r\"}"), Some(1.0));
    a.entry("PUT", "k?ttl=0s", &[], "1").assert_problem(400, "not a duration");
}

#[test]
fn a_write_that_is_delayed_on_a_link_keeps_its_deadline_and_no_restart_or_repair_revives_it() {
    let [mut a, mut b] = linked("", "ab ba");
    a.put("short", "\"old\"");
    agreed(&[&a, &b]);
    b.inbound.cut();
    a.put("short?ttl=300ms", 1);
    a.load(r#"{"key":"long","value":1,"ttl":"1h"}"#.into());
    a.kill();
    a.start();
    wait_for("it expires", || a.get("short").is_none());
    b.inbound.heal();
    assert_eq!(agreed(&[&a, &b]).into_keys().collect::<Vec<_>>(), ["long"]);
    assert_eq!(version(&a, "long"), version(&b, "long"));
    b.restart_after_copying(None, "data");
    a.command("sender sync b");
    assert_eq!((b.keys(), version(&a, "long")), (vec!["long".into()], version(&b, "long")));
    wait_for("no tombstone is left", || [&a, &b].iter().all(|site| site.region()["tombstones"] == 0));
    assert_eq!(
        [a.command("sender verify b"), b.command("sender verify a")]
            .map(|lines| lines.last().unwrap()["differences"].clone()),
        [0, 0]
    );
}

#[test]
fn a_field_gives_the_deadline_and_an_invalidated_key_stays_at_every_site() {
    let [a, b] = linked("ttl-field = 'until'\nexpiry-action = 'invalidate'", "ab ba");
    a.put("past", r#"{"until":"2001-01-01T00:00:00Z"}"#);
    a.put("soon", r#"{"until":0.1}"#);
    a.put("ever", r#"{"until":null}"#);
    a.entry("PUT", "bad", &[], r#"{"until":"noon"}"#).assert_problem(422, "`until` must be");
    assert_eq!(a.get("past"), None);
    wait_for("both are invalid", || [&a, &b].iter().all(|site| site.region()["invalid"] == 2));
    assert_eq!(
        (agreed(&[&a, &b]).len(), b.command("keys r").len(), &version(&b, "soon")["invalid"]),
        (1, 3, &json!(true))
    );
    b.delete("soon");
    wait_for("the destroy is everywhere", || a.region()["invalid"] == 1 && a.region()["tombstones"] == 0);
}

#[test]
fn an_idle_entry_expires_at_its_own_site_alone_and_one_that_is_read_stays() {
    let [a, b] = linked("", "ab ba");
    ["read", "idle"].iter().for_each(|key| a.put(key, 1));
    a.command("region set r idle-timeout=4s --force");
    wait_for("the idle one goes", || {
        assert!(a.get("read").is_some());
        a.keys() == ["read"]
    });
    assert!(version(&a, "read")["used"].as_str() > version(&a, "read")["written"].as_str());
    wait_for("the other goes too", || a.keys().is_empty() && a.region()["tombstones"] == 0);
    a.command("sender sync b");
    b.command("sender sync a");
    assert_eq!((a.keys().len(), b.keys().len()), (0, 2));
}

#[test]
fn every_kind_of_patch_keeps_the_deadline_unless_it_is_given_another() {
    let [a] = linked("ttl-field = 'until'", "");
    let writer = "fn before_write(write) { #{ patch: #{ by: 1 } } }";
    let database = Database::sqlite();
    for settings in [String::new(), format!("writer.rhai={writer}"), format!("store.url={}", database.url())] {
        if !settings.is_empty() {
            a.delete("k");
            a.run(&["region", "set", "r", &settings]).unwrap();
        }
        a.put("k?ttl=1h", "{}");
        let deadline = version(&a, "k")["expires"].take();
        assert!(deadline.is_string());
        let function =
            json!({ "rhai": "fn run(keys, args) { patch(keys[0], #{ f: 1 }); patch(keys[0], #{ g: 1 }); }" });
        a.call("PUT", "/v1/functions/f", &[], function.to_string());
        let patch = json!({ "region": "r", "key": "k", "op": "patch", "value": { "t": 1 } });
        for answer in [
            a.entry("PATCH", "k", &[], r#"{"n":1}"#),
            a.send("transactions", json!({ "ops": [patch, patch] })),
            a.send("functions/f/run", json!({ "region": "r", "keys": ["k"] })),
        ] {
            assert_eq!(answer.status, 200, "{}", answer.body);
        }
        assert_eq!((a.dump()["k"]["g"].as_u64(), &version(&a, "k")["expires"]), (Some(1), &deadline), "{settings}");
    }
    let deadline_after = |key: &str, patch: &str| {
        assert_eq!(a.entry("PATCH", key, &[], patch).status, 200);
        version(&a, "k")["expires"].as_str().map(String::from)
    };
    let hour = deadline_after("k", "{}");
    assert!(deadline_after("k?ttl=2h", "{}") > hour);
    assert_eq!(deadline_after("k?ttl=never", "{}"), None);
    assert_eq!(deadline_after("k", r#"{"until":"2999-01-01T00:00:00Z"}"#).unwrap(), "2999-01-01T00:00:00.000Z");
    assert_eq!(deadline_after("k", r#"{"until":null}"#), None);
    a.put("k?ttl=1h", "{}");
    a.put("k", "{}");
    assert!(version(&a, "k")["expires"].is_null(), "a put starts anew");
}

#[test]
fn a_patch_starts_the_regions_time_to_live_anew() {
    let [a] = linked("ttl = '2h'", "");
    a.put("k?ttl=1h", "{}");
    let own = version(&a, "k")["expires"].take();
    assert_eq!(a.entry("PATCH", "k", &[], "{}").status, 200);
    assert!(version(&a, "k")["expires"].as_str() > own.as_str());
}

#[test]
fn local_reads_at_any_member_functions_and_checks_are_uses() {
    let mut site = Site::of_three("shards = 1");
    for member in &mut site.members {
        member.config = member.config.replace("[region.r]\n", "[region.r]\nidle-timeout = '5s'\n");
        member.config += "[function.read]\nrhai = 'fn run(keys, args) { get(keys[0]) }'\n";
    }
    site.start();
    site.wait_until_whole();
    let leader = &site[site.leader(0)];
    let follower = &site[(site.leader(0) + 1) % 3];
    let used = ["at-follower", "at-leader", "by-check", "by-function"];
    used.iter().chain(&["idle"]).for_each(|key| leader.put(key, 1));
    wait_for("the idle one goes", || {
        follower.get("at-follower?local=true");
        leader.get("at-leader?local=true");
        leader.send("transactions", json!({ "ops": [{ "region": "r", "key": "by-check", "if_match": "*" }] }));
        leader.send("functions/read/run", json!({ "region": "r", "keys": ["by-function"] }));
        !leader.keys().contains(&"idle".into())
    });
    assert_eq!(leader.keys(), used);
}

#[test]
fn no_read_finds_an_entry_once_its_region_is_past_its_timeout() {
    let [a] = linked("region-ttl = '2s'", "");
    a.load(bulk(0..20_000, 1));
    // The sweep goes by key, so it reaches this one last.
    let last = "k9999";
    wait_for("the sweep has begun", || a.region()["entries"] != 20_000);
    assert_eq!((a.get(last), count(&a)), (None, json!(0)));
}

#[test]
fn a_region_expires_as_a_whole_once_it_is_left_alone() {
    for (key, is_kept_by_reads) in [("region-ttl", false), ("region-idle-timeout", true)] {
        let [a] = linked(&format!("{key} = '3s'"), "");
        let mut events = a.watch("").live();
        a.load(bulk(0..100, 1));
        a.put("clock?ttl=4s", 1);
        wait_for("the time is up", || {
            a.get("k0");
            version(&a, "clock")["etag"].is_null()
        });
        assert!(!is_kept_by_reads || a.keys().len() == 100);
        assert!(events.take(202)[101..].iter().all(|event| event["op"] == "expire"));
        assert_eq!(a.keys().len(), 0);
    }
}

#[test]
fn a_new_leader_expires_what_the_last_one_left() {
    let mut site = Site::of_three("shards = 1");
    site.start();
    let leader = site.leader(0);
    assert_eq!(site[leader].call("POST", "/v1/regions/r/entries?ttl=1s", &[], bulk(0..5_000, 1)).status, 200);
    site[leader].put("stays", 1);
    site[leader].kill();
    let other = &site[(leader + 1) % 3];
    wait_for("they are gone", || other.region()["entries"] == 1);
    assert_eq!(other.keys(), ["stays"]);
}
