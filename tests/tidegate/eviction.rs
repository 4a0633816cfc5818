//! Bounded caches, overflow, and regions that keep nothing.

use serde_json::json;

use crate::harness::{Member, Webhook, agreed, bulk, linked, ops, wait_for};

fn wait_for_entries(site: &Member, count: usize) {
    wait_for("the region is within its bounds", || site.region()["entries"] == count);
}

#[test]
fn the_least_recently_or_least_often_used_entry_goes_even_after_a_restart() {
    for (policy, kept) in [("lru", ["b", "c", "d"]), ("lfu", ["a", "c", "d"])] {
        let [mut a] = linked(&format!("eviction = {{ policy = '{policy}', max-entries = 9, action = 'destroy' }}"), "");
        ["c", "b", "a", "a", "a", "a", "a", "b", "d", "d", "d"].iter().for_each(|key| a.put(key, 1));
        a.kill();
        a.start();
        (0..3).for_each(|_| drop(a.get("c")));
        a.command("region set r eviction.max-entries=3 --force");
        wait_for_entries(&a, 3);
        assert_eq!(a.keys(), kept);
    }
}

#[test]
fn a_bound_in_bytes_also_takes_hold_of_what_was_there_before() {
    let [a] = linked("", "");
    a.load(bulk(1_000..3_000, 94));
    a.command("region set r eviction.max-bytes=10kB eviction.action=destroy --force");
    wait_for_entries(&a, 100);
    assert_eq!((&a.region()["bytes"], a.metric("region_evicted_total{region=\"r\"}")), (&json!(10_000), Some(1900.0)));
    wait_for("no trace is left", || a.region()["tombstones"] == 0);
    a.command("region set r eviction=");
    a.load(bulk(0..200, 94));
    assert_eq!((a.keys().len(), &a.region()["settings"]), (300, &json!({})));
}

#[test]
fn eviction_is_neither_replicated_nor_undone_and_later_changes_still_reach_the_other_site() {
    let [a, b] = linked("resolver = { site-priority = ['b'] }", "ab ba");
    a.command("region set r eviction.max-entries=10 eviction.action=destroy");
    b.load(bulk(0..300, 1));
    a.load(bulk(300..600, 1));
    wait_for("the cache has forgotten the rest", || {
        [&a, &b].iter().for_each(|site| site.drain());
        a.region()["entries"] == 10 && a.region()["tombstones"] == 0
    });
    let kept = a.keys();
    for (site, other) in [(&a, "b"), (&b, "a")] {
        assert_eq!(site.command(&format!("sender sync {other}")).last().unwrap()["differences"], 0);
    }
    assert_eq!((a.keys(), b.keys().len()), (kept.clone(), 600));
    let mut gone = (0..300).map(|n| format!("k{n}")).filter(|key| !kept.contains(key));
    let [destroyed, written] = [(); 2].map(|()| gone.next().unwrap());
    a.delete(&destroyed);
    a.put(&written, "\"anew\"");
    a.drain();
    assert_eq!(
        (b.get(&destroyed), b.get(&written).unwrap(), &b.region()["conflicts"]),
        (None, "\"anew\"".into(), &json!(0))
    );
}

#[test]
fn a_site_that_a_cache_has_seeded_destroys_nothing_elsewhere_and_gets_the_rest_from_there() {
    let [a, mut b, c] = linked("", "ab ac bc cb");
    a.command("region set r eviction.max-entries=10 eviction.action=destroy");
    c.command("sender pause b");
    a.load(bulk(0..300, 1));
    wait_for("the cache has forgotten the rest", || a.region()["entries"] == 10 && a.region()["tombstones"] == 0);
    b.restart_after_copying(None, "data");
    // Its tombstone goes only once the wiped site has taken the cache's marks.
    a.delete("k0");
    wait_for("the cache has vouched for all", || a.region()["tombstones"] == 0);
    b.command("sender sync c");
    assert_eq!((b.keys().len() <= 10, c.keys().len()), (true, 299));
    c.command("sender resume b");
    assert_eq!(agreed(&[&b, &c]).len(), 299);
}

#[test]
fn overflow_holds_memory_to_the_limit_and_loses_nothing() {
    let [a] = linked("eviction = { max-entries = 100 }", "");
    a.load(bulk(0..2_000, 10));
    let resident = || a.metric("region_resident_entries{region=\"r\"}").unwrap();
    wait_for("the rest is on disk", || resident() == 100.0);
    assert!((0..300).all(|n| a.get(&format!("k{n}")).is_some()));
    wait_for("those that were read have made room", || resident() == 100.0);
    assert_eq!((a.keys().len(), a.metric("region_evicted_total{region=\"r\"}")), (2_000, Some(0.0)));
}

#[test]
fn a_region_that_keeps_nothing_passes_every_event_on() {
    let (hook, [mut a, mut b, c]) = (Webhook::new(), ["a", "b", "c"].map(|name| Member::new(name, "")));
    [&mut a, &mut b].into_iter().for_each(|site| site.config += "keep-entries = false\n");
    b.config += &hook.table("l", "");
    a.send_to(&b, "");
    b.send_to(&c, "");
    let [a, b, c] = [a, b, c].map(Member::started);
    let mut events = a.watch("").live();
    ["{t}x", "{t}x", "{t}y"].iter().for_each(|key| a.put(&key.replace('{', "%7B").replace('}', "%7D"), 1));
    wait_for("the hubs hold no trace", || {
        c.keys().len() == 2 && [&a, &b].iter().all(|hub| hub.region()["tombstones"] == 0)
    });
    a.delete("%7Bt%7Dy");
    wait_for("the destroy arrives", || c.keys() == ["{t}x"]);
    b.drain();
    assert_eq!(
        [ops(&events.take(4)), ops(&hook.events())],
        [["create {t}x", "create {t}x", "create {t}y", "destroy {t}y"]; 2]
    );
    a.command("invalidate r {t}x");
    wait_for("the invalidation arrives", || c.region()["invalid"] == 1);
    assert_eq!([&a, &b].map(|hub| hub.command("keys r").len()), [0, 0]);
    assert!(a.run(&["region", "clear", "r"]).unwrap_err().contains("other sites may hold"));
}

#[test]
fn settings_that_cannot_work_are_refused_and_one_that_drops_entries_needs_force() {
    let [mut a] = linked("", "");
    for (setting, cause) in [
        ("tll=1h", "did you mean `ttl`"),
        ("tll=", "did you mean `ttl`"),
        ("ttl=5", "`ttl`: \"5\" is not a duration"),
        ("eviction.policy=lfu", "needs `max-entries`"),
        ("eviction.max-entries=-1", "above 0"),
        ("lock-timeout=1s", "needs `scope"),
        ("writer.custom=x", "no writer named"),
    ] {
        let error = a.run(&["region", "set", "r", setting]).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    a.put("k", 1);
    a.config += "idle-timeout = '1h'\n";
    let held = a.run_with_config("apply tidegate.toml").unwrap_err();
    assert!(held.contains("held back") && a.region()["settings"] == json!({}), "{held}");
    a.run_with_config("apply tidegate.toml --force").unwrap();
    assert_eq!(a.command("region show r")[0]["settings"], json!({ "idle-timeout": "1h" }));
}
