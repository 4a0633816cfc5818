//! `verify`, `sync`, and the repairs that run by themselves.

use serde_json::json;

use crate::harness::{Member, Site, agreed, bulk, fold, linked, wait_for};

fn await_no_tombstones(sites: &[&Member]) {
    wait_for("the tombstones go", || sites.iter().all(|site| site.region()["tombstones"] == 0));
}

#[test]
fn verify_lists_what_the_remote_site_lacks_and_sync_mends_it_at_the_cost_of_the_difference() {
    let (mut a, b) = (Member::new("a", "shards = 3"), Member::new("b", "shards = 2").started());
    a.send_to(&b, "");
    a.start();
    let data = bulk(0..20_000, 100);
    a.load(data.clone());
    let equal = a.call("POST", "/v1/senders/b/verify", &[], "").json();
    assert!(equal["differences"] == 0 && equal["link_bytes"].as_u64().unwrap() < 1_000, "{equal}");
    a.command("sender pause b");
    a.put("k1", 1);
    a.delete("k2");
    a.put("new", 1);
    b.put("theirs", 1);
    let mut found = a.command("sender verify b --all");
    assert_eq!(found.pop().unwrap()["differences"], 3);
    found.sort_by_key(|line| line["key"].to_string());
    let lacks = |key, lacks| json!({ "region": "r", "key": key, "lacks": lacks });
    assert_eq!(found, [lacks("k1", "update"), lacks("k2", "destroy"), lacks("new", "entry")]);
    assert!(b.get("k2").is_some());

    let mended = a.command("sender sync b").remove(0);
    assert!(
        mended["differences"] == 3 && (mended["link_bytes"].as_u64().unwrap() as usize) < data.len() / 100,
        "{mended}"
    );
    b.delete("theirs");
    assert_eq!((a.command("sender verify b")[0]["differences"].as_u64(), b.dump() == a.dump()), (Some(0), true));
}

#[test]
fn verify_waits_for_the_link_and_says_why_it_does_not_come() {
    let [a, b] = linked("", "ab");
    b.inbound.cut();
    a.call("POST", "/v1/senders/b/verify", &[], "").assert_problem(503, "site b cannot be reached within 10 s");
    a.call("POST", "/v1/senders/c/sync", &[], "").assert_problem(404, "no sender");
}

#[test]
fn a_wiped_site_is_seeded_by_itself_with_its_own_earlier_writes_too() {
    let [a, mut b, c] = linked("", "ab bc ca");
    a.load(bulk(0..3_000, 10));
    b.load(bulk(3_000..4_000, 10));
    a.delete("k1");
    let before = agreed(&[&a, &b, &c]);
    b.restart_after_copying(None, "data");
    b.put("after", 1);
    wait_for("b is seeded", || b.dump().len() == before.len() + 1);
    assert_eq!(agreed(&[&a, &b, &c]).len(), 4_000);
    wait_for("the repair is told of", || a.sender("b")["repair"]["mended"].as_u64() >= Some(3_999));
}

#[test]
fn a_restored_site_heals_brings_no_destroyed_key_back_and_its_new_writes_replicate() {
    let [a, mut b] = linked("", "ab ba");
    a.load(bulk(0..100, 1));
    b.load(bulk(100..200, 1));
    agreed(&[&a, &b]);
    b.restart_after_copying(Some("data"), "backup");
    ["k0", "k100"].iter().for_each(|key| a.delete(key));
    b.delete("k1");
    b.put("k2", "\"lost with the disk\"");
    a.put("k3", "\"later\"");
    let mut expected = agreed(&[&a, &b]);
    await_no_tombstones(&[&a, &b]);

    let mut at_a = a.watch("").live();
    [&a, &b].iter().for_each(|site| site.inbound.cut());
    b.restart_after_copying(Some("backup"), "data");
    let mut at_b = b.watch("initial=true");
    assert!(b.get("k0").is_some());
    for key in ["k4", "new"] {
        b.put(key, 7);
        expected.insert(key.into(), json!(7));
    }
    [&a, &b].iter().for_each(|site| site.inbound.heal());
    assert_eq!(agreed(&[&a, &b]), expected);
    a.put("end", 0);
    assert_eq!(at_a.until("key", "end").len(), 2);
    assert_eq!(fold(&at_b.until("key", "end")), expected);
}

#[test]
fn a_restored_sender_on_a_one_way_link_is_not_taken_for_a_duplicate_and_undoes_nothing() {
    let [mut a, b] = linked("", "ab");
    a.load(bulk(0..10, 1));
    a.restart_after_copying(Some("data"), "backup");
    a.delete("k0");
    a.put("k1", 1);
    a.drain();
    await_no_tombstones(&[&a, &b]);
    a.restart_after_copying(Some("backup"), "data");
    a.put("k2", 2);
    assert_eq!(a.command("sender sync b")[0]["differences"], 0);
    assert_eq!(["k0", "k1", "k2"].map(|key| b.get(key)), [None, Some("1".into()), Some("2".into())]);
}

#[test]
fn a_repair_runs_again_after_its_interval() {
    let (mut a, b) = (Member::new("a", ""), Member::new("b", "").started());
    a.send_to(&b, "repair-interval = '1s'");
    a.start();
    wait_for("repairs recur", || a.metric("link_repairs_total{sender=\"b\"}") >= Some(4.0));
}

#[test]
fn a_cluster_seeds_a_wiped_site_and_drops_tombstones_with_a_member_down() {
    let (mut b, mut site) = (Member::new("b", ""), Site::of_three("shards = 3"));
    let receivers: Vec<_> = site.members.iter().map(|member| member.inbound.address.to_string()).collect();
    b.config += &format!("[sender.a]\naddresses = {receivers:?}\n");
    site.send_to(&b);
    b.start();
    site.start();
    site.members[0].load(bulk(0..2_000, 10));
    site.members[0].drain();
    site.members[0].kill();
    site.wait_until_led();
    b.restart_after_copying(None, "data");
    let a = &site.members[1];
    a.delete("k0");
    wait_for("b is seeded", || b.dump().len() == 1_999);
    b.delete("k1");
    await_no_tombstones(&[a, &b]);
    assert_eq!(
        (agreed(&[a, &b]).len(), &site.members[2].command("sender verify b")[0]["differences"]),
        (1_998, &json!(0))
    );
}

#[test]
fn a_region_that_only_the_remote_site_has_holds_up_no_repair() {
    let (mut a, mut b) = (Member::new("a", ""), Member::new("b", ""));
    b.config += "[region.before-r]\n";
    a.send_to(&b, "");
    let (a, mut b) = (a.started(), b.started());
    a.load(bulk(0..10, 1));
    a.drain();
    b.restart_after_copying(None, "data");
    assert_eq!(agreed(&[&a, &b]).len(), 10);
}
