//! A site of several members: forming it, and serving through its faults.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::harness::{Member, Site, bulk, churn, fold, ops, wait_for};

fn after(line: &Value) -> String {
    format!("after={}", line["id"].as_str().unwrap())
}

#[test]
fn a_new_site_serves_only_once_whole_and_then_any_member_answers_anything() {
    let mut site = Site::new(4, "", |place| if place == 1 { "role = 'accessor'".into() } else { String::new() });
    site[2].start();
    site[0].start();
    wait_for("it says whom it waits for", || {
        site[0].call("GET", "/readyz", &[], "").body.contains(&site[3].front.address.to_string())
    });
    site[0].entry("PUT", "k", &[], "1").assert_problem(503, "waiting for its members");
    site.start();
    assert_eq!(site.voters(), [[0, 2, 3]; 4]);
    assert!(!site[1].path("data/shard-catalog").exists());

    let mut streams: Vec<_> = site.members.iter().map(|member| member.watch("").live()).collect();
    for n in 0..40 {
        site[n % 4].put("k", n);
        assert_eq!(site[(n + 1) % 4].get("k").unwrap(), n.to_string());
    }
    site[1].load(bulk(0..3_000, 100));
    for (member, stream) in site.members.iter().zip(&mut streams) {
        let (events, entries) = (stream.take(3_040), member.dump());
        assert!(entries.len() == 3_001 && fold(&events) == entries);
        assert_eq!(fold(&member.watch("initial=true").until("op", "live")), entries);
    }
}

#[test]
fn a_stream_outlives_a_failover_and_its_ids_resume_on_any_member() {
    let mut site = Site::of_three("shards = 1");
    site.start();
    let leader = site.leader(0);
    let (witness, other) = ((leader + 1) % 3, (leader + 2) % 3);
    let (mut doomed, mut lasting) = (site[leader].watch("").live(), site[witness].watch("").live());
    site[other].put("one", 1);
    site[other].put("two", 2);
    let first = doomed.next();
    site[leader].kill();
    wait_for("writes go on", || site[other].entry("PUT", "three", &[("if-none-match", "*")], "3").status < 500);
    assert_eq!(ops(&lasting.take(3)), ["create one", "create two", "create three"]);
    assert_eq!(ops(&site[other].watch(&after(&first)).take(3)), ["create two", "create three", "live"]);
    wait_for("status shows it", || {
        site.shards().iter().all(|shard| shard["state"] == "short-of-copies" && shard["missing_copies"] == 1)
    });
    assert!(
        site[other].call("GET", "/metrics", &[], "").body.contains("\ntidegate_cluster_shards_short_of_copies 2\n")
    );
}

#[test]
fn a_minority_acknowledges_nothing_and_reads_only_when_asked_for_its_own_copy() {
    let (mut site, b) = (Site::of_three("shards = 1"), Member::new("b", "").started());
    site.send_to(&b);
    site.start();
    site[0].put("k", 1);
    let leader = site.leader(0);
    let (cut_off, majority) = (&site[leader], &site[(leader + 1) % 3]);
    wait_for("its copy has it", || cut_off.entry("GET", "k?local=true", &[], "").body == "1");
    site.isolate(leader);
    cut_off.entry("PUT", "lost", &[], "1").assert_problem(503, "shard 0");
    wait_for("the majority goes on", || majority.entry("PUT", "k", &[], "2").status == 200);
    cut_off.entry("GET", "k", &[], "").assert_problem(503, "no leader");
    cut_off.call("GET", "/readyz", &[], "").assert_problem(503, "no leader");
    assert_eq!(cut_off.run(&["get", "r", "k", "--local"]).unwrap(), "1\n");
    assert_eq!(cut_off.sender("b")["pending"], Value::Null);
    site.heal();
    site.wait_until_ready();
    assert_eq!(cut_off.get("k").unwrap(), "2");
}

#[test]
fn a_backlog_outlives_its_member_and_reaches_a_remote_site_through_any_receiver() {
    let (mut site, mut b) = (Site::of_three(""), Member::new("b", ""));
    site.send_to(&b);
    let receivers: Vec<_> = site.members.iter().map(|member| member.inbound.address.to_string()).collect();
    b.config += &format!("[sender.a]\naddresses = {receivers:?}\n");
    site.start();
    site[0].load(bulk(0..2_000, 50));
    assert!(site.members.iter().all(|member| member.sender("b")["pending"] == 2_000));
    let pending = |member: &Member| {
        let metrics = member.call("GET", "/metrics", &[], "").body;
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("tidegate_queue_pending_events")?.split(' ').nth(1)?.parse::<u32>().ok())
    };
    wait_for("the members' metrics add up", || site.members.iter().map(pending).sum::<Option<u32>>() == Some(2_000));
    let leader = site.leader(0);
    site[leader].kill();
    b.start();
    b.load(bulk(2_000..3_000, 50));
    let survivor = site.running().next().unwrap();
    b.drain();
    survivor.drain();
    assert!(b.dump().len() == 3_000 && survivor.dump() == b.dump());
}

#[test]
fn a_lone_member_becomes_a_cluster_with_its_data_and_its_backlog() {
    let (mut site, mut b) = (Site::new(0, "", |_| String::new()), Member::new("b", ""));
    site.members.extend([(); 3].map(|()| Member::new("a", "")));
    site.send_to(&b);
    site[0].start();
    let position = after(&site[0].watch("").next());
    site[0].load(bulk(0..1_000, 50));
    site[0].stop();
    let lone_config = site[0].config.clone();
    (0..3).for_each(|place| site.enlist(place, ""));
    site.start();
    site.wait_until_whole();
    site[0].kill();
    wait_for("the others take over", || site[1].sender("b")["pending"] == 1_000);
    assert_eq!(site[2].watch(&position).until("op", "live").len(), 1_000);
    b.start();
    site[1].drain();
    assert_eq!((b.dump().len(), site[2].dump().len()), (1_000, 1_000));

    site[0].config = lone_config;
    assert!(site[0].try_start().unwrap_err().contains("needs its [cluster]"));
}

#[test]
fn a_clean_stop_hands_leadership_over_first() {
    let mut site = Site::new(2, "shards = 1", |_| "copies = 2".into());
    site.start();
    let leader = site.leader(0);
    site[leader].stop();
    // With the other copy gone no election could be won, so the term was won while this one was still there.
    assert!(site[leader].log().contains("handed leadership over"), "{}", site[leader].log());
}

#[test]
fn a_member_that_returns_with_an_empty_disk_is_a_new_voter_and_gets_the_retained_backlog() {
    let mut site = Site::new(3, "shards = 1\nmemory = '16MiB'\nmax-backlog = '16MiB'", |_| String::new());
    site.start();
    site[2].kill();
    (0..14).for_each(|round| {
        wait_for("a write", || site[0].post(churn(round * 100..round * 100 + 200, 8_000, round)).status == 200)
    });
    wait_for("the log is reclaimed", || {
        [0, 1].iter().all(|place| !site[*place].path("data/shard-0/00000000000000000000.log").exists())
    });
    let position = after(&site[0].watch("").next());
    site[0].load(bulk(5_000..5_300, 8_000));
    site[0].load(bulk(6_000..6_300, 8_000));
    std::fs::remove_dir_all(site[2].path("data")).unwrap();
    site.start();
    site.wait_until_whole();
    assert!(site[2].log().contains("receiving a copy"), "{}", site[2].log());

    let expected = site[0].dump();
    for leaver in [0, 1] {
        site[2].run(&["cluster", "remove", &format!("m{leaver}")]).unwrap();
        site[leaver].kill();
    }
    site[2].kill();
    site[2].start();
    site.wait_until_ready();
    assert_eq!(site[2].watch(&position).until("op", "live").len(), 600);
    assert!(site[2].dump() == expected);
}

#[test]
fn members_that_do_not_fit_the_site_are_turned_away_with_the_reason() {
    let mut site = Site::new(1, "", |_| "copies = 1".into());
    site.start();
    for (from, to, reason) in [
        ("[api]", "shards = 9\n[api]", "the site has shards = 4, not 9"),
        ("'m2'", "'m0'", "already has a member named m0"),
    ] {
        let member = site.add("");
        member.config = member.config.replace(from, to);
        member.start();
        assert!(member.failure().contains(reason));
    }
    let mut other = Member::new("a", "").started();
    other.stop();
    site.members.push(other);
    site.enlist(3, "");
    site[3].start();
    wait_for("it is told why", || site[3].status()["problems"].to_string().contains("two sites cannot be joined"));

    let mut stranger = TcpStream::connect(site[0].front.address).unwrap();
    stranger.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    let mut answer = Vec::new();
    let _ = stranger.read_to_end(&mut answer);
    assert!(b"TIDESITE\x02\0".starts_with(&answer));
    assert_eq!(site[0].status()["members"].as_array().unwrap().len(), 1);
}

#[test]
fn a_wiped_member_that_lists_only_itself_joins_the_site_that_calls_it() {
    let mut site = Site::new(1, "shards = 1", |_| String::new());
    site.start();
    site.add("");
    site.add("");
    site.start();
    site.wait_until_whole();
    site[0].put("k", 1);
    site[0].kill();
    std::fs::remove_dir_all(site[0].path("data")).unwrap();
    site.start();
    assert_eq!(site[0].get("k").unwrap(), "1");
}

#[test]
fn a_follower_in_a_minority_with_its_leader_does_not_pass_for_a_quiet_site() {
    let mut site = Site::new(4, "shards = 1", |_| "copies = 4".into());
    site.start();
    let leader = site.leader(0);
    let follower = &site[(leader + 1) % 4];
    let mut stream = follower.request("GET", "/v1/regions/r/events", &[], &[]).unwrap();
    [2, 3].iter().for_each(|step| site.isolate((leader + step) % 4));
    assert!(stream.body_mut().read_to_string().is_err_and(|broken| !matches!(broken, ureq::Error::Timeout(_))));
    follower.call("GET", "/readyz", &[], "").assert_problem(503, "shard 0 has no leader");
    site.heal();
}

#[test]
fn a_changed_file_changes_the_site_and_a_stale_one_is_reported() {
    let (mut site, b) = (Site::of_three("shards = 1"), Member::new("b", "").started());
    site.send_to(&b);
    site.start();
    site[0].stop();
    site[0].config += "batch-size = 5\n[region.added]\n";
    site.start();
    assert_eq!(site[2].call("PUT", "/v1/regions/added/entries/k", &[], "1").status, 201);
    site[1].stop();
    site.start();
    let stale = json!(["the site has region added, which the file lacks", "sender b has other settings at the site"]);
    wait_for("the stale files are reported", || {
        let members = site[2].status()["members"].take();
        [0, 1, 2].map(|place| &members[place]["differences"]) == [&json!([]), &stale, &stale]
    });
    wait_for("it is logged", || site[1].log().contains("sender b has other settings"));
}

#[test]
fn a_connected_majority_elects_a_leader_though_the_old_one_still_reaches_one_of_them() {
    let mut site = Site::new(5, "shards = 1", |_| "copies = 5".into());
    site.start();
    site.wait_until_whole();
    site[0].put("k", 1);
    let leader = site.leader(0);
    let [dead, far, other] = [1, 2, 3].map(|step| (leader + step) % 5);
    for (from, to) in [(leader, far), (far, leader), (leader, other), (other, leader)] {
        site[to].front.silence(&site[from].front.address.to_string());
    }
    site[dead].kill();
    wait_for("a write is taken", || site[far].entry("PUT", "k", &[], "2").status == 200);
}
