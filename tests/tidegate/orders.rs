//! The orders that queues keep, across shards and members.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Member, Site, Webhook, bulk, fold, wait_for};

/// The values of the events that are not repeats.
fn first_values(events: &[Value]) -> Vec<u64> {
    let mut ids = BTreeSet::new();
    events
        .iter()
        .filter(|event| ids.insert(event["id"].to_string()))
        .map(|event| event["value"].as_u64().unwrap())
        .collect()
}

fn keep_total_order(mut site: Site) {
    let (hook, all, b) = (Webhook::new(), Webhook::new(), Member::new("b", "shards = 3").started());
    let keys = "mode = 'serial'\norder = 'total'";
    for member in &mut site.members {
        member.config += &(hook.table("l", keys) + &all.table("parallel", ""));
        member.send_to(&b, keys);
    }
    site.start();
    site[0].wait_until_repaired("b");
    let write = |site: &Site, numbers: std::ops::Range<u64>| {
        let members: Vec<_> = site.running().collect();
        numbers.for_each(|n| members[n as usize % members.len()].put(&format!("k{n}"), n));
    };
    let mut remote = b.watch("").live();
    write(&site, 0..60);
    assert_eq!(first_values(&remote.take(60)), Vec::from_iter(0..60));
    hook.answer(|_| Some("503 Down"));
    write(&site, 60..120);
    let steward = site.leader(site.shards().len() - 1);
    site[steward].kill();
    site.wait_until_led();
    write(&site, 120..180);
    hook.accept();
    site.start();
    write(&site, 180..240);
    site[0].drain();
    assert_eq!(first_values(&hook.events()), Vec::from_iter(0..240));
    assert_eq!(BTreeSet::from_iter(first_values(&all.events())), BTreeSet::from_iter(0..240));
}

#[test]
fn a_total_order_holds_across_members_and_sites_and_through_the_loss_of_a_member() {
    keep_total_order(Site::of_three(""));
}

#[test]
#[ignore = "needs libfaketime, whose path is given in LIBFAKETIME"]
fn a_total_order_holds_when_the_members_clocks_differ() {
    let mut site = Site::of_three("");
    for (member, offset) in site.members.iter_mut().zip(["+30s", "+0s", "-30s"]) {
        let library = std::env::var("LIBFAKETIME").unwrap();
        member.environment =
            vec![("LD_PRELOAD", library), ("FAKETIME", offset.into()), ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into())];
    }
    keep_total_order(site);
}

#[test]
fn lanes_keep_the_order_of_each_client_or_partition_and_one_that_is_stuck_holds_up_no_other() {
    for order in ["client", "partition"] {
        let (hook, mut a) = (Webhook::new(), Member::new("a", ""));
        a.config += &hook.table("l", &format!("mode = 'serial'\norder = '{order}'\ndispatchers = 4\nbatch-size = 3"));
        hook.answer(|call| {
            Some(if call.events.iter().any(|event| event["client"] == "0") { "503 Down" } else { "200 OK" })
        });
        a.start();
        std::thread::scope(|scope| {
            for writer in 0..8 {
                let (a, tag) = (&a, if order == "client" { String::new() } else { format!("%7B{writer}%7D") });
                scope.spawn(move || {
                    for n in 0..20 {
                        a.entry(
                            "PUT",
                            &format!("{tag}{writer}-{n}"),
                            &[("tidegate-client", &writer.to_string())],
                            n.to_string(),
                        );
                    }
                });
            }
        });
        wait_for("the other lanes deliver", || hook.events().len() >= 60);
        hook.accept();
        a.drain();
        for writer in 0..8 {
            let own: Vec<_> =
                hook.events().into_iter().filter(|event| event["client"] == writer.to_string().as_str()).collect();
            assert_eq!(first_values(&own), Vec::from_iter(0..20), "{order}");
        }
    }
}

#[test]
fn a_leader_that_is_cut_off_does_not_deliver_its_old_batch_after_its_successor_has_gone_on() {
    let (hook, mut site) = (Webhook::new(), Site::of_three("shards = 1"));
    site.members.iter_mut().for_each(|member| member.config += &hook.table("l", ""));
    site.start();
    site.wait_until_whole();
    hook.answer(|_| Some("503 Down\r\nretry-after: 4"));
    site[0].put("k", 1);
    hook.wait_for_calls(1);
    let cut_off = site.leader(0);
    let other = &site[(cut_off + 1) % 3];
    site.isolate(cut_off);
    hook.accept();
    wait_for("the others take a write", || other.entry("PUT", "k", &[], "2").status == 200);
    other.drain();
    let refused = hook.calls()[0].at;
    wait_for("the old leader would have tried again", || refused.elapsed() > Duration::from_secs(7));
    other.drain();
    assert_eq!(hook.events().last().unwrap()["value"], 2);
}

#[test]
fn a_cluster_tells_a_listener_of_a_clear_once_and_takes_its_changes_at_any_member() {
    let (hook, mut site) = (Webhook::new(), Site::of_three(""));
    site.start();
    site[0].load(bulk(0..50, 1));
    site[1].command(&format!("listener add l --webhook {} --start snapshot", hook.url));
    site[2].command("listener drain l");
    assert_eq!(site[2].call("DELETE", "/v1/regions/r/entries", &[], "").status, 204);
    site[0].load(bulk(40..70, 2));
    site[0].command("listener drain l");
    let mut events = hook.events();
    let mut ids = BTreeSet::new();
    events.retain(|event| ids.insert(event["id"].to_string()));
    assert_eq!((events.len(), &events[50]["op"], fold(&events)), (81, &json!("clear"), site[0].dump()));
    site[2].command("listener pause l");
    site[0].load(bulk(0..9, 3));
    let pending = || {
        site.running()
            .map(|member| member.metric("queue_pending_events{kind=\"listener\",queue=\"l\"}").unwrap())
            .sum::<f64>()
    };
    wait_for("the members' figures add up", || pending() == 9.0 && site[1].listener("l")["pending"] == 9);
}
