//! When tombstones go.

use serde_json::json;

use crate::harness::{Member, agreed, bulk, linked, wait_for};

fn destroy(site: &Member, keys: std::ops::Range<usize>) {
    site.load(keys.map(|n| format!("{{\"key\":\"k{n}\",\"op\":\"destroy\"}}\n")).collect());
}

fn tombstones(site: &Member) -> u64 {
    site.region()["tombstones"].as_u64().unwrap()
}

#[test]
fn with_every_sender_caught_up_none_is_left_also_after_a_crash() {
    let [mut a, b] = linked("", "ab ba");
    a.load(bulk(0..30_000, 1));
    destroy(&a, 0..30_000);
    a.drain();
    wait_for("they go", || tombstones(&a) + tombstones(&b) == 0);
    a.kill();
    a.start();
    assert_eq!((tombstones(&a), a.metric("region_entries{region=\"r\"}")), (0, Some(0.0)));
}

#[test]
fn a_site_further_on_holds_them_back_until_it_is_retired_and_is_mended_if_it_returns() {
    let [a, b, mut c] = linked("", "ab ba bc cb");
    a.load(bulk(0..100, 1));
    agreed(&[&a, &b, &c]);
    c.kill();
    destroy(&a, 0..50);
    a.drain();
    wait_for("a says what it waits for", || a.region()["tombstones_await"] == json!(["c"]));
    assert_eq!((tombstones(&a), tombstones(&b)), (50, 50));
    assert!(a.run(&["site", "retire", "x"]).unwrap_err().contains("not heard of"));
    a.command("site retire c");
    wait_for("they go at both", || tombstones(&a) + tombstones(&b) == 0);
    assert_eq!(b.command("site list")[0]["sites"][2], json!({ "name": "c", "sends_to": ["b"], "retired_by": ["a"] }));
    assert!(b.run(&["site", "reinstate", "c"]).unwrap_err().contains("retired at site a"));
    a.command("site reinstate c");
    c.start();
    assert_eq!(agreed(&[&a, &b, &c]).len(), 50);
}

#[test]
fn a_destroy_still_beats_an_earlier_write_that_arrives_long_after_it() {
    let [a, b] = linked("", "ab ba");
    a.put("k", 0);
    a.drain();
    a.inbound.cut();
    b.put("k", 1);
    a.delete("k");
    a.drain();
    wait_for("a says what it waits for", || a.region()["tombstones_await"] == json!(["b"]));
    a.inbound.heal();
    wait_for("they go", || tombstones(&a) + tombstones(&b) == 0);
    assert_eq!(agreed(&[&a, &b]).len(), 0);
}

#[test]
fn a_key_written_anew_beats_its_old_destroy_whatever_the_resolver() {
    let [a, b] = linked("resolver = { site-priority = ['a'] }", "ab ba");
    a.put("k", 0);
    a.delete("k");
    a.drain();
    wait_for("b has dropped it", || tombstones(&b) == 0);
    b.put("k", 1);
    assert_eq!((agreed(&[&a, &b]).len(), &a.region()["conflicts"]), (1, &json!(0)));
}
