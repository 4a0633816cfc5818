//! Clearing a region.

use serde_json::json;

use crate::harness::{Site, agreed, bulk, fold, linked, ops, wait_for};

#[test]
fn a_clear_reaches_every_site_and_stream_once_and_costs_the_link_next_to_nothing() {
    let [a, b, c] = linked("", "ab bc ca");
    a.load(bulk(0..3_000, 10));
    c.load(bulk(3_000..4_000, 10));
    agreed(&[&a, &b, &c]);
    let (streams, carried) = ([&a, &b, &c].map(|site| site.watch("").live()), b.inbound.carried());
    assert!(a.run(&["region", "clear", "r"]).unwrap_err().contains("--force"));
    a.command("region clear r --force");
    assert_eq!(a.dump().len(), 0);
    a.put("k3500", 1);
    assert_eq!(agreed(&[&a, &b, &c]).len(), 1);
    assert!(b.inbound.carried() - carried < 20_000);
    a.put("end", 0);
    let [at_a, at_b, at_c] = streams.map(|mut stream| stream.until("key", "end"));
    assert_eq!([ops(&at_a), ops(&at_b)], [["clear", "create k3500"]; 2]);
    assert_eq!(fold(&at_c).into_keys().filter(|key| key != "end").collect::<Vec<_>>(), ["k3500"]);
    assert_eq!(json!([b.region()["tombstones"], b.region()["conflicts"]]), json!([0, 0]));
}

#[test]
fn writes_that_the_clearing_site_had_not_seen_survive_everywhere() {
    let [a, b] = linked("", "ab ba");
    a.load(bulk(0..100, 1));
    agreed(&[&a, &b]);
    let (mut at_a, mut at_b) = (a.watch("initial=true"), b.watch("initial=true"));
    [&a, &b].iter().for_each(|site| site.inbound.cut());
    ["k1", "new"].iter().for_each(|key| b.put(key, 1));
    b.delete("k2");
    a.call("DELETE", "/v1/regions/r/entries", &[("if-match", "*")], "").assert_problem(400, "clears the whole region");
    assert_eq!(a.call("DELETE", "/v1/regions/r/entries", &[], "").status, 204);
    a.put("k3", 1);
    [&a, &b].iter().for_each(|site| site.inbound.heal());
    let held = agreed(&[&a, &b]);
    assert_eq!(held.keys().collect::<Vec<_>>(), ["k1", "k3", "new"]);
    for stream in [&mut at_a, &mut at_b] {
        let mut lines = stream.until("op", "clear");
        lines.push(json!({ "op": "clear" }));
        while fold(&lines) != held {
            lines.push(stream.next());
        }
    }
}

#[test]
fn a_site_restored_from_before_a_clear_brings_nothing_back() {
    let [a, mut b] = linked("", "ab ba");
    b.load(bulk(0..100, 1));
    agreed(&[&a, &b]);
    b.restart_after_copying(Some("data"), "backup");
    a.command("region clear r --force");
    agreed(&[&a, &b]);
    b.restart_after_copying(Some("backup"), "data");
    b.put("new", 1);
    assert_eq!(agreed(&[&a, &b]).len(), 1);
}

#[test]
fn a_clear_that_has_not_crossed_is_one_difference_to_verify_and_to_sync() {
    let [a, b] = linked("", "ab");
    a.load(bulk(0..20, 1));
    a.drain();
    a.command("sender pause b");
    a.command("region clear r --force");
    for command in ["sender verify b", "sender sync b"] {
        assert_eq!(a.command(command)[0]["listed"], json!([{ "region": "r", "key": "", "lacks": "clear" }]));
    }
    assert_eq!((b.dump().len(), &a.command("sender verify b")[0]["differences"]), (0, &json!(0)));
}

#[test]
fn a_clear_that_a_crash_cuts_short_is_completed() {
    let [mut a] = linked("", "");
    a.load(bulk(0..150_000, 1));
    let url = format!("{}/v1/regions/r/entries", a.url);
    let clearing = std::thread::spawn(move || drop(crate::harness::agent().delete(url).call()));
    wait_for("it has begun", || a.region()["entries"] != 150_000);
    a.kill();
    clearing.join().unwrap();
    a.start();
    wait_for("it ends", || a.region()["entries"] == 0);
    assert_eq!(a.dump().len(), 0);
}

#[test]
fn on_a_cluster_any_member_clears_and_every_member_s_stream_is_told() {
    let mut site = Site::of_three("shards = 3");
    site.start();
    site.members[0].load(bulk(0..500, 1));
    let streams: Vec<_> = site.members.iter().map(|member| member.watch("").live()).collect();
    site.members[1].command("region clear r --force");
    for (member, mut stream) in site.members.iter().zip(streams) {
        assert_eq!((ops(&stream.take(1)), member.dump().len()), (vec!["clear".into()], 0));
    }
}
