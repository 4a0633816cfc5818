//! Listing keys, reading many, invalidating, and versions.

use serde_json::json;

use crate::harness::{Webhook, agreed, bulk, linked, ops, wait_for};

#[test]
fn pages_of_any_size_give_each_key_with_the_prefix_once_and_in_order() {
    let [mut a] = linked("", "");
    a.load(bulk(0..400, 1));
    a.stop();
    a.start();
    a.load(bulk(400..1_200, 1));
    ["k10", "k1100"].iter().for_each(|key| a.delete(key));
    let wanted: Vec<_> = a.keys().into_iter().filter(|key| key.starts_with("k1")).collect();
    for limit in [1, 7, wanted.len(), 10_000] {
        let (mut listed, mut after) = (Vec::new(), json!(""));
        while let Some(key) = after.as_str() {
            let page =
                a.call("GET", &format!("/v1/regions/r/keys?prefix=k1&limit={limit}&after={key}"), &[], "").json();
            assert!(page["keys"].as_array().unwrap().len() <= limit);
            listed.extend(page["keys"].as_array().unwrap().clone());
            after = page["next"].clone();
        }
        assert_eq!(listed, wanted);
    }
    assert_eq!(
        a.command("keys r --prefix k2 --after k20 --limit 2"),
        [json!({ "key": "k200" }), json!({ "key": "k201" })]
    );
    a.call("GET", "/v1/regions/r/keys?limit=0", &[], "").assert_problem(400, "`limit`");
}

#[test]
fn many_keys_come_in_the_order_asked_with_their_tags() {
    let [a] = linked("", "");
    a.load(bulk(0..50, 0));
    let found = a.command("get r k9 absent k3");
    assert_eq!(Vec::from_iter(found.iter().map(|line| line["value"].clone())), ["9", "3"]);
    assert_eq!(found[0]["etag"], a.entry("GET", "k9", &[], "").header("etag").trim_matches('"'));
    assert_eq!(
        (&a.command("describe r k9")[0]["etag"], &a.command("region show r")[0]["entries"]),
        (&found[0]["etag"], &json!(50))
    );
    a.send("regions/r/get", json!({ "keys": ["k", ""] })).assert_problem(400, "keys[1]");
    a.send("regions/r/get", json!({ "keys": vec!["k"; 10_001] })).assert_problem(413, "10,000");
}

#[test]
fn an_invalidated_key_outlasts_tombstones_and_repairs_until_it_is_destroyed() {
    let (hook, [a, mut b]) = (Webhook::new(), linked("", "ab ba"));
    a.call("PUT", "/v1/listeners/l", &[], json!({ "webhook": hook.url }).to_string());
    let mut events = b.watch("").live();
    ["k", "gone"].iter().for_each(|key| a.put(key, 1));
    a.command("invalidate r k");
    a.load(r#"{"key":"never","op":"invalidate"}"#.into());
    a.delete("gone");
    assert!(ops(&events.take(4)).contains(&"invalidate k".into()));
    wait_for("the tombstone goes", || [&a, &b].iter().all(|site| site.region()["tombstones"] == 0));
    b.restart_after_copying(None, "data");
    wait_for("the key is repaired", || b.command("keys r") == [json!({ "key": "k" })]);
    assert_eq!((b.get("k"), agreed(&[&a, &b]).len()), (None, 0));
    b.delete("k");
    wait_for("it is destroyed", || a.command("keys r").is_empty());
    a.drain();
    let own = ops(&hook.events()).into_iter().filter(|op| op.ends_with(" k"));
    assert_eq!(own.collect::<Vec<_>>(), ["create k", "invalidate k", "destroy k"]);
}
