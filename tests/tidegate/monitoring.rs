//! Metrics, logs and the stream of changes of state.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{Member, Running, Site, Stream, Webhook, bulk, linked_pair, tidegate, wait_for};

fn page(member: &Member) -> String {
    member.call("GET", "/metrics", &[], "").body
}

fn total(site: &Site, series: &str) -> f64 {
    site.running().filter_map(|member| member.metric(series)).sum()
}

#[test]
fn the_manual_lists_exactly_the_metrics_and_no_label_holds_a_key() {
    let ([mut a, mut b], authority) = (["a", "b"].map(|site| Member::new(site, "")), tempfile::tempdir().unwrap());
    a.send_to(&b, "");
    [&mut a, &mut b].into_iter().for_each(|site| site.certify(authority.path()));
    let [a, _b] = [a, b].map(Member::started);
    a.command("region create stored");
    a.command("region set stored store.url=sqlite://stored.db");
    a.command("subscription create s r");
    a.command(&format!("source add idle --region r --topic t --brokers {}", a.front.address));
    a.put("private-key", 1);
    a.call("GET", "/private-path", &[], "");
    wait_for("the link has been measured", || a.metric("link_round_trip_seconds{sender=\"b\"}").is_some());
    let page = page(&a);
    let served: BTreeSet<_> =
        page.lines().filter_map(|line| line.strip_prefix("# TYPE tidegate_")?.split(' ').next()).collect();
    let (_, manual) = include_str!("../../docs/monitoring.md").split_once("## Metrics").unwrap();
    let rows =
        manual.split_once("\n## ").unwrap().0.lines().filter_map(|line| line.strip_prefix("| `")?.split('|').next());
    assert_eq!(rows.flat_map(|names| names.split('`').step_by(2)).collect::<BTreeSet<_>>(), served);
    assert!(!page.contains("private") && page.lines().all(|line| line.contains("tidegate_")));
}

#[test]
fn a_link_counts_its_bytes_its_latency_and_its_backlog() {
    let (a, b) = linked_pair("max-backlog = '64MiB'");
    let link = |name: &str| a.metric(&format!("{name}{{sender=\"b\"}}")).unwrap();
    let queue = |name: &str| a.metric(&format!("{name}{{kind=\"sender\",queue=\"b\"}}")).unwrap();
    a.command("sender pause b");
    a.load(bulk(0..1000, 6700));
    assert!((0.09..0.12).contains(&queue("queue_backlog_ratio")));
    assert_eq!(a.metric("queue_state{kind=\"sender\",queue=\"b\",state=\"paused\"}"), Some(1.0));
    a.command("sender resume b");
    wait_for("all is counted", || queue("queue_delivered_events_total") == 1000.0);
    assert!(queue("queue_backlog_ratio") < 0.02 && link("link_latency_seconds_sum") > 0.0);
    assert!(
        link("link_payload_bytes_total") > 6.7e6 && link("link_sent_bytes_total") < link("link_payload_bytes_total")
    );
    let (sent, carried) =
        (link("link_sent_bytes_total") + link("link_received_bytes_total"), b.inbound.carried() as f64);
    assert!((0.9..1.1).contains(&(sent / carried)), "{sent} and {carried}");
    let changes = |member: &Member| {
        ["local", "remote"]
            .map(|origin| member.metric(&format!("region_changes_total{{origin=\"{origin}\",region=\"r\"}}")).unwrap())
    };
    assert_eq!([changes(&a), changes(&b)], [[1000.0, 0.0], [0.0, 1000.0]]);
}

#[test]
fn sums_over_members_stay_right_and_no_counter_falls_when_leaders_move() {
    let (hook, mut site) = (Webhook::new(), Site::of_three(""));
    site.start();
    hook.answer(|call| Some(if call.body.contains("\"k7\"") { "422 No" } else { "200 OK" }));
    site.members[0].command(&format!("listener add l --webhook {}", hook.url));
    let (delivered, changes) = (
        "queue_delivered_events_total{kind=\"listener\",queue=\"l\"}",
        "region_changes_total{origin=\"local\",region=\"r\"}",
    );
    site.members[0].load(bulk(0..100, 10));
    wait_for("all but the dead letter are counted", || total(&site, delivered) == 99.0);
    site.members[0].command("listener pause l");
    site.members[0].load(bulk(100..150, 10));
    let leader = site.leader(0);
    site.isolate(leader);
    wait_for("another member leads", || {
        site.members[(leader + 1) % 3].metric("cluster_shards_led").unwrap()
            + site.members[(leader + 2) % 3].metric("cluster_shards_led").unwrap()
            == 5.0
    });
    let gauges = [
        "queue_pending_events{kind=\"listener\",queue=\"l\"}",
        "region_entries{region=\"r\"}",
        "queue_dead_letters{kind=\"listener\",queue=\"l\"}",
    ];
    wait_for("the old leader counts no more", || gauges.map(|series| total(&site, series)) == [50.0, 150.0, 1.0]);
    assert_eq!([total(&site, delivered), total(&site, changes)], [99.0, 150.0]);
    site.heal();
    site.wait_until_ready();
    site.members[0].command("listener resume l");
    wait_for("the rest is counted once", || total(&site, delivered) == 149.0);
}

#[test]
fn any_member_tells_of_members_queues_and_subscribers_that_come_and_go() {
    let mut site = Site::of_three("");
    site.start();
    let mut changes = Stream::new(site.members[0].request("GET", "/v1/status/events", &[], &[]).unwrap());
    let mut next = |kind: &str, state: &str| {
        std::iter::repeat_with(|| changes.next())
            .find(|change| change["kind"] == kind && change["state"] == state)
            .unwrap()
    };
    site.members[1].command("subscription create s r");
    drop(site.members[1].request("GET", "/v1/subscriptions/s/events", &[], &[]).unwrap());
    assert_eq!(next("subscription", "connected")["member"], site.members[1].status()["member"]);
    assert_eq!(next("subscription", "disconnected")["cause"], "its reader has gone");
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    site.members[1].command(&format!("sender add far --addresses {closed}"));
    assert!(next("sender", "disconnected")["cause"].as_str().unwrap().contains(&closed.to_string()));
    let name = site.members[2].status()["member"].take();
    site.members[2].kill();
    assert_eq!(next("member", "down")["name"], name);
    site.members[2].start();
    assert_eq!(next("member", "up")["name"], name);
}

#[test]
fn logs_are_json_on_request_with_a_line_for_each_change_of_state_and_none_for_an_event() {
    let (mut a, b) = (Member::new("a", ""), Member::new("b", "").started());
    a.send_to(&b, "");
    a.environment.push(("TIDEGATE_LOG_FORMAT", "json".into()));
    a.start();
    (0..50).for_each(|n| a.put("k", n));
    a.drain();
    b.inbound.cut();
    wait_for("the loss is logged", || a.log().contains("sender b is disconnected"));
    let lines: Vec<Value> = a.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let of_link: Vec<_> = lines
        .iter()
        .filter(|line| line["message"].to_string().contains("sender b"))
        .map(|line| json!([line["level"], line["problem"].is_string()]))
        .collect();
    assert_eq!((json!(of_link), lines.len() < 10), (json!([["INFO", false], ["WARN", true]]), true), "{lines:?}");
}

#[test]
fn status_can_be_watched() {
    let (a, _b) = linked_pair("");
    let (_watch, lines) = Running::spawn(tidegate().args(["status", "--watch", "--url", &a.url]));
    let mut states = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap()["senders"]["b"]["state"].take());
    assert!(states.any(|state| state == "connected"));
    a.command("sender pause b");
    assert!(states.any(|state| state == "paused"));
}
