//! The keys of bridges.

use std::fs;

use serde_json::json;

use super::broker::Mock;
use super::{bridged, source, wait_for_problem};
use crate::harness::{Member, outcome, tidegate};

#[test]
fn a_fault_in_a_bridges_table_is_named_with_its_line() {
    let a = Member::new("a", "");
    for (keys, cause) in [
        ("formt = 'json'", "`format`"),
        ("format = 'avro'", "needs a `schema`, a `registry` or both"),
        ("format = 'avro', schema = 'absent.avsc'", "absent.avsc"),
        ("format = 'avro', schema = '{\"type\":\"nothing\"}'", "nothing"),
        ("format = 'avro', registry = 'http://kim:sesame@127.0.0.1:1'", "`registry-username`"),
        ("subject = 's'", "`subject` needs a"),
        ("properties = { 'lingr.ms' = 1 }", "lingr.ms"),
        ("properties = { acks = 1 }", "can only be all"),
        ("properties = { 'plugin.library.paths' = 'x' }", "not supported"),
        ("properties = { 'test.mock.num.brokers' = 1 }", "not supported"),
        ("properties = { 'internal.termination.signal' = 9 }", "not supported"),
        ("properties = { 'security.protocol' = 'ssl', 'ssl.ca.location' = 'absent.pem' }", "absent.pem: No such file"),
    ] {
        for table in ["[listener.l]\n", "[source.s]\nregion = 'r'\n"] {
            let text = format!("{}{table}kafka = {{ brokers = '127.0.0.1:1', topic = 't', {keys} }}\n", a.config);
            fs::write(a.path("bad.toml"), &text).unwrap();
            let error = outcome(tidegate().arg("check").arg(a.path("bad.toml"))).unwrap_err();
            assert!(
                error.contains(cause) && error.contains(&format!("line {}", text.lines().count())),
                "{keys}: {error}"
            );
            assert!(!error.contains("sesame"), "{error}");
        }
    }
}

#[test]
fn a_property_that_only_a_transactional_producer_refuses_is_refused_with_exactly_once() {
    let a = Member::new("a", "");
    let check = |keys: &str| {
        let kafka = format!("brokers = '127.0.0.1:1', topic = 't', properties.delivery.timeout.ms = 120000{keys}");
        fs::write(a.path("k.toml"), format!("{}[listener.l]\nkafka = {{ {kafka} }}\n", a.config)).unwrap();
        outcome(tidegate().arg("check").arg(a.path("k.toml")))
    };
    check("").unwrap();
    assert!(check(", exactly-once = true").unwrap_err().contains("transaction.timeout.ms"));
}

#[test]
fn a_request_names_no_schema_file_and_no_absent_region() {
    let a = bridged("");
    fs::write(a.path("own.avsc"), "\"int\"").unwrap();
    let put = |region, schema| {
        let kafka = json!({ "brokers": "127.0.0.1:1", "topic": "t", "format": "avro", "schema": schema });
        a.call("PUT", "/v1/sources/s", &[], json!({ "region": region, "kafka": kafka, "paused": true }).to_string())
    };
    put("r", "own.avsc").assert_problem(400, "cannot name a file");
    put("absent", "\"int\"").assert_problem(400, "absent");
    a.call("POST", "/v1/sources/s/pause", &[], "").assert_problem(404, "source");
}

#[test]
fn secrets_stay_out_of_the_log_the_status_and_the_settings() {
    let kafka = Mock::new(&["t"], 1);
    let properties = "properties = { 'security.protocol' = 'sasl_plaintext', 'sasl.mechanism' = 'PLAIN', \
        'sasl.username' = 'kim', 'sasl.password' = 'sesame', debug = 'all' }";
    let a = bridged(&(kafka.listener("t", "", properties) + &kafka.source("t", "", properties)));
    a.put("k", 1);
    wait_for_problem(|| a.listener("t"), "SASL");
    wait_for_problem(|| source(&a), "SASL");
    a.command("source set s --property client.id=other");
    let shown = ["status", "listener show t", "source show s"].map(|line| json!(a.command(line)).to_string()).concat();
    assert!(shown.contains("sasl.password") && !(shown + &a.log()).contains("sesame"));
}
