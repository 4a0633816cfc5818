//! The entry routes of one site.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::{Answer, Member, bulk};

fn site() -> Member {
    Member::new("a", "").started()
}

#[test]
fn a_value_comes_back_as_written_under_any_key() {
    let a = site();
    for key in ["a%2Fb%20%C3%BC%3F%25", "x/y", "%2E%2E", "%00%0A", &"k".repeat(1024)] {
        assert_eq!(
            a.entry("PUT", key, &[], "\u{feff}{ \"z\": 12345678901234567890123,\r\n \"a\": [0.10, \"東 京\"] }\n")
                .status,
            201
        );
        assert_eq!(a.get(key).unwrap(), r#"{"z":12345678901234567890123,"a":[0.10,"東 京"]}"#);
        assert_eq!(a.entry("PUT", key, &[], "null").status, 200);
        assert_eq!(a.get(key).unwrap(), "null");
    }
    assert!(["a/b ü?%", "x/y", "..", "\0\n"].iter().all(|key| a.dump().contains_key(*key)));
    a.delete("x%2Fy");
    a.delete("x/y");
    a.entry("GET", "x/y", &[], "").assert_problem(404, "has no key \"x/y\"");
}

#[test]
fn a_patch_merges_and_creates() {
    let a = site();
    assert_eq!(a.entry("PATCH", "k", &[], r#"{"z":1.50,"a":{"x":1},"gone":null}"#).status, 201);
    assert_eq!(a.entry("PATCH", "k", &[], r#"{"a":{"x":null,"y":2},"m":3}"#).status, 200);
    assert_eq!(a.get("k").unwrap(), r#"{"z":1.50,"a":{"y":2},"m":3}"#);
    a.entry("PATCH", "k", &[("content-type", "application/json-patch+json")], "[]").assert_problem(415, "Merge Patch");
}

#[test]
fn conditions_guard_every_kind_of_write() {
    let a = site();
    a.entry("PUT", "k", &[("if-match", "*")], "1").assert_problem(412, "If-Match");
    let created = a.entry("PUT", "k", &[("if-none-match", "*")], "1");
    let first = created.header("etag");
    assert_eq!(a.entry("PUT", "k", &[("if-none-match", "*")], "2").status, 412);
    assert_eq!(a.entry("GET", "k", &[], "").header("etag"), first);
    assert_eq!(a.entry("GET", "k", &[("if-none-match", &format!("W/{first}"))], "").status, 304);
    assert_eq!(a.entry("PUT", "k", &[("if-match", &format!("W/{first}"))], "2").status, 412);
    let second = a.entry("PUT", "k", &[("if-match", &format!("\"other\", {first}"))], "1");
    for method in ["GET", "PUT", "PATCH", "DELETE"] {
        assert_eq!(a.entry(method, "k", &[("if-match", first)], "3").status, 412, "{method}");
    }
    assert_eq!(a.entry("DELETE", "k", &[("if-match", second.header("etag"))], "").status, 204);
    assert_eq!(a.entry("PUT", "k", &[("if-none-match", "*")], "1").status, 201);
}

#[test]
fn concurrent_conditional_increments_lose_none() {
    let a = site();
    a.put("n", 0);
    let increment = || {
        let read = a.entry("GET", "n", &[], "");
        let next = (read.body.parse::<u32>().unwrap() + 1).to_string();
        a.entry("PUT", "n", &[("if-match", read.header("etag"))], next).status == 200
    };
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| (0..25).for_each(|_| while !increment() {}));
        }
    });
    assert_eq!(a.get("n").unwrap(), "150");
}

#[test]
fn bad_requests_are_refused_with_their_cause_and_change_nothing() {
    let a = site();
    let string = |length: usize| format!("\"{}\"", "x".repeat(length - 2));
    a.put("largest", string(8 << 20));
    let cases: [(Answer, u16, &str); 15] = [
        (a.call("POST", "/v1/regions/r/entries", &[("if-none-match", "*")], bulk(0..1, 1)), 400, "takes no If-Match"),
        (a.entry("PUT", "k", &[], "{broken"), 400, "malformed JSON at byte 2"),
        (a.entry("PUT", "k", &[], ""), 400, "ends too soon"),
        (a.entry("PUT", "k", &[], b"\"\xff\""), 400, "not UTF-8"),
        (a.entry("PUT", "k", &[], string((8 << 20) + 1)), 413, "8 MiB"),
        (a.entry("PUT", "k", &[], string(30 << 20)), 413, "8 MiB"),
        (a.entry("PUT", "k", &[], "[".repeat(100_000)), 413, "limit of 128"),
        (a.entry("PUT", &"k".repeat(1025), &[], "1"), 413, "1 KiB"),
        (a.entry("PUT", "%FF", &[], "1"), 400, "UTF-8"),
        (a.entry("PUT", "k?tll=5s", &[], "1"), 400, "unknown parameter `tll`"),
        (a.entry("PUT", "k", &[("tidegate-meta", "{")], "1"), 400, "Tidegate-Meta"),
        (a.entry("PUT", "k", &[("tidegate-meta", &string(1025))], "1"), 413, "1 KiB"),
        (a.call("PUT", "/v1/regions/missing/entries/k", &[], string(4 << 20)), 404, "no region \"missing\""),
        (a.call("GET", "/v2", &[], ""), 404, "no route"),
        (a.entry("POST", "k", &[], "1"), 405, "POST"),
    ];
    cases.iter().for_each(|(answer, status, cause)| answer.assert_problem(*status, cause));
    assert_eq!(a.dump().into_keys().collect::<Vec<_>>(), ["largest"]);
}

#[test]
fn a_body_that_declares_too_great_a_length_is_refused_before_it_is_sent() {
    let a = site();
    let mut socket = TcpStream::connect(a.url.trim_start_matches("http://")).unwrap();
    socket
        .write_all(b"PUT /v1/regions/r/entries/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9000000000\r\n\r\n")
        .unwrap();
    assert!(BufReader::new(socket).lines().next().unwrap().unwrap().contains(" 413 "));
}

#[test]
fn a_bulk_write_applies_in_order_however_its_file_was_saved() {
    let a = site();
    let lines = "\u{feff}{\"key\":\"é\",\"value\":1}\r\n\r\n{\"key\":\"b\",\"value\":2}\r\n\
                 {\"key\":\"é\",\"value\":3}\r\n{\"key\":\"b\",\"op\":\"destroy\"}";
    for body in [lines.as_bytes().to_vec(), lines.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        assert_eq!(a.post(body).json(), json!({ "written": 4 }));
        assert_eq!(a.dump(), [("é".to_owned(), json!(3))].into());
        a.delete("%C3%A9");
    }
    assert_eq!(a.post("").json(), json!({ "written": 0 }));
}

#[test]
fn a_bad_line_is_named_and_exactly_those_before_it_are_applied() {
    let a = site();
    let answer =
        a.post(format!("{}\n{{\"key\":\"bad\",\"value\":tru}}\n{}", bulk(0..5_000, 500), bulk(5_000..15_000, 500)));
    answer.assert_problem(400, "line 5002: malformed JSON");
    assert_eq!((answer.json()["written"].as_u64(), a.dump().len()), (Some(5_000), 5_000));
    let answer = a.post(bulk(0..1, 1) + &bulk(1..2, 9 << 20));
    answer.assert_problem(413, "line 2: ");
    assert_eq!(answer.json()["written"], 1);
}

#[test]
fn entries_beyond_memory_are_read_from_disk() {
    let a = Member::new("a", "memory = '16MiB'").started();
    a.load(bulk(0..12_000, 4_000));
    assert!(a.get("k0").unwrap().starts_with("\"0x"));
    let mut stream = a.watch("").live();
    a.put("k1", 1);
    assert!(stream.next()["old"].as_str().unwrap().starts_with("1x"));
    assert_eq!(a.dump().len(), 12_000);
}

#[test]
fn the_routes_for_operators_answer() {
    let a = site();
    assert_eq!(["/healthz", "/readyz"].map(|path| a.call("GET", path, &[], "").status), [200, 200]);
    assert_eq!(a.call("GET", "/openapi.json", &[], "").json()["openapi"], "3.1.0");
    let status = a.status();
    assert_eq!((&status["site"], &status["senders"], &status["listeners"]), (&json!("a"), &json!({}), &json!({})));
    assert_eq!(status["members"].as_array().unwrap().len(), 1);
}
