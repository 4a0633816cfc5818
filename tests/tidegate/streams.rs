//! Event streams: their lines, where they start, and readers that fall behind.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::harness::{Member, Stream, bulk, churn, fold, ops, wait_for};

fn after(line: &Value) -> String {
    format!("after={}", line["id"].as_str().unwrap())
}

#[test]
fn an_event_tells_what_changed_where_when_and_by_whom() {
    let mut a = Member::new("a", "");
    a.config += "[region.other]\n";
    let a = a.started();
    a.put("before", 0);
    let mut stream = a.watch("").live();
    a.put("k", 1);
    a.call("PUT", "/v1/regions/other/entries/k", &[], "1");
    a.entry("PUT", "k", &[("tidegate-client", "till \"7\""), ("tidegate-meta", "{ \"trace\": 1.0 }")], "2");
    a.delete("absent");
    a.delete("k");
    let mut events = stream.take(3);
    for event in &mut events {
        let time = event.as_object_mut().unwrap().remove("time").unwrap();
        assert!(time.as_str().is_some_and(|time| time.len() == 24 && time.ends_with('Z')), "{time}");
        event.as_object_mut().unwrap().remove("id").unwrap();
    }
    let expected = json!([
        { "op": "create", "region": "r", "key": "k", "value": 1, "site": "a" },
        { "op": "update", "region": "r", "key": "k", "value": 2, "old": 1, "site": "a",
          "client": "till \"7\"", "meta": { "trace": 1.0 } },
        { "op": "destroy", "region": "r", "key": "k", "old": 2, "site": "a" },
    ]);
    assert_eq!(Value::from(events), expected);
}

#[test]
fn a_stream_resumes_just_after_any_event_even_across_a_crash() {
    let mut a = Member::new("a", "").started();
    let mut stream = a.watch("").live();
    (0..10).for_each(|n| a.put(&format!("one-{n}"), n));
    a.load(bulk(0..30, 1));
    let events = stream.take(40);
    assert_eq!(ops(&events[..10]), (0..10).map(|n| format!("create one-{n}")).collect::<Vec<_>>());
    a.kill();
    a.start();
    for (place, event) in events.iter().enumerate() {
        let (mut resumed, mut expected) = (ops(&a.watch(&after(event)).until("op", "live")), ops(&events[place + 1..]));
        // One bulk write reaches its shards in no set order.
        let ordered = 9_usize.saturating_sub(place);
        resumed[ordered..].sort();
        expected[ordered..].sort();
        assert_eq!(resumed, expected);
    }
}

#[test]
fn a_snapshot_joins_the_events_with_no_gap_and_no_overlap_under_load() {
    let (a, done) = (Member::new("a", "").started(), AtomicBool::new(false));
    a.load(bulk(0..200, 0));
    let mut streams = std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..2_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                a.load(bulk(round % 7 * 40..300, round % 50));
                a.delete(&format!("k{}", round % 300));
            }
        });
        let streams = [(); 6].map(|()| {
            let mut stream = a.watch("initial=true");
            (stream.until("op", "live"), stream)
        });
        done.store(true, Ordering::Relaxed);
        streams
    });
    let expected = a.dump();
    a.put("end", 0);
    for (lines, stream) in &mut streams {
        assert_eq!(lines[0]["op"], "snapshot");
        lines.extend(stream.until("key", "end"));
        assert_eq!(fold(lines), expected);
    }
}

#[test]
fn a_position_from_another_history_gives_a_reset_and_a_snapshot() {
    let mut a = Member::new("a", "shards = 1").started();
    let mut stream = a.watch("").live();
    a.put("first", 1);
    let position = after(&stream.next());
    a.stop();
    std::fs::remove_dir_all(a.path("data")).unwrap();
    a.start();
    a.put("second", 1);
    a.put("third", 1);
    let lines = a.watch(&position).take(4);
    assert_eq!(ops(&lines), ["reset", "snapshot second", "snapshot third", "live"]);
    assert_eq!(a.watch(&after(&lines[1])).next()["op"], "reset");
    assert_eq!(a.watch(&after(&lines[3])).next()["op"], "live");
    assert_eq!(Member::new("b", "").started().watch(&position).next()["op"], "reset");
    a.call("GET", "/v1/regions/r/events?after=nonsense", &[], "").assert_problem(400, "not an event id");
}

#[test]
fn server_sent_events_carry_ids_that_resume_and_heartbeats_when_idle() {
    let a = Member::new("a", "").started();
    let open = |last_id: &str| {
        let headers = [("accept", "text/event-stream"), ("last-event-id", last_id)];
        let response = a.request("GET", "/v1/regions/r/events?initial=true", &headers, &[]).unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Stream::new(response)
    };
    let next = |stream: &mut Stream| {
        let [id, data, blank] = [(); 3].map(|()| stream.text_line());
        let line: Value = serde_json::from_str(data.strip_prefix("data: ").unwrap()).unwrap();
        assert_eq!((id, blank), (format!("id: {}\n", line["id"].as_str().unwrap()), "\n".into()));
        line
    };
    let live = next(&mut open(""));
    a.put("line%0Abreak", 1);
    let mut resumed = open(live["id"].as_str().unwrap());
    assert_eq!(ops(&[(); 3].map(|()| next(&mut resumed))), ["create line\nbreak", "live", "heartbeat"]);
}

#[test]
fn a_reader_that_stops_holds_up_no_one_and_is_reset_when_the_log_has_moved_on() {
    let a = Member::new("a", "max-backlog = '16MiB'").started();
    let mut stalled = a.watch("").live();
    for round in 0..40 {
        a.load(churn(0..100, 10_000, round));
    }
    wait_for("old segments are reclaimed", || a.log_bytes() < 20 << 20);
    let (expected, mut other) = (a.dump(), a.watch("").live());
    a.put("seen", 0);
    assert_eq!(other.next()["key"], "seen");

    let mut lines = stalled.until("op", "live");
    assert_eq!(lines.iter().filter(|line| line["op"] == "reset").count(), 1);
    lines.retain(|line| line["key"] != "seen");
    assert_eq!(fold(&lines), expected);
}
