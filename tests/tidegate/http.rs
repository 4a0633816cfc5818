//! What holds for every route: `HEAD`, and compressed bodies.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;

use crate::harness::{Member, Stream, bulk};

const GZIP: &[(&str, &str)] = &[("content-encoding", "gzip")];

fn gzip(text: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_ref()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn head_leaves_a_subscription_with_its_consumer_and_begins_no_stream_or_backup() {
    let mut a = Member::new("a", "shards = 1").started();
    let queries = json!({ "queries": { "all": { "region": "r" } } });
    assert_eq!(a.call("PUT", "/v1/subscriptions/s", &[], queries.to_string()).status, 201);
    let mut consumer = Stream::new(a.request("GET", "/v1/subscriptions/s/events", &[], &[]).unwrap()).live();
    for path in [
        "subscriptions/s/events",
        "regions/r/events?initial=true",
        "regions/r/entries",
        "regions/r/conflicts",
        "status/events",
        "backup",
    ] {
        let answer = a.call("HEAD", &format!("/v1/{path}"), &[], "");
        assert_eq!((answer.status, answer.headers.get("content-length")), (200, None), "{path}");
    }
    assert_eq!(a.call("HEAD", "/v1/subscriptions/absent/events", &[], "").status, 404);
    a.put("k", 1);
    assert_eq!(consumer.next()["key"], "k");
    drop(consumer);
    a.stop();
    assert!(!a.log().contains("/v1/backup"), "{}", a.log());
}

#[test]
fn a_gzipped_body_is_taken_on_every_kind_of_route() {
    let a = Member::new("a", "shards = 1").started();
    assert_eq!(a.entry("PUT", "k", GZIP, gzip(r#"{"a":1}"#)).status, 201);
    assert_eq!(a.entry("PATCH", "k", &[("content-encoding", "X-GZIP")], gzip(r#"{"b":2}"#)).status, 200);
    assert_eq!(a.get("k").as_deref(), Some(r#"{"a":1,"b":2}"#));
    // `cat` of two gzip files is a gzip file.
    let joined = [gzip(bulk(0..2000, 1000)), gzip(bulk(2000..3000, 1000))].concat();
    assert_eq!(a.call("POST", "/v1/regions/r/entries", GZIP, joined).json(), json!({ "written": 3000 }));
    assert_eq!(a.call("POST", "/v1/regions/r/get", GZIP, gzip(r#"{"keys":["k2999"]}"#)).lines().len(), 1);
    assert_eq!(a.call("PUT", "/v1/regions/other", GZIP, gzip("")).status, 201);
    assert_eq!(a.call("POST", "/v1/configuration?dry-run=true", GZIP, gzip(&a.config)).status, 200);
}

#[test]
fn a_gzipped_body_is_refused_if_it_is_broken_or_unpacks_beyond_a_limit() {
    let a = Member::new("a", "shards = 1").started();
    let large = gzip(format!("\"{}\"", "x".repeat(9 << 20)));
    assert_eq!(a.entry("PUT", "k", GZIP, &large).status, 413);
    assert_eq!(a.call("POST", "/v1/regions/r/entries", GZIP, &large).status, 413);
    let whole = gzip("12345");
    a.entry("PUT", "k", GZIP, &whole[..whole.len() - 4]).assert_problem(400, "Content-Encoding");
    a.entry("PUT", "k", GZIP, "this is not compressed").assert_problem(400, "Content-Encoding");
    a.entry("PUT", "k", GZIP, [&whole[..], b"6"].concat()).assert_problem(400, "Content-Encoding");
    let refusal = a.entry("PUT", "k", &[("content-encoding", "br")], "1");
    refusal.assert_problem(415, "\"br\" cannot be read");
    assert_eq!((refusal.header("accept-encoding"), a.get("k")), ("gzip", None));
}
