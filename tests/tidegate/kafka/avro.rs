//! Avro in topics.

use std::fs;

use serde_json::json;

use super::broker::Mock;
use super::registry::Registry;
use super::{bridged, letters, source, take_in, wait_for_problem};
use crate::harness::{Member, wait_for};

pub(super) const FIRST: &str = r#"{"type":"record","name":"Order","fields":[{"name":"n","type":"int"}]}"#;
pub(super) const SECOND: &str = r#"{"type":"record","name":"Order","fields":[
    {"name":"quantity","aliases":["n"],"type":"long"},{"name":"unit","type":"string","default":"box"}]}"#;

#[test]
fn without_a_registry_a_value_is_a_bare_datum_and_one_that_does_not_fit_names_its_field() {
    let (kafka, mut a) = (Mock::new(&["t"], 1), Member::new("a", ""));
    fs::write(a.path("order.avsc"), format!("\u{feff}{FIRST}\r\n")).unwrap();
    a.config += &kafka.listener("t", "mode = 'serial'\norder = 'total'", "format = 'avro'\nschema = 'order.avsc'");
    a.start();
    [("k", r#"{"n":-2}"#), ("bad", r#"{"n":"many"}"#)].iter().for_each(|(key, value)| a.put(key, value));
    a.drain();
    assert_eq!(kafka.texts("t"), ["k \u{3}"]);
    assert!(matches!(&letters(&a)[..], [reason] if reason.starts_with("bad: it does not fit") && reason.contains("n")));

    kafka.send("t", [("foreign", "\u{4}"), ("long", "\u{4}\u{4}")]);
    let mut b = Member::new("b", "");
    b.config += &kafka.source("t", "", &format!("format = 'avro'\nschema = '{FIRST}'"));
    b.start();
    take_in(&b);
    assert_eq!((json!(b.dump()), letters(&b).len()), (json!({ "k": { "n": -2 }, "foreign": { "n": 2 } }), 1));
}

#[test]
fn a_listener_waits_for_the_registry_registers_its_schema_and_then_does_without_it() {
    let (kafka, registry) = (Mock::new(&["t", "u"], 1), Registry::new());
    registry.state().is_down = true;
    let a = bridged(
        &(kafka.listener("t", "", &(registry.keys() + &format!("schema = '{FIRST}'")))
            + &kafka.listener("u", "", &(registry.keys().replace("open", "shut") + "subject = 'shared'"))),
    );
    a.put("k", json!({ "n": 1 }));
    wait_for_problem(|| a.listener("t"), "the registry at");
    registry.state().is_down = false;
    wait_for_problem(|| a.listener("u"), " 401");
    a.set("listeners/u", json!({ "kafka": { "registry-password": "open sesame" } }));
    wait_for_problem(|| a.listener("u"), "subject shared: there is none");
    let shared = registry.add("shared", FIRST);
    a.drain();
    registry.state().is_down = true;
    a.put("k", json!({ "n": 2 }));
    a.drain();
    for (topic, frame) in [("t", registry.add("t-value", FIRST)), ("u", shared)] {
        let values = Vec::from_iter(kafka.records(topic).into_iter().flat_map(|record| record.value));
        assert_eq!(values, [2, 4].map(|datum| [&frame[..], &[datum]].concat()));
    }
    assert!(letters(&a).is_empty() && !(a.log() + &a.status().to_string()).contains("sesame"));
}

#[test]
fn a_source_resolves_each_writers_schema_to_its_own_and_waits_out_an_outage_of_the_registry() {
    let (kafka, registry) = (Mock::new(&["t"], 1), Registry::new());
    let framed = |subject, schema, datum: &[u8]| [&registry.add(subject, schema), datum].concat();
    kafka.send("t", (0..100).map(|n| (format!("k{n}"), framed("t-value", FIRST, &[2]))));
    let a = bridged(&kafka.source("t", "", &(registry.keys() + &format!("schema = '''{SECOND}'''"))));
    take_in(&a);
    assert_eq!((a.get("k9").unwrap(), registry.state().requests), (r#"{"quantity":1,"unit":"box"}"#.into(), 1));

    registry.state().is_down = true;
    let records = [
        (b"known".to_vec(), framed("t-value", FIRST, &[4])),
        (framed("t-key", "\"long\"", &[14]), framed("t-value", SECOND, b"\x06\x04kg")),
        (b"stranger".to_vec(), vec![0, 0, 0, 0, 9, 2]),
        (b"other".to_vec(), framed("other", "\"boolean\"", &[1])),
        (b"unframed".to_vec(), b"{}".to_vec()),
    ];
    kafka.send("t", records);
    wait_for_problem(|| source(&a), "the registry at");
    wait_for("the known one is written", || a.get("known").is_some());
    assert_eq!(letters(&a).len(), 0);
    registry.state().is_down = false;
    take_in(&a);
    assert_eq!(a.dump()["7"], json!({ "quantity": 3, "unit": "kg" }));
    let reasons = letters(&a);
    assert!(reasons.len() == 3 && reasons[0].contains("id 9") && reasons[2].contains("framing"), "{reasons:?}");
}
