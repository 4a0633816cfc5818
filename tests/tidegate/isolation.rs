//! A restored site reaches nothing outside itself until it is told to connect.

use std::fs;

use serde_json::json;

use crate::harness::{Database, Member, Site, Webhook, agreed, wait_for};

const RESTORE: &str = "restore backup --config tidegate.toml";

#[test]
fn a_restored_site_leaves_sites_webhooks_and_stores_alone_through_restarts_until_it_is_connected() {
    let hook = Webhook::new();
    let database = Database::sqlite();
    let mut a = Member::new("a", "shards = 1");
    let mut b = Member::new("b", "shards = 1");
    a.config += &format!("[region.through]\n{}", database.store(""));
    a.config += &format!("[region.behind]\n{}", database.store("write-delay = '1ms',"));
    a.config += &hook.table("l", "regions = ['r']");
    a.send_to(&b, "regions = ['r']");
    b.send_to(&a, "");
    a.start();
    b.start();
    a.command("put through k 1");
    a.command("put behind k 1");
    a.command("store flush behind");
    a.command("backup backup");
    a.kill();
    fs::remove_dir_all(a.path("data")).unwrap();
    a.run_with_config(RESTORE).unwrap();
    a.start();
    a.put("drill", 1);
    a.command("put behind k 2");
    b.put("production", 2);
    a.kill();
    a.start();

    wait_for("the other site is refused", || {
        b.sender("a")["problem"].as_str().is_some_and(|text| text.contains("isolated"))
    });
    for line in [
        "put through k 2",
        "get through absent",
        "region clear through --force --rows",
        "store flush behind",
        "store load behind",
        "sender drain b",
        "sender sync b",
        "dead-letters replay l",
    ] {
        let refusal = a.run(&line.split(' ').collect::<Vec<_>>()).unwrap_err();
        assert!(refusal.contains("tidegate site connect"), "{line}: {refusal}");
    }
    assert!(a.run(&["site", "reinstate", "a"]).unwrap_err().contains("not retired"));
    assert_eq!((&a.status()["isolated"], a.metric("site_isolated")), (&json!(true), Some(1.0)));
    assert!(a.has_problem("tidegate site connect") && a.sender("b")["state"] == "paused");
    assert_eq!((a.keys(), b.keys(), hook.calls().len()), (vec!["drill".into()], vec!["production".into()], 0));
    assert_eq!(database.sql("SELECT * FROM through; SELECT * FROM behind"), ["k|1", "k|1"]);

    a.command("site connect");
    assert_eq!(agreed(&[&a, &b]).len(), 2);
    assert_eq!((hook.events().len(), database.sql("SELECT * FROM behind")), (2, vec!["k|2".into()]));
    assert_eq!((&a.status()["isolated"], &a.status()["problems"]), (&json!(false), &json!([])));
    assert_eq!(b.command("site list")[0]["sites"][0]["retired_by"], json!([]));
}

#[test]
fn the_members_that_join_a_restored_site_are_isolated_with_it() {
    let hook = Webhook::new();
    let mut site = Site::of_three("shards = 3");
    site.members.iter_mut().for_each(|member| member.config += &hook.table("l", ""));
    site.start();
    site[0].command("backup backup");
    for member in &mut site.members {
        member.kill();
        fs::remove_dir_all(member.path("data")).unwrap();
    }
    site[0].run_with_config(RESTORE).unwrap();
    site.start();
    site.wait_until_whole();
    site[0].kill();
    site.wait_until_led();
    (0..20).for_each(|number| site[1].put(&format!("k{number}"), number));
    assert!(site[2].run(&["listener", "drain", "l"]).unwrap_err().contains("isolated"));
    assert!(hook.calls().is_empty());
    site[2].command("site connect");
    wait_for("the events arrive", || hook.events().len() >= 20);
}
