//! Copies that are behind: how they catch up, and what `status` says of them meanwhile.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Site, bulk, churn, damage, wait_for};

/// Of the member's copy of shard 0.
fn state(site: &Site, place: usize) -> Value {
    let copies = site.shards()[0]["copies"].take();
    copies.as_array().unwrap().iter().find(|copy| copy["member"] == format!("m{place}")).unwrap()["state"].clone()
}

/// A site of three, and the places of its leader, of a follower whose folder `old` is an earlier copy of its data, and of
/// a follower that is down.
fn site_with_an_old_copy_and_a_member_down() -> (Site, [usize; 3]) {
    let mut site = Site::of_three("shards = 1");
    site.start();
    site.wait_until_whole();
    let leader = site.leader(0);
    let (restored, away) = ((leader + 1) % 3, (leader + 2) % 3);
    site[restored].restart_after_copying(Some("data"), "old");
    site.wait_until_whole();
    site[away].kill();
    site.wait_until_led();
    (site, [leader, restored, away])
}

#[test]
fn a_member_that_was_down_past_the_retained_log_catches_up() {
    let mut site = Site::new(3, "shards = 1\nmax-backlog = '16MiB'", |_| String::new());
    site.start();
    site[2].kill();
    (0..14).for_each(|round| wait_for("a write", || site[0].post(churn(0..100, 10_000, round)).status == 200));
    wait_for("the log is reclaimed", || {
        [0, 1].iter().all(|place| !site[*place].path("data/shard-0/00000000000000000000.log").exists())
    });
    site[2].front.throttle(Some(200_000));
    site.start();
    wait_for("it shows as behind", || {
        let shard = &site.shards()[0];
        shard["missing_copies"] == 1 && shard["copies"].to_string().contains("behind")
    });
    site[2].front.throttle(None);
    site.wait_until_whole();
    site[0].put("last", 1);
    wait_for("its copy is current", || {
        site[2].log().contains("receiving a copy") && site[2].entry("GET", "last?local=true", &[], "").body == "1"
    });
    let expected = site[0].dump();
    site[0].kill();
    wait_for("it makes a majority", || site[2].entry("DELETE", "absent", &[], "").status == 204);
    assert!(site[2].dump() == expected);
}

#[test]
fn a_copy_behind_a_thin_link_gets_a_record_that_takes_longer_than_a_ping_may() {
    let mut site = Site::of_three("shards = 1");
    site.start();
    let (leader, value) = (site.leader(0), "x".repeat(2_000_000));
    let follower = &site[(leader + 1) % 3];
    follower.front.throttle(Some(500_000));
    site[leader].put("long", json!(value));
    wait_for("it arrives", || follower.entry("GET", "long?local=true", &[], "").body.len() > value.len());
}

#[test]
fn a_shard_is_not_ready_until_a_member_put_back_from_an_old_copy_has_all_that_it_had_acknowledged() {
    let (mut site, [leader, restored, away]) = site_with_an_old_copy_and_a_member_down();
    site[leader].put("long", json!("x".repeat(4_000_000)));

    site[restored].kill();
    [restored, away].into_iter().for_each(|place| site[place].front.throttle(Some(50_000)));
    site[restored].restart_after_copying(Some("old"), "data");
    site[away].start();
    wait_for("both show as behind", || state(&site, restored) == "behind" && state(&site, away) == "behind");
    [restored, away].into_iter().for_each(|place| site[place].front.throttle(None));
    site.wait_until_whole();
    site[leader].kill();
    site.wait_until_led();
    assert_eq!(site[away].get("long").unwrap().len(), 4_000_002);
}

#[test]
fn a_member_put_back_from_an_old_copy_elects_no_one_who_lacks_what_a_paused_leader_has_acknowledged() {
    let (mut site, [leader, restored, away]) = site_with_an_old_copy_and_a_member_down();
    site[leader].put("k", 1);

    site[leader].signal(Signal::STOP);
    site[restored].restart_after_copying(Some("old"), "data");
    site[away].start();
    // The refusal comes after time for several elections, and well before the others give up on a silent member.
    site[away].entry("PUT", "later", &[], "1").assert_problem(503, "");
    site[leader].signal(Signal::CONT);
    site.wait_until_ready();
    site.wait_until_whole();
    assert_eq!(site[away].get("k").as_deref(), Some("1"));
}

#[test]
fn copies_that_have_heard_of_writes_which_they_lack_wait_for_the_member_that_has_them() {
    let (mut site, [leader, restored, away]) = site_with_an_old_copy_and_a_member_down();
    site[leader].put("k", 1);

    // The leader answers the others, but cannot reach them to bring them up to date.
    site[restored].kill();
    [restored, away].into_iter().for_each(|place| site[place].front.silence(&site[leader].front.address.to_string()));
    site[restored].restart_after_copying(Some("old"), "data");
    site[away].start();
    let waits = format!("shard 0 waits for member m{leader}");
    wait_for("it is reported", || site[restored].log().contains(&waits));
    site[leader].kill();
    site[away].entry("GET", "k", &[], "").assert_problem(503, "");
    assert!(site[restored].has_problem(&waits));
    site.heal();
    site.start();
    site.wait_until_whole();
    assert_eq!(site[away].get("k").as_deref(), Some("1"));
}

#[test]
fn a_leader_whose_checkpoint_is_damaged_leaves_it_to_another_copy_to_give_the_shard() {
    let mut site = Site::of_three("shards = 1\nmemory = '16MiB'\nmax-backlog = '16MiB'");
    site.start();
    site.wait_until_whole();
    let wiped = (site.leader(0) + 1) % 3;
    site[wiped].kill();
    let sound = (wiped + 1) % 3;
    site.wait_until_led();
    site[sound].put("a", json!("precious"));
    // These push its page out of memory.
    (0..28).for_each(|round| site[sound].load(bulk(100 * round..100 * (round + 1), 10_000)));
    wait_for("the log is reclaimed", || {
        site.running().all(|member| !member.path("data/shard-0/00000000000000000000.log").exists())
    });
    let damaged = site.leader(0);
    let checkpoint = site[damaged].path("data/shard-0/checkpoint.redb");
    damage(&checkpoint, "precious");

    std::fs::remove_dir_all(site[wiped].path("data")).unwrap();
    site.start();
    wait_for("the new copy has the entry", || site[wiped].entry("GET", "a?local=true", &[], "").body == "\"precious\"");
    wait_for("status names the file", || {
        let shard = &site.shards()[0];
        shard["state"] == "short-of-copies"
            && shard["problem"].as_str().is_some_and(|text| text.contains(&format!("{} is", checkpoint.display())))
    });
    assert_eq!(state(&site, damaged), "damaged");
    assert_ne!(site.leader(0), damaged);
}
