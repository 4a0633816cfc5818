//! Links between sites.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Member, bulk, churn, fold, linked_pair, ops, wait_for};

fn metric(member: &Member, name: &str) -> f64 {
    member.metric(&format!("queue_{name}{{kind=\"sender\",queue=\"b\"}}")).unwrap()
}

#[test]
fn writes_cross_both_ways_once_with_their_writer_and_context() {
    let (a, b) = linked_pair("");
    let (mut at_a, mut at_b) = (a.watch("").live(), b.watch("").live());
    let created = a.entry("PUT", "k", &[("tidegate-client", "till"), ("tidegate-meta", "[1]")], r#"{"n":0.10}"#);
    let event = at_b.next();
    assert_eq!([&event["site"], &event["client"], &event["meta"]], [&json!("a"), &json!("till"), &json!([1])]);
    assert_eq!(at_a.next()["time"], event["time"]);
    assert_eq!(b.entry("PATCH", "k", &[("if-match", created.header("etag"))], r#"{"m":2}"#).status, 200);
    assert_eq!(at_a.next()["site"], "b");
    assert_eq!(a.get("k").unwrap(), r#"{"n":0.10,"m":2}"#);
    a.delete("k");
    a.drain();
    b.put("end", 0);
    assert_eq!(ops(&at_a.until("key", "end")), ["destroy k"]);
    assert_eq!(ops(&at_b.until("key", "end")), ["update k", "destroy k"]);
}

#[test]
fn changes_are_compressed_and_never_echoed() {
    let (a, b) = linked_pair("");
    a.wait_until_repaired("b");
    b.wait_until_repaired("a");
    let (lines, began, before) = (bulk(0..5_000, 200), Instant::now(), a.inbound.carried());
    a.load(lines.clone());
    a.drain();
    b.put("end", 0);
    b.drain();
    assert_eq!(b.dump(), a.dump());
    assert!(b.inbound.carried() < lines.len() / 3, "{} bytes went to b", b.inbound.carried());
    // Notices and heartbeats go on for as long as this takes.
    let back = a.inbound.carried() - before;
    assert!(back < 3_000 + 1_000 * began.elapsed().as_secs() as usize, "{back} bytes came back");
}

#[test]
fn sites_of_different_shard_counts_agree_on_concurrent_writes() {
    let (mut a, mut b) = (Member::new("a", "shards = 3"), Member::new("b", "shards = 5"));
    a.send_to(&b, "batch-size = 7");
    b.send_to(&a, "");
    let (a, b, mut dice) = (a.started(), b.started(), fastrand::Rng::with_seed(11));
    let mut at_a = a.watch("").live();
    for step in 0..600 {
        let (site, key) = ([&a, &b][dice.usize(..2)], format!("k{}", dice.u8(..12)));
        match dice.u8(..30) {
            0 => site.inbound.cut(),
            1 => site.inbound.heal(),
            2..8 => site.delete(&key),
            _ => site.put(&key, step),
        }
    }
    [&a, &b].iter().for_each(|site| site.inbound.heal());
    [&a, &b].iter().for_each(|site| site.drain());
    let agreed = a.dump();
    assert!(!agreed.is_empty() && b.dump() == agreed);
    a.put("end", 0);
    let mut lines = at_a.until("key", "end");
    lines.retain(|line| line["key"] != "end");
    assert_eq!(fold(&lines), agreed);
}

#[test]
fn on_a_cut_link_pending_is_exact_and_lag_grows_also_after_a_crash() {
    let (mut a, b) = linked_pair("");
    b.inbound.cut();
    a.load(bulk(0..1_234, 1));
    b.put("from-b", 0);
    b.drain();
    wait_for("lag grows", || metric(&a, "lag_seconds") > 0.5);
    a.kill();
    a.start();
    assert_eq!((a.sender("b")["pending"].as_u64(), metric(&a, "pending_events")), (Some(1_234), 1_234.0));
    wait_for("the state says so", || a.sender("b")["state"] == "disconnected" && a.sender("b")["lag_seconds"] != 0.0);
    assert!(a.sender("b")["lag_seconds"].as_f64().unwrap() > 0.4);
    b.inbound.heal();
    a.drain();
    wait_for("every shard's link is back", || a.sender("b")["state"] == "connected");
    let fields =
        ["site", "state", "pending", "lag_seconds", "problem", "delivered"].map(|field| a.sender("b")[field].take());
    assert_eq!(json!(fields), json!(["b", "connected", 0, 0.0, null, 1_234]));
    assert_eq!(b.dump().len(), 1_235);
}

#[test]
fn a_receiver_that_hangs_acknowledges_nothing_and_the_link_says_so() {
    let (a, mut b) = linked_pair("");
    wait_for("the link is up", || a.sender("b")["state"] == "connected");
    b.signal(Signal::STOP);
    a.load(bulk(0..100, 1));
    wait_for("the silence is noticed", || a.sender("b")["state"] == "disconnected");
    assert_eq!(a.sender("b")["pending"], 100);
    b.kill();
    b.start();
    a.drain();
    assert_eq!(b.dump().len(), 100);
}

#[test]
fn a_restarted_sender_goes_on_from_its_stored_cursor() {
    let (mut a, b) = linked_pair("");
    a.load(bulk(0..5_000, 100));
    a.drain();
    b.inbound.cut();
    a.put("late", 1);
    a.stop();
    a.start();
    assert_eq!(a.sender("b")["pending"], 1);
    let before = b.inbound.carried();
    b.inbound.heal();
    a.drain();
    // To send one of the four shards' changes again would take a quarter.
    let sent = b.inbound.carried() - before;
    assert!(b.get("late").is_some() && sent < before / 8, "{sent} bytes after {before}");
}

#[test]
fn a_backlog_past_the_limit_is_made_up_from_the_state_destroys_included() {
    let (a, b) = linked_pair("max-backlog = '16MiB'");
    a.load(bulk(1_000..1_020, 1));
    a.drain();
    b.inbound.cut();
    a.delete("k1000");
    a.put("k1001", "\"changed\"");
    for round in 0..12 {
        a.load(churn(0..300, 5_000, round));
    }
    wait_for("old segments are reclaimed", || a.log_bytes() < 20 << 20);
    assert_eq!(a.sender("b")["pending"], 3_602);
    b.inbound.heal();
    a.drain();
    assert_eq!(b.dump(), a.dump());
    assert!(a.log().contains("catching-up"));
}

#[test]
fn a_change_travels_along_a_chain_and_a_sender_added_later_sends_all() {
    let (a, mut b) = linked_pair("");
    a.put("early", 1);
    a.drain();
    let c = Member::new("c", "").started();
    let mut at_c = c.watch("").live();
    b.stop();
    b.send_to(&c, "");
    b.start();
    a.put("late", 1);
    assert!(at_c.take(2).iter().all(|event| event["site"] == "a"));
    assert_eq!(c.dump(), a.dump());
}

#[test]
fn a_paused_sender_queues_also_through_a_crash_and_goes_on_when_resumed() {
    let (mut a, b) = linked_pair("");
    a.put("before", 1);
    a.drain();
    a.command("sender pause b");
    a.put("during", 1);
    assert_eq!((&a.sender("b")["state"], &a.sender("b")["pending"]), (&json!("paused"), &json!(1)));
    a.kill();
    a.start();
    wait_for("lag grows", || metric(&a, "lag_seconds") > 1.0);
    assert_eq!((a.sender("b")["state"].as_str(), b.get("during")), (Some("paused"), None));
    a.command("sender resume b");
    a.drain();
    assert_eq!(b.dump().len(), 2);
    a.call("POST", "/v1/senders/c/pause", &[], "").assert_problem(404, "no sender \"c\"");
}

#[test]
fn a_sender_that_reaches_the_wrong_site_delivers_nothing() {
    let (mut a, c) = (Member::new("a", ""), Member::new("c", "").started());
    a.config += &format!("[sender.b]\naddresses = ['{}']\n", c.inbound.address);
    a.start();
    a.put("k", 1);
    wait_for("the refusal shows", || {
        a.sender("b")["problem"].as_str().is_some_and(|why| why.contains("is site c, not b"))
    });
    assert_eq!(c.get("k"), None);
}

#[test]
fn strangers_on_the_receiver_port_are_hung_up_on_and_harm_nothing() {
    let (a, b) = linked_pair("");
    let mut dice = fastrand::Rng::with_seed(12);
    let noise: Vec<u8> = std::iter::repeat_with(|| dice.u8(..)).take(5_000).collect();
    let huge_frame = [&b"TIDEGATE\x01\0\x01\0"[..], &[0xff; 12]].concat();
    for bytes in [b"GET / HTTP/1.1\r\n\r\n", &noise[..], &huge_frame] {
        let mut socket = TcpStream::connect(b.inbound.address).unwrap();
        socket.write_all(bytes).unwrap();
        let mut answer = Vec::new();
        let _ = socket.read_to_end(&mut answer);
        assert!(answer.len() < 200);
    }
    a.put("k", 1);
    a.drain();
    assert_eq!(b.dump().len(), 1);
    assert!(
        b.log().contains("does not speak Tidegate's link protocol") && b.log().contains("over the limit"),
        "{}",
        b.log()
    );
}

#[test]
fn a_bit_flipped_on_the_wire_is_caught_and_the_batch_sent_again() {
    let (a, b) = linked_pair("shards = 1");
    wait_for("the link is up", || a.sender("b")["state"] == "connected");
    b.inbound.damage_next_batch();
    a.load(bulk(0..2_000, 50));
    a.drain();
    assert_eq!(b.dump(), a.dump());
    assert!(b.log().contains("does not match its checksum"), "{}", b.log());
}

#[test]
fn the_largest_value_crosses_the_link() {
    let (a, b) = linked_pair("");
    let mut dice = fastrand::Rng::with_seed(13);
    let value =
        format!("\"{}\"", std::iter::repeat_with(|| dice.alphanumeric()).take((8 << 20) - 2).collect::<String>());
    a.put("k", &value);
    a.drain();
    assert!(b.get("k") == Some(value));
}
