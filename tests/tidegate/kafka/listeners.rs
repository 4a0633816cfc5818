//! Out to Kafka.

use std::collections::{BTreeMap, BTreeSet};

use rdkafka::types::{RDKafkaApiKey as Request, RDKafkaRespErr as Error};
use serde_json::{Value, json};

use super::broker::{Mock, Record};
use super::{bridged, letters, wait_for_problem};
use crate::harness::{Member, Site, bulk, churn, wait_for};

/// Gives each of 20 keys the values of the range, in turn.
fn count_up(member: &Member, values: std::ops::Range<u64>) {
    member
        .load(values.flat_map(|n| (0..20).map(move |key| format!("{{\"key\":\"k{key}\",\"value\":{n}}}\n"))).collect());
}

#[track_caller]
fn assert_counted(records: &[Record], end: u64) {
    let mut values = BTreeMap::<_, Vec<_>>::new();
    records
        .iter()
        .for_each(|record| values.entry(record.key.clone()).or_default().push(record.json().as_u64().unwrap()));
    assert_eq!(values, (0..20).map(|key| (format!("k{key}"), (0..end).collect())).collect());
}

#[test]
fn each_format_carries_a_change_with_its_headers() {
    let formats = ["json", "event", "debezium", "bytes"];
    let kafka = Mock::new(&formats, 1);
    let a = bridged(&formats.map(|format| kafka.listener(format, "", &format!("format = '{format}'"))).concat());
    a.entry("PUT", "k%C3%A9%22", &[("tidegate-meta", r#"{"trace":7}"#)], r#""AP8=""#);
    a.put("k%C3%A9%22", r#"{ "b": 0.10, "a": 1e40 }"#);
    a.delete("k%C3%A9%22");
    a.drain();
    assert_eq!(kafka.texts("json"), ["ké\" \"AP8=\"", r#"ké" {"b":0.10,"a":1e40}"#, "ké\" -"]);
    assert_eq!(
        Vec::from_iter(kafka.records("bytes").into_iter().map(|record| record.value)),
        [Some(vec![0, 255]), None]
    );
    assert_eq!(letters(&a), ["ké\": in the format `bytes`, a value must be a string of base64"]);

    let [events, changes] = ["event", "debezium"].map(|topic| kafka.records(topic));
    let (event, headers) = (events[0].json(), &events[0].headers);
    assert_eq!(json!([event["op"], event["value"], event["meta"]]), json!(["create", "AP8=", { "trace": 7 }]));
    assert_eq!(
        ["id", "op", "site", "region", "meta"].map(|name| &headers[&format!("tidegate-{name}")][..]),
        [event["id"].as_str().unwrap(), "create", "a", "r", r#"{"trace":7}"#]
    );
    let change = changes[0].json();
    let fields = json!([change["before"], change["after"], change["op"], change["source"]["site"]]);
    assert_eq!((fields, change["source"]["ts_ms"].is_u64()), (json!([null, "AP8=", "c", "a"]), true));
    assert!(changes[1].text().contains(r#"{"before":"AP8=","after":{"b":0.10,"a":1e40},"#));
    assert!(changes[2].text().contains(r#""after":null,"#) && changes[2].text().contains(r#""op":"d""#));
}

#[test]
fn keys_go_to_the_partitions_of_a_java_client_and_a_clear_goes_to_all() {
    let kafka = Mock::new(&["t"], 7);
    let a = bridged(&kafka.listener("t", "", ""));
    // Hashes from Apache Kafka's tests of murmur2.
    let hashes = [
        ("21", -973_932_308),
        ("foobar", -790_332_482),
        ("a-little-bit-long-string", -985_981_536),
        ("abc", 479_470_107),
    ];
    hashes.iter().for_each(|(key, _)| a.put(key, 1));
    a.drain();
    let found = BTreeMap::from_iter(kafka.records("t").into_iter().map(|record| (record.key, record.partition)));
    assert_eq!(found, hashes.map(|(key, hash)| (key.to_owned(), (hash & i32::MAX) % 7)).into());

    assert!(a.call("DELETE", "/v1/regions/r/entries", &[], "").status < 300);
    let cleared = || kafka.records("t").into_iter().filter(|record| record.headers["tidegate-op"] == "clear");
    wait_for("the clear is told", || cleared().map(|record| record.partition).eq(0..7));
}

#[test]
fn a_property_takes_the_place_of_the_default_with_or_without_the_prefix_for_topics() {
    let kafka = Mock::new(&["t", "u"], 7);
    let tables = [("t", "partitioner"), ("u", "topic.partitioner")]
        .map(|(topic, name)| kafka.listener(topic, "", &format!("properties.{name} = 'consistent'")));
    let a = bridged(&tables.concat());
    a.put("abc", 1);
    a.drain();
    // The key's CRC-32. Its murmur2 is in another partition.
    assert_eq!(["t", "u"].map(|topic| kafka.records(topic)[0].partition), [0x3524_41c2 % 7; 2]);
}

#[test]
fn the_cursor_waits_for_the_brokers_and_retries_neither_reorder_nor_repeat() {
    let kafka = Mock::new(&["t"], 3);
    // The mock checks no sequence numbers, so no request may overtake another, and no answer may be lost.
    let mut a = bridged(&kafka.listener("t", "batch-size = 50", "properties.max.in.flight = 1"));
    let errors = [
        Error::RD_KAFKA_RESP_ERR_NOT_LEADER_FOR_PARTITION,
        Error::RD_KAFKA_RESP_ERR_NO_ERROR,
        Error::RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS,
        Error::RD_KAFKA_RESP_ERR_REQUEST_TIMED_OUT,
        Error::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED,
    ];
    kafka.cluster.request_errors(Request::Produce, &errors.repeat(2));
    count_up(&a, 0..20);
    a.drain();

    kafka.cluster.broker_down(1).unwrap();
    count_up(&a, 20..30);
    wait_for("the outage shows", || a.listener("t")["state"] == "disconnected");
    assert_eq!(a.listener("t")["pending"], 200);
    assert!(a.listener("t")["lag_seconds"].as_f64().unwrap() > 0.0);
    kafka.cluster.broker_up(1).unwrap();
    a.drain();
    assert_eq!(json!([a.listener("t")["state"], a.listener("t")["dead_letters"]]), json!(["connected", 0]));

    a.stop();
    kafka.cluster.broker_down(1).unwrap();
    a.start();
    count_up(&a, 30..40);
    wait_for_problem(|| a.listener("t"), &kafka.0);
    a.kill();
    kafka.cluster.broker_up(1).unwrap();
    a.start();
    a.drain();
    assert_counted(&kafka.records("t"), 40);
}

#[test]
fn a_record_that_is_refused_for_good_is_a_dead_letter_and_can_be_replayed() {
    for keys in ["", "exactly-once = true"] {
        let kafka = Mock::new(&["t"], 1);
        let a = bridged(&kafka.listener("t", "", &format!("{keys}\nproperties.message.max.bytes = 2000")));
        // The second is too large only with its headers.
        a.load(bulk(0..1, 1) + &bulk(1..2, 1990) + &bulk(2..3, 3000) + &bulk(3..4, 1));
        a.drain();
        let keys = || BTreeSet::from_iter(kafka.records("t").into_iter().map(|record| record.key));
        assert_eq!(keys(), ["k0", "k3"].map(String::from).into());
        kafka.cluster.request_errors(Request::Produce, &[Error::RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE]);
        a.put("k4", 4);
        a.drain();
        let mut reasons = letters(&a);
        reasons.sort();
        assert_eq!(reasons.len(), 3, "{reasons:?}");
        assert!(
            reasons[1].contains("message.max.bytes allows 2000") && reasons[2].contains("too large"),
            "{reasons:?}"
        );

        a.set("listeners/t", json!({ "kafka": { "properties": { "message.max.bytes": 9000 } } }));
        assert_eq!(a.command("dead-letters replay"), [json!({ "replayed": 3, "superseded": 0, "rejected": 0 })]);
        assert_eq!(keys().len(), 5);
    }
}

#[test]
fn an_expiry_is_a_tombstone_or_a_delete_in_each_format() {
    let formats = ["json", "bytes", "event", "debezium"];
    let kafka = Mock::new(&formats, 1);
    let listener = |format: &str| kafka.listener(format, "", &format!("format = '{format}'"));
    let a = bridged(&formats.map(listener).concat());
    a.put("k?ttl=50ms", "\"AA==\"");
    wait_for("it expires", || a.region()["entries"] == 0);
    a.drain();
    let [json, bytes, event, debezium] = formats.map(|topic| kafka.records(topic).pop().unwrap());
    assert_eq!([json.text(), bytes.text()], ["k -", "k -"]);
    assert_eq!([&event.json()["op"], &debezium.json()["op"], &debezium.json()["before"]], ["expire", "d", "AA=="]);
}

#[test]
fn an_expiry_deletes_nothing_from_the_topic_that_its_region_is_filled_from() {
    let kafka = Mock::new(&["t"], 1);
    kafka.send("t", [("k", "1")]);
    let bridge = kafka.listener("t", "", "") + &kafka.source("t", "", "");
    let a = bridged(&format!("ttl = '50ms'\n{bridge}"));
    wait_for("it expires", || a.metric("region_expired_total{region=\"r\"}") == Some(1.0));
    a.drain();
    assert_eq!(Vec::from_iter(kafka.records("t").iter().map(Record::text)), ["k 1"]);
}

#[test]
fn an_expiry_deletes_nothing_from_a_topic_while_a_store_keeps_the_row() {
    let kafka = Mock::new(&["t"], 1);
    let a = bridged(&format!("ttl = '50ms'\nstore.url = 'sqlite://rows.db'\n{}", kafka.listener("t", "", "")));
    a.put("k", 1);
    wait_for("it expires", || a.metric("region_expired_total{region=\"r\"}") == Some(1.0));
    a.drain();
    assert_eq!(Vec::from_iter(kafka.records("t").iter().map(Record::text)), ["k 1"]);
}

#[test]
fn a_value_longer_than_the_producers_queue_is_a_dead_letter() {
    let kafka = Mock::new(&["t"], 1);
    let a = bridged(&kafka.listener("t", "", "properties.queue.buffering.max.kbytes = 1"));
    a.load(bulk(0..1, 3000) + &bulk(1..2, 1));
    a.drain();
    assert!(kafka.records("t").len() == 1 && letters(&a)[0].contains("queue.buffering.max.kbytes allows 1024"));
}

#[test]
fn the_queue_keys_filter_project_conflate_and_order_its_records() {
    let kafka = Mock::new(&["some", "all"], 1);
    let some = kafka.listener("some", "where = 'n > 0'\nselect = ['n']\nconflate = true\npaused = true", "");
    let a = bridged(&(some + &kafka.listener("all", "mode = 'serial'\norder = 'total'", "exactly-once = true")));
    (0..30).for_each(|n| a.put(&format!("k{}", n % 2), json!({ "n": n * (n % 2), "private": n })));
    a.command("listener resume some");
    a.drain();
    assert_eq!(kafka.texts("some"), [r#"k1 {"n":1}"#, r#"k1 {"n":29}"#]);
    assert!(kafka.records("all").iter().map(|record| record.json()["private"].take()).eq((0..30).map(Value::from)));
}

#[test]
fn exactly_once_leaves_out_what_the_cursor_in_kafka_has_passed_and_goes_on_after_it_is_fenced() {
    let kafka = Mock::new(&["t", "plain"], 3);
    let tables = kafka.listener("t", "paused = true\nbatch-size = 70", "exactly-once = true");
    let mut a = bridged(&(tables + &kafka.listener("plain", "paused = true", "")));
    let deliver = |a: &Member| {
        ["t", "plain"].iter().for_each(|name| _ = a.command(&format!("listener resume {name}")));
        a.drain();
    };
    count_up(&a, 0..10);
    a.restart_after_copying(Some("data"), "before");
    deliver(&a);

    // The shards' marks are now as far behind as a crash could leave them.
    a.restart_after_copying(Some("before"), "data");
    count_up(&a, 10..15);
    deliver(&a);
    assert_counted(&kafka.records("t"), 15);
    assert_eq!(kafka.records("plain").len(), 500);

    kafka.cluster.request_errors(Request::AddPartitionsToTxn, &[Error::RD_KAFKA_RESP_ERR_PRODUCER_FENCED]);
    count_up(&a, 15..20);
    a.drain();
    assert_counted(&kafka.records("t"), 20);
    assert!(a.log().contains("listener t is refused"));
}

#[test]
fn a_cluster_delivers_exactly_once_through_the_loss_of_a_leader() {
    let (kafka, mut site) = (Mock::new(&["t"], 3), Site::of_three("shards = 2"));
    site.members.iter_mut().for_each(|member| member.config += &kafka.listener("t", "", "exactly-once = true"));
    site.start();
    wait_for("the leaders are spread", || site.leader(0) != site.leader(1));
    count_up(&site[0], 0..10);
    site[0].drain();
    // The mock fences no one and shows aborted records, so no transaction may be open when a leader changes.
    kafka.cluster.broker_down(1).unwrap();
    count_up(&site[0], 10..20);
    let lost = site.leader(1);
    site[lost].kill();
    kafka.cluster.broker_up(1).unwrap();
    let other = &site[(lost + 1) % 3];
    wait_for("all is delivered", || kafka.records("t").len() >= 400);
    other.drain();
    assert_counted(&kafka.records("t"), 20);
}

#[test]
fn a_leader_that_is_cut_off_gives_up_the_batch_that_its_producer_is_retrying() {
    let (kafka, mut site) = (Mock::new(&["t"], 1), Site::of_three("shards = 1"));
    site.members.iter_mut().for_each(|member| member.config += &kafka.listener("t", "", ""));
    site.start();
    site.wait_until_whole();
    site[0].put("k", 0);
    site[0].drain();
    kafka.cluster.broker_down(1).unwrap();
    site[0].put("k", 1);
    // By then it has no record left to propose, whose failure would also stop it.
    wait_for("the outage has lasted", || site[0].listener("t")["lag_seconds"].as_f64() > Some(3.0));
    wait_for("the leader has a producer", || site[site.leader(0)].has_thread("rdk:main"));
    let cut_off = site.leader(0);
    let other = &site[(cut_off + 1) % 3];
    site.isolate(cut_off);
    wait_for("it has closed its producer", || !site[cut_off].has_thread("rdk:main"));
    wait_for("the others take a write", || other.entry("PUT", "k", &[], "2").status == 200);
    kafka.cluster.broker_up(1).unwrap();
    other.drain();
    assert_eq!(kafka.compacted("t"), [("k".into(), json!(2))].into());
}

#[test]
fn one_that_falls_off_the_log_gets_what_has_changed_with_the_destroys() {
    let (kafka, mut a) = (Mock::new(&["t"], 2), Member::new("a", "shards = 1\nmax-backlog = '16MiB'"));
    a.config += &(kafka.listener("t", "regions = ['r']", "") + "[region.noise]\n");
    a.start();
    ["still", "changed", "gone"].iter().for_each(|key| a.put(key, 1));
    a.drain();
    a.command("listener pause t");
    a.put("changed", 2);
    a.delete("gone");
    a.put("new", 3);
    for round in 0..12 {
        assert_eq!(a.call("POST", "/v1/regions/noise/entries", &[], churn(0..40, 100_000, round)).status, 200);
    }
    wait_for("the log is cut", || a.log_bytes() < 32 << 20);
    a.kill();
    a.start();
    a.command("listener resume t");
    wait_for("the topic agrees", || kafka.compacted("t") == a.dump());
    a.drain();
    let mut told = Vec::from_iter(
        kafka.records("t").iter().map(|record| format!("{} {}", record.text(), record.headers["tidegate-op"])),
    );
    told.retain(|text| !text.ends_with("1 create"));
    told.sort();
    assert_eq!(told, ["changed 2 snapshot", "gone - destroy", "new 3 snapshot"]);
}
