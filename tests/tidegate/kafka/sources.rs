//! In from Kafka.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::UNIX_EPOCH;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::{RDKafkaApiKey as Request, RDKafkaRespErr as Error};
use serde_json::{Value, json};

use super::broker::{Mock, PATIENCE};
use super::{bridged, letters, source, take_in, wait_for_problem};
use crate::harness::{Member, Site, Webhook, agreed, ops, wait_for};

const LAST_GAP: &str = "source_last_gap_timestamp_seconds{kind=\"source\",queue=\"s\"}";

/// Records for 50 keys, each with a value of its own.
fn numbered(range: Range<u64>) -> impl Iterator<Item = (String, String)> {
    range.map(|n| (format!("k{}", n % 50), n.to_string()))
}

/// Each record has made one event, and in the order of its key.
#[track_caller]
fn assert_written_once(webhook: &Webhook, count: u64) {
    let (mut ids, mut events) = (BTreeSet::new(), webhook.events());
    events.retain(|event| ids.insert(event["id"].to_string()));
    let mut steps =
        Vec::from_iter(events.iter().map(|event| (event["value"].as_u64().unwrap(), event["old"].as_u64())));
    steps.sort_unstable();
    assert!(steps.iter().copied().eq((0..count).map(|n| (n, n.checked_sub(50)))), "{} events", steps.len());
}

#[test]
fn records_become_entries_from_the_earliest_on_and_the_configured_listeners_see_them_all() {
    let (kafka, webhook) = (Mock::new(&["t"], 3), Webhook::new());
    kafka.send("t", [("a", "\u{feff}{ \"n\": 0.10 }\r\n"), ("b", "1"), ("b", ""), ("absent", "")]);
    kafka.send_with("t", &[("tidegate-meta", "{\"trace\": 7}"), ("other", "x")], [("c", "null")]);
    let a = bridged(&(kafka.source("t", "", "") + &webhook.table("l", "")));
    take_in(&a);
    a.drain();
    assert_eq!([a.get("a"), a.get("b"), a.get("c")], [Some("{\"n\":0.10}".into()), None, Some("null".into())]);
    let mut events = webhook.events();
    events.sort_by_key(|event| event["key"].to_string());
    assert_eq!(ops(&events), ["create a", "create b", "destroy b", "create c"]);
    assert_eq!(events[3]["meta"], json!({ "trace": 7 }));
    let figures =
        ["state", "pending", "lag_seconds", "delivered", "lost", "region"].map(|name| source(&a)[name].take());
    assert_eq!(json!(figures), json!(["connected", 0, 0.0, 5, 0, "r"]));
    assert_eq!(a.metric("queue_delivered_events_total{kind=\"source\",queue=\"s\"}"), Some(5.0));
}

#[test]
fn a_record_that_cannot_be_decoded_is_a_dead_letter_until_the_settings_fit_it() {
    let kafka = Mock::new(&["t"], 1);
    let long = format!(r#"{{"order":{{"id":"{}"}}}}"#, "x".repeat(2000));
    let records = [("", r#"{"order":{"id":1}}"#), ("x", r#"{"id":"two"}"#), ("y", "{oops"), ("z", &long), ("", "")];
    kafka.send("t", records.into_iter().chain([("", r#"{"order":{"id":"gone"}}"#), ("gone", "")]));
    let mut a = bridged(&kafka.source("t", "key = 'order.id'", ""));
    take_in(&a);
    a.kill();
    a.start();
    take_in(&a);
    assert_eq!(Vec::from_iter(a.dump().into_keys()), ["1"]);
    let (reasons, causes) = (letters(&a), ["no field \"order.id\"", "y: its value is refused", "1 KiB", "has no key"]);
    assert!(reasons.len() == 4 && reasons.iter().zip(causes).all(|(own, cause)| own.contains(cause)), "{reasons:?}");
    let letter = &a.command("dead-letters list s")[1];
    assert_eq!(json!([letter["event_id"], letter["record"]["value"]]), json!(["t/0/2", "e29vcHM="]));

    a.command("source set s --key id");
    assert!(a.run(&["dead-letters", "replay"]).unwrap_err().contains("3 were rejected again"));
    assert_eq!((a.get("two").is_some(), a.command("dead-letters drop")), (true, vec![json!({ "dropped": 3 })]));
}

#[test]
fn a_replayed_record_replaces_only_what_is_older_than_it() {
    let kafka = Mock::new(&["t"], 1);
    let veto = "writer = { rhai = 'fn before_write(write) { if write.value < 0 { throw \"no\"; } }' }\n";
    let mut a = bridged(&(veto.to_owned() + &kafka.source("t", "", "")));
    kafka.send("t", [("cleared", "-1")]);
    take_in(&a);
    a.put("filler", 1);
    a.command("region clear r --force");
    kafka.send("t", [("after", "1"), ("after", "-1"), ("before", "-1"), ("before", "1"), ("put", "-1")]);
    kafka.send("t", [("twice", "-1"), ("twice", "-2"), ("destroyed", "1"), ("destroyed", "-1"), ("absent", "-1")]);
    kafka.send("t", [("absent", "")]);
    assert!(a.run(&["source", "drain", "s"]).unwrap_err().contains("it has 7 dead letters"));
    a.put("put", 1);
    a.put("other", 1);
    ["destroyed", "other"].iter().for_each(|key| a.delete(key));
    wait_for("only the tombstone of the key with a letter is left", || a.region()["tombstones"] == 1);
    a.command("region set r writer=");
    a.stop();
    a.start();

    // The older letter of a key goes first, which must not supersede the newer one.
    let letters = a.command("dead-letters list");
    let older = letters.iter().find(|letter| letter["key"] == "twice").unwrap()["id"].as_str().unwrap();
    assert_eq!(a.command(&format!("dead-letters replay --id {older}"))[0]["replayed"], 1);
    assert_eq!(a.command("dead-letters replay"), [json!({ "replayed": 2, "superseded": 4, "rejected": 0 })]);
    assert_eq!(json!(a.dump()), json!({ "after": -1, "before": 1, "put": 1, "twice": -2 }));
}

#[test]
fn a_record_that_decodes_only_later_replaces_the_earlier_record_of_its_key() {
    let kafka = Mock::new(&["t"], 1);
    kafka.send("t", [("k", r#"{"id":"k"}"#), ("k", r#"{"name":"k"}"#)]);
    let a = bridged(&kafka.source("t", "key = 'id'", ""));
    take_in(&a);
    a.command("source set s --key name");
    assert_eq!(a.command("dead-letters replay")[0]["replayed"], 1);
    assert_eq!(a.get("k").unwrap(), r#"{"name":"k"}"#);
}

#[test]
fn each_format_is_read_as_it_is_written() {
    let formats = ["json", "event", "debezium", "bytes"];
    let kafka = Mock::new(&formats, 2);
    let a = bridged(&formats.map(|format| kafka.listener(format, "", &format!("format = '{format}'"))).concat());
    [("x", "\"AA==\""), ("x", "\"AP8=\""), ("%7B%22y%22:1%7D", "\"\""), ("z", "\"AA==\"")]
        .iter()
        .for_each(|(key, value)| a.put(key, value));
    a.delete("z");
    a.drain();
    let b = Member::new("b", "").started();
    for format in formats {
        b.command(&format!("source add s --region r --brokers {} --topic {format} --format {format}", kafka.0));
        take_in(&b);
        assert_eq!((b.dump(), letters(&b).len()), (a.dump(), 0), "{format}");
        b.command("source remove s");
        b.call("DELETE", "/v1/regions/r/entries", &[], "");
    }

    let wrapped = |payload: Value| json!({ "schema": {}, "payload": payload }).to_string();
    let change = json!({ "before": null, "after": { "id": 7 }, "op": "r" });
    kafka.send("debezium", [(wrapped(json!({ "id": 7 })), wrapped(change))]);
    b.command(&format!("source add s --region r --brokers {} --topic debezium --format debezium", kafka.0));
    take_in(&b);
    assert_eq!(b.dump()["7"], json!({ "id": 7 }));
}

#[test]
fn a_crash_neither_skips_nor_repeats_a_record() {
    let (kafka, webhook) = (Mock::new(&["t"], 4), Webhook::new());
    let mut a = bridged(&(kafka.source("t", "", "") + &webhook.table("l", "")));
    for round in 0..5 {
        kafka.send("t", numbered(round * 4000..(round + 1) * 4000));
        wait_for("some are taken in", || source(&a)["delivered"].as_u64().unwrap() > round * 4000);
        a.kill();
        a.start();
    }
    take_in(&a);
    a.drain();
    assert_written_once(&webhook, 20_000);
}

#[test]
fn a_failover_neither_skips_nor_repeats_a_record() {
    let (kafka, webhook, mut site) = (Mock::new(&["t"], 4), Webhook::new(), Site::of_three("shards = 3"));
    site.members.iter_mut().for_each(|member| member.config += &(kafka.source("t", "", "") + &webhook.table("l", "")));
    site.start();
    let catalog = site.shards().iter().position(|shard| shard["shard"] == "catalog").unwrap();
    kafka.send("t", numbered(0..3000));
    wait_for("some are taken in", || !webhook.events().is_empty());
    let driver = site.leader(catalog);
    site[driver].kill();
    kafka.send("t", numbered(3000..6000));
    wait_for("another drives it", || webhook.events().iter().any(|event| event["value"] == 5999));
    site.start();
    site.wait_until_whole();

    // This driver goes on reading, though it is deposed.
    let driver = site.leader(catalog);
    site.isolate(driver);
    kafka.send("t", numbered(6000..9000));
    wait_for("another drives it", || webhook.events().iter().any(|event| event["value"] == 8999));
    site.heal();
    site.wait_until_ready();
    take_in(&site[driver]);
    site[driver].drain();
    assert_written_once(&webhook, 9000);
}

#[test]
fn an_outage_shows_and_errors_and_the_markers_of_transactions_are_got_past() {
    let (kafka, webhook) = (Mock::new(&["t"], 2), Webhook::new());
    kafka.cluster.broker_down(1).unwrap();
    let mut a = bridged(&(kafka.source("t", "", "") + &webhook.table("l", "")));
    wait_for_problem(|| source(&a), &kafka.0);
    assert_eq!(json!([source(&a)["state"], source(&a)["pending"]]), json!(["disconnected", null]));
    assert_eq!(a.metric("queue_pending_events{kind=\"source\",queue=\"s\"}"), None);
    assert!(source(&a)["lag_seconds"].as_f64().unwrap() > 0.0);
    a.stop();
    a.start();
    kafka.cluster.broker_up(1).unwrap();
    let errors = [
        Error::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION,
        Error::RD_KAFKA_RESP_ERR__TRANSPORT,
        Error::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED,
    ];
    kafka.cluster.request_errors(Request::Fetch, &errors);
    let producer: BaseProducer = kafka.config().set("transactional.id", "test").create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    let commit = |round: u64| {
        producer.begin_transaction().unwrap();
        for (key, value) in numbered(round * 100..(round + 1) * 100) {
            producer.send(BaseRecord::to("t").key(&key).payload(&value)).unwrap();
        }
        producer.commit_transaction(PATIENCE).unwrap();
    };
    (0..2).for_each(commit);
    take_in(&a);
    assert_eq!(letters(&a), [""; 0]);
    // Behind an error that ends a consumer, this one could go to that consumer as it closes.
    kafka.cluster.request_errors(Request::Fetch, &[Error::RD_KAFKA_RESP_ERR_OFFSET_OUT_OF_RANGE]);
    commit(2);
    take_in(&a);
    a.drain();
    assert_written_once(&webhook, 300);
    wait_for("it is at rest", || json!([source(&a)["state"], source(&a)["pending"]]) == json!(["connected", 0]));
    let letters = letters(&a);
    assert!(matches!(&letters[..], [doubt] if doubt.contains("may have been cut")), "{letters:?}");
    assert!(a.metric(LAST_GAP).unwrap() > 0.0);
}

#[test]
fn it_can_start_at_the_end_and_reports_what_retention_has_removed_while_it_was_paused() {
    let kafka = Mock::new(&["t"], 1);
    kafka.send("t", [("early", "1")]);
    let mut a = bridged(&kafka.source("t", "start = 'latest'", ""));
    take_in(&a);
    assert_eq!(a.metric(LAST_GAP), Some(0.0));
    a.command("source pause s");
    a.kill();
    a.start();
    kafka.send("t", [("missed", "1")]);
    wait_for("it is counted", || source(&a)["pending"] == 1);
    assert!(a.run(&["source", "drain", "s"]).unwrap_err().contains("paused"));
    // The mock keeps 5 MB of each partition.
    kafka.send("t", (0..16).map(|n| (format!("k{n}"), format!("\"{}\"", "x".repeat(600_000)))));
    a.command("source resume s");
    take_in(&a);
    let kept = kafka.records("t").len();
    assert_eq!((a.dump().len(), source(&a)["lost"].take()), (kept, json!(17 - kept)));
    assert_eq!(
        letters(&a),
        [format!(": offsets 1 to {} of partition 0 of topic t were removed before they were read", 17 - kept)]
    );
    assert_eq!(a.metric("source_lost_offsets{kind=\"source\",queue=\"s\"}"), Some((17 - kept) as f64));
    assert!(a.log().contains("were removed before they were read"));
    let noticed = a.metric(LAST_GAP).unwrap();
    assert!((UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - noticed).abs() < 600.0);
    a.kill();
    a.start();
    wait_for("the time of the gap is kept", || a.metric(LAST_GAP) == Some(noticed));
}

#[test]
fn a_topic_that_is_missing_is_waited_for() {
    let kafka = Mock::new(&["t"], 1);
    kafka.send("t", [("k", "1")]);
    kafka.cluster.topic_error("t", Error::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART).unwrap();
    let a = bridged(&kafka.source("t", "", ""));
    wait_for_problem(|| source(&a), "no topic t");
    kafka.cluster.topic_error("t", Error::RD_KAFKA_RESP_ERR_NO_ERROR).unwrap();
    take_in(&a);
    assert_eq!((a.dump().len(), source(&a)["problem"].take()), (1, Value::Null));
}

#[test]
fn linked_sites_that_each_bridge_a_region_to_and_from_one_topic_do_not_loop() {
    let kafka = Mock::new(&["t"], 2);
    let tables = kafka.listener("t", "", "") + &kafka.source("t", "", "");
    let (mut a, mut b) = (Member::new("a", "shards = 2"), Member::new("b", "shards = 2"));
    a.send_to(&b, "");
    b.send_to(&a, "");
    [&mut a, &mut b].into_iter().for_each(|site| site.config += &tables);
    let (a, b) = (a.started(), b.started());
    (1..=3).for_each(|n| a.put("ours", n));
    kafka.send("t", [("theirs", "1")]);
    let settle = || {
        let held = agreed(&[&a, &b]);
        [&a, &b].into_iter().for_each(take_in);
        (json!(held), kafka.records("t").len())
    };
    // The first site's changes can be told by both sites, and the topic's own by neither.
    wait_for("all is told", || settle().0 == json!({ "ours": 3, "theirs": 1 }));
    let settled = (settle(), settle()).1;
    assert!((4..=7).contains(&settled.1), "{settled:?}");
    assert_eq!(settle(), settled);
}
