//! Writing through.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::json;

use super::{CHECKED, listed, rows, site};
use crate::harness::{Database, Member, Site, agent, agreed, bulk, wait_for};

on_both!(
    the_database_has_a_write_first_and_its_refusal_leaves_the_region_as_it_was,
    patches_conditions_and_functions_go_by_rows_that_the_region_does_not_hold,
    a_transaction_is_one_in_the_database_too,
    a_write_that_waits_for_the_database_holds_up_no_other_key,
    each_site_stores_the_writes_of_others_unless_it_is_told_not_to,
);

fn the_database_has_a_write_first_and_its_refusal_leaves_the_region_as_it_was(database: &Database) {
    database.sql(CHECKED);
    let mut a = site(database, "", "");
    let created = a.entry("PUT", "it's", &[], r#"{"z":1.10,"a":12345678901234567890123}"#);
    assert_eq!(listed(database), [r#"it's|{"z":1.10,"a":12345678901234567890123}"#]);
    assert_eq!(a.entry("PUT", "it's", &[("if-match", created.header("etag"))], "2").status, 200);
    let refused = a.entry("PUT", "it's", &[], r#""bad""#);
    refused.assert_problem(422, "no_bad");
    assert_eq!((refused.json()["reason"].as_str(), a.get("it's").as_deref()), (Some("rejected"), Some("2")));
    a.delete("it's");
    assert!(listed(database).is_empty());

    a.load(bulk(0..3000, 1000));
    a.post(bulk(3000..3100, 1) + "{\"key\":\"x\",\"value\":\"bad\"}\n" + &bulk(3100..3200, 1))
        .assert_problem(422, "key \"x\"");
    a.kill();
    a.start();
    assert!(a.dump() == rows(database) && a.dump().len() >= 3100 && a.get("x").is_none());

    database.sql("ALTER TABLE r RENAME TO away");
    a.entry("PUT", "k0", &[], "1").assert_problem(503, "the store of region r is unavailable");
    a.entry("GET", "absent", &[], "").assert_problem(503, "unavailable");
    assert!(a.get("k0").unwrap().starts_with("\"0x"));
}

fn patches_conditions_and_functions_go_by_rows_that_the_region_does_not_hold(database: &Database) {
    database.sql(CHECKED);
    database.sql(
        r#"INSERT INTO r VALUES ('p', '{"a":1}'), ('c', '1'), ('d', '1'), ('{t}named', '10'), ('{t}other', '20')"#,
    );
    let a = site(database, "", "");
    assert_eq!(a.entry("PATCH", "p", &[], r#"{"b":2}"#).status, 200);
    assert_eq!(a.entry("PUT", "c", &[("if-none-match", "*")], "2").status, 412);
    a.delete("d");
    let add = r#"fn run(keys, args) { put(keys[0], get(keys[0]) + get("{t}other") + (get("{t}none") ?? 0)) }"#;
    a.call("PUT", "/v1/functions/add", &[], json!({ "rhai": add }).to_string());
    let run = || assert_eq!(a.send("functions/add/run", json!({ "region": "r", "keys": ["{t}named"] })).status, 200);
    std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(run)));
    assert_eq!(json!(rows(database)), json!({ "p": { "a": 1, "b": 2 }, "c": 1, "{t}named": 170, "{t}other": 20 }));
    assert_eq!(a.dump(), rows(database));
}

fn a_transaction_is_one_in_the_database_too(database: &Database) {
    database.sql(CHECKED);
    let a = site(database, "", &format!("[region.s]\n{}[region.plain]", database.store("")));
    let commit = |other: &str, value: &str| {
        let ops = [(other, "fine"), ("r", value)]
            .map(|(region, value)| json!({ "region": region, "key": "k", "value": value }));
        a.send("transactions", json!({ "ops": ops }))
    };
    commit("s", "bad").assert_problem(422, "no_bad");
    commit("plain", "good").assert_problem(409, "only with others that do");
    assert!(
        database.sql("SELECT * FROM s").is_empty() && a.call("GET", "/v1/regions/s/entries/k", &[], "").status == 404
    );
    let tags = commit("s", "good").json();
    assert_eq!(a.entry("GET", "k", &[], "").header("etag").trim_matches('"'), tags["etags"][1]);
    assert_eq!([listed(database), database.sql("SELECT * FROM s")].concat(), ["k|\"good\"", "k|\"fine\""]);
}

fn a_write_that_waits_for_the_database_holds_up_no_other_key(database: &Database) {
    let a = site(database, "timeout = '1m',", "[region.plain]");
    ["{t}slow", "{t}other"].iter().for_each(|key| a.put(key, 1));
    let held = database.hold("UPDATE r SET value = '0' WHERE key = '{t}slow'");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| a.put("{t}slow", 2));
        for round in 0..50 {
            assert!(a.call("PUT", "/v1/regions/plain/entries/{t}slow", &[], round.to_string()).status < 300);
            assert_eq!((a.get("{t}slow").as_deref(), a.get("{t}absent")), (Some("1"), None));
            // SQLite has one writer at a time.
            database.is_postgres.then(|| a.put("{t}other", round));
        }
        assert!(!slow.is_finished());
        drop(held);
    });
    assert_eq!((a.dump(), a.get("{t}slow").as_deref()), (rows(database), Some("2")));
}

fn each_site_stores_the_writes_of_others_unless_it_is_told_not_to(database: &Database) {
    let [mut a, mut b] = ["a", "b"].map(|name| Member::new(name, "shards = 2"));
    a.config += &database.store("");
    b.config += &database.store("table = 'own', remote-writes = false,");
    a.send_to(&b, "");
    b.send_to(&a, "");
    let (a, b) = (a.started(), b.started());
    a.put("from-a", 1);
    ["from-b", "overtaken", "gone"].iter().for_each(|key| b.put(key, 2));
    agreed(&[&a, &b]);
    a.command("listener pause store:r");
    b.put("overtaken", 3);
    b.delete("gone");
    wait_for("they arrive", || a.listener("store:r")["pending"] == 2);
    a.put("overtaken", 4);
    assert_eq!(a.get("gone"), None);
    a.command("listener resume store:r");
    assert_eq!(agreed(&[&a, &b]), rows(database));
    assert_eq!(listed(database), ["from-a|1", "from-b|2", "overtaken|4"]);
    assert_eq!(database.sql("SELECT * FROM own ORDER BY key"), ["from-b|2", "overtaken|3"]);
}

#[test]
#[ignore = "it needs PostgreSQL"]
fn no_acknowledged_write_is_lost_through_restarts_of_the_database_and_of_members() {
    let (database, mut site) = (Database::postgres(), Site::of_three("shards = 3"));
    for member in &mut site.members {
        member.config = member
            .config
            .replace("[region.r]\n", &format!("[region.r]\n{}", database.store("connect-timeout = '1s',")));
        member.config += &format!(
            "[region.behind]\neviction = {{ max-entries = 10, action = 'destroy' }}\n{}",
            database.store("write-delay = '200ms',")
        );
    }
    site.start();
    let (doors, is_over) =
        (Vec::from_iter(site.members.iter().map(|member| member.door.address)), AtomicBool::new(false));
    let progress: [AtomicUsize; 4] = Default::default();
    let write = |writer: usize| {
        let (agent, region) = (agent(), ["r", "behind"][writer % 2]);
        for count in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let mut doors = doors.iter().cycle().skip(count);
            let url = |door| format!("http://{door}/v1/regions/{region}/entries/{writer}-{}", count % 50);
            let mut put = || agent.put(url(doors.next().unwrap())).send(count.to_string());
            wait_for("a write is taken", || put().is_ok_and(|answer| answer.status().is_success()));
            progress[writer].store(count + 1, Ordering::Relaxed);
        }
    };
    let advance = |writers: &[usize]| {
        let goals =
            Vec::from_iter(writers.iter().map(|writer| (writer, progress[*writer].load(Ordering::Relaxed) + 60)));
        wait_for("the writers go on", || {
            goals.iter().all(|(writer, goal)| progress[**writer].load(Ordering::Relaxed) >= *goal)
        });
    };
    std::thread::scope(|scope| {
        (0..4).for_each(|writer| _ = scope.spawn(move || write(writer)));
        let _stop = Stop(&is_over);
        for victim in 0..3 {
            advance(&[0, 1, 2, 3]);
            database.crash();
            advance(&[1, 3]);
            database.start();
            advance(&[0, 2]);
            site[victim].kill();
            advance(&[0, 1, 2, 3]);
            site.start();
        }
    });
    site[0].command("store flush behind");
    for (writer, count) in progress.iter().map(|count| count.load(Ordering::Relaxed)).enumerate() {
        let region = ["r", "behind"][writer % 2];
        let stored =
            database.sql(&format!("SELECT value FROM {region} WHERE key LIKE '{writer}-%' ORDER BY value::text::int"));
        assert_eq!(stored, Vec::from_iter((count - 50..count).map(|last| last.to_string())));
        for last in count - 50..count {
            assert_eq!(
                site[last % 3]
                    .call("GET", &format!("/v1/regions/{region}/entries/{writer}-{}", last % 50), &[], "")
                    .body,
                last.to_string()
            );
        }
    }
}

/// Ends the writers, also if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
