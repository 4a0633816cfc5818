//! Streams that resume by themselves.

use std::time::Duration;

use futures_util::TryStreamExt;
use serde_json::json;
use tidegate_client::{Delivery, Event, Interest, Lines, Op, Start};

use super::client_of;
use crate::harness::{Member, bulk};

async fn next(events: &mut Lines<Event>) -> Option<Event> {
    loop {
        match tokio::time::timeout(Duration::from_secs(60), events.try_next()).await.unwrap().unwrap() {
            Some(event) if event.op == Op::Heartbeat => {}
            event => return event,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_tells_of_a_crash_and_of_silence_and_misses_nothing_and_ends_with_its_region() {
    let (mut a, mut delivery) = (Member::new("a", "").started(), Delivery::default());
    delivery.max_silence = Duration::from_secs(2);
    let mut events = client_of(&a).watch("r", &Interest::default(), &delivery, Start::Now).await.unwrap();
    a.kill();
    a.start();
    a.put("k", 1);
    for op in [Op::Live, Op::Disconnected, Op::Reconnected, Op::Create, Op::Live] {
        assert_eq!(next(&mut events).await.unwrap().op, op);
    }
    a.door.silence("");
    a.put("k", 2);
    assert!(next(&mut events).await.unwrap().detail.unwrap().contains("elapsed"));
    a.door.heal();
    for op in [Op::Reconnected, Op::Update, Op::Live] {
        assert_eq!(next(&mut events).await.unwrap().op, op);
    }
    a.command("region destroy r --force");
    assert_eq!(
        [next(&mut events).await, next(&mut events).await].map(|event| event.map(|event| event.op)),
        [Some(Op::Clear), None]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscription_that_is_cut_at_any_byte_gives_each_line_once_with_nothing_acknowledged() {
    let a = Member::new("a", "").started();
    let queries = json!({ "queries": { "one": { "region": "r" }, "two": { "region": "r" } } });
    a.call("PUT", "/v1/subscriptions/s", &[], queries.to_string());
    a.load(bulk(0..300, 1500));
    a.door.throttle(Some(2 << 20));
    let (mut events, mut lines, mut losses) =
        (client_of(&a).consume("s", &Delivery::default()).await.unwrap(), Vec::new(), 0);
    while let Some(event) = next(&mut events).await.filter(|event| event.op != Op::Live) {
        losses += u32::from(event.op == Op::Disconnected);
        lines.extend(event.key.zip(event.query));
        if event.op == Op::Create && lines.len() % 37 == 0 {
            a.door.cut();
            a.door.heal();
        }
    }
    let count = lines.len();
    lines.sort();
    lines.dedup();
    assert_eq!(
        (count, lines.len(), losses > 0, &a.status()["subscriptions"]["s"]["pending"]),
        (600, 600, true, &json!(300))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_consumer_that_resumes_does_not_take_the_subscription_back_from_its_successor() {
    let a = Member::new("a", "").started();
    a.call("PUT", "/v1/subscriptions/s", &[], r#"{"region":"r"}"#);
    let (client, delivery) = (client_of(&a), Delivery::default());
    let mut first = client.consume("s", &delivery).await.unwrap();
    a.door.cut();
    while next(&mut first).await.unwrap().op != Op::Disconnected {}
    a.door.heal();
    let mut second = client.consume("s", &delivery).await.unwrap();
    assert!(first.try_next().await.unwrap_err().to_string().contains("taken the subscription over"));
    a.put("k", 1);
    for op in [Op::Live, Op::Create] {
        assert_eq!(next(&mut second).await.unwrap().op, op);
    }
}
