//! Changes that can lose or leak data are judged alike, whether a command, `apply` or a member's start asks for them.

use serde_json::{Value, json};

use crate::harness::{Database, Member, Site, Webhook, agreed, bulk, wait_for};

const EVICTION: &str = "eviction = { max-entries = 10, action = 'destroy' }\n";

fn restart_with(member: &mut Member, config: String) {
    member.stop();
    member.config = config;
    member.start();
}

fn differences(member: &Member, place: usize) -> Value {
    member.status()["members"][place]["differences"].take()
}

fn refusal(member: &Member, line: &str) -> String {
    member.run(&line.split(' ').collect::<Vec<_>>()).unwrap_err()
}

fn status_with(member: &Member, secret: &str) -> u16 {
    member.call("GET", "/v1/regions", &[("authorization", &format!("Bearer {secret}"))], "").status
}

/// Site `a` sends to `b`. Both have two orders in `r`, one of them from Japan, and a product in `products`.
fn partners() -> (Member, Member) {
    let mut a = Member::new("a", "");
    let mut b = Member::new("b", "");
    a.config += "[region.products]\n";
    b.config += "[region.products]\n";
    a.send_to(&b, "");
    a.start();
    b.start();
    a.put("home", json!({ "country": "JP" }));
    a.put("abroad", json!({ "country": "KR" }));
    a.command("put products tea {}");
    agreed(&[&a, &b]);
    (a, b)
}

#[test]
fn a_member_whose_file_has_lost_its_tokens_does_not_open_the_site() {
    let mut site = Site::of_three("shards = 1");
    let open = site[0].config.clone();
    site.members.iter_mut().for_each(Member::require_token);
    site.start();
    restart_with(&mut site[0], open);
    site.wait_until_ready();
    assert!(site.running().all(|member| status_with(member, "none") == 401));
    assert!(site[0].log().contains("the site has token root, which the file lacks"));
    wait_for("the others report it", || {
        differences(&site[1], 0) == json!(["the site has token root, which the file lacks"])
    });
}

#[test]
fn a_start_keeps_a_listener_with_its_backlog_and_evicts_nothing_but_makes_the_harmless_changes() {
    let hook = Webhook::new();
    let mut a = Member::new("a", "");
    let plain = a.config.clone();
    a.config += &format!("[region.empty]\n{}", hook.table("l", "paused = true"));
    a.start();
    a.load(bulk(0..100, 1));
    restart_with(&mut a, format!("{plain}{EVICTION}[region.empty]\n{EVICTION}[region.new]\n"));
    let expected = json!(["region r has other settings at the site", "the site has listener l, which the file lacks"]);
    assert_eq!(differences(&a, 0), expected);
    assert!(a.log().contains("can expire or evict the 100 keys of region r"), "{}", a.log());
    assert_eq!(a.command("region show empty")[0]["settings"]["eviction"]["max-entries"], 10);
    a.command("put new k 1");

    a.kill();
    a.start();
    assert_eq!(differences(&a, 0), expected);
    a.command("listener resume l");
    a.drain();
    assert_eq!((a.dump().len(), hook.events().len()), (100, 101));
    a.run_with_config("apply tidegate.toml --force").unwrap();
    assert_eq!(differences(&a, 0), json!([]));
    wait_for("the region is evicted", || a.dump().len() == 10);
}

#[test]
fn a_start_with_a_token_that_has_been_rotated_away_does_not_bring_it_back() {
    let mut a = Member::new("a", "");
    a.config += "[token.root]\nsecret = 'v1'\nadmin = true\n";
    let first = a.config.clone();
    let with_secret = |secret| first.replace("'v1'", &format!("'{secret}'"));
    a.start();
    let rotate = |a: &mut Member, from, to| {
        a.token = Some(from);
        a.config = with_secret(to);
        a.run_with_config("apply tidegate.toml").unwrap();
    };
    // The site goes on to a third secret, and then back to the one with which the member has last started.
    for (steps, stale) in [(["v1", "v2", "v3"], "v2"), (["v3", "v4", "v2"], "v4")] {
        rotate(&mut a, steps[0], steps[1]);
        rotate(&mut a, steps[1], steps[2]);
        restart_with(&mut a, with_secret(stale));
        assert_eq!([stale, steps[2]].map(|secret| status_with(&a, secret)), [401, 200]);
    }
}

#[test]
fn a_start_rotates_and_revokes_tokens_that_nothing_else_has_changed() {
    let mut a = Member::new("a", "").started();
    let open = a.config.clone();
    restart_with(&mut a, format!("{open}[token.app]\nsecret = 'first'\n[token.old]\nsecret = 'old'\n"));
    assert_eq!(["none", "first", "old"].map(|secret| status_with(&a, secret)), [401, 200, 200]);
    restart_with(&mut a, open.clone());
    restart_with(&mut a, format!("{open}[token.app]\nsecret = 'second'\n"));
    assert_eq!(["first", "second", "old"].map(|secret| status_with(&a, secret)), [401, 200, 401]);
}

#[test]
fn a_new_member_with_an_old_file_does_not_bring_a_removed_sender_back() {
    let b = Member::new("b", "").started();
    let mut site = Site::of_three("shards = 1");
    site.send_to(&b);
    site.start();
    site[0].command("sender remove b");
    site[0].put("private", 1);
    site.add("").send_to(&b, "");
    site.start();
    assert_eq!(site[3].status()["senders"], json!({}));
    assert_eq!(differences(&site[3], 3), json!(["the site has no sender b"]));
    assert!(b.dump().is_empty());
}

#[test]
fn a_start_with_an_applied_file_does_not_bring_back_what_a_command_has_removed_since() {
    let b = Member::new("b", "").started();
    let mut a = Member::new("a", "").started();
    a.config += "[region.gone]\n";
    a.send_to(&b, "");
    a.run_with_config("apply tidegate.toml").unwrap();
    assert_eq!(a.status()["senders"].as_object().unwrap().len(), 1);
    a.command("sender remove b");
    a.command("region destroy gone");
    a.kill();
    a.start();
    assert_eq!(differences(&a, 0), json!(["the site has no region gone", "the site has no sender b"]));
}

#[test]
fn a_sender_to_a_retired_site_needs_force() {
    let (a, _b) = partners();
    a.command("site retire b");
    a.command("sender remove b");
    let planned = a.run_with_config("apply tidegate.toml --dry-run").unwrap();
    assert!(planned.contains("sends data to site b, which is retired"), "{planned}");
}

#[test]
fn a_filter_is_narrowed_or_lifted_only_by_force_and_a_dry_run_counts_the_entries() {
    let (mut a, b) = partners();
    let narrow = "sender set b --where country='JP'";
    let refused = refusal(&a, narrow);
    assert!(refused.contains("--force") && refused.contains("region products, 0 are added, 1 withdrawn"), "{refused}");
    let counts = |region, entries, added, withdrawn| json!({ "region": region, "entries": entries, "added": added, "withdrawn": withdrawn, "altered": 0, "complete": true });
    let planned = a.command(&format!("{narrow} --dry-run")).remove(0);
    assert_eq!(planned["changes"][0]["counts"], json!([counts("products", 1, 0, 1), counts("r", 2, 0, 1)]));
    assert!(a.command("sender show b")[0]["where"].is_null());
    a.command(&format!("{narrow} --force"));
    wait_for("the other order is withdrawn", || b.keys() == ["home"]);

    a.config += "[region.added]\n";
    let planned: Value = serde_json::from_str(&a.run_with_config("apply tidegate.toml --dry-run").unwrap()).unwrap();
    assert_eq!(planned["changes"][1]["counts"], json!([counts("products", 1, 1, 0), counts("r", 2, 1, 0)]));
    assert!(a.run_with_config("apply tidegate.toml").unwrap_err().contains("1 of 2 changes were held back"));
    let answer = a.call("PUT", "/v1/senders/b", &[], json!({ "addresses": [b.inbound.address] }).to_string());
    answer.assert_problem(409, "lifts its filter");
    assert_eq!(answer.json()["reason"], "dangerous");
    assert_eq!(a.command("sender show b")[0]["where"], "country='JP'");
    a.command("put added k 1");
}

#[test]
fn a_queue_gets_regions_that_it_was_kept_from_only_by_force() {
    let (a, _b) = partners();
    a.command("sender set b --regions products");
    assert!(refusal(&a, "sender set b --regions products,r").contains("would get the 2 keys of region r"));
    assert!(refusal(&a, "sender set b --unset regions").contains("would get every region"));
    a.command("region create passing");
    a.command("region set passing keep-entries=false");
    a.command("put passing k 1");
    assert!(refusal(&a, "sender set b --regions products,passing").contains("past changes of region passing"));
    a.command("region create new");
    assert_eq!(a.command("sender set b --regions products,new")[0]["regions"], json!(["new", "products"]));
}

#[test]
fn a_filter_that_names_its_region_leaves_the_others_whole() {
    let (a, b) = partners();
    let set = |condition: &str| a.run(&["sender", "set", "b", "--force", "--where", condition]);
    assert!(set("SELECT * FROM /orders WHERE country = 'JP'").unwrap_err().contains("there is no [region.orders]"));
    set("SELECT * FROM /r WHERE country = 'JP'").unwrap();
    a.put("later", json!({ "country": "KR" }));
    a.command("put products milk {}");
    a.drain();
    a.command("sender sync b");
    assert_eq!((b.keys(), b.command("dump products").len()), (vec!["home".into()], 2));
    a.command("delete products tea");
    wait_for("the tombstone is dropped at both sites", || {
        [&a, &b].iter().all(|site| {
            let region = site.command("region show products").remove(0);
            region["entries"] == 1 && region["tombstones"] == 0
        })
    });
}

#[test]
fn a_command_sets_eviction_on_a_region_with_entries_only_by_force() {
    let a = Member::new("a", "").started();
    a.command("region set r ttl=1h");
    a.load(bulk(0..100, 1));
    let evict = "region set r eviction.max-entries=10 eviction.action=destroy";
    assert!(refusal(&a, evict).contains("the 100 keys of region r"));
    assert_eq!(a.command(&format!("{evict} --dry-run"))[0]["changes"][0]["keys"], json!(["eviction"]));
    a.command("region set r ttl=2h");
    assert!(a.region()["settings"]["eviction"].is_null());
    a.command(&format!("{evict} --force"));
    wait_for("the region is evicted", || a.dump().len() == 10);
}

#[test]
fn a_store_is_not_taken_away_while_writes_wait_for_it_or_while_the_region_evicts() {
    let database = Database::sqlite();
    let mut a = Member::new("a", "");
    let plain = a.config.clone();
    a.config += &database.store("write-delay = '1h',");
    a.start();
    a.put("k", 1);
    for change in ["store=", "store.table=other", "store.write-delay= store.read-only=true"] {
        assert!(refusal(&a, &format!("region set r {change}")).contains("would not get its backlog"));
    }
    restart_with(&mut a, plain);
    a.command("store flush r");
    assert_eq!(database.sql("SELECT * FROM r"), ["k|1"]);
    a.command("region set r eviction.max-entries=10 eviction.action=destroy --force");
    for change in ["store=", "store.table=other"] {
        assert!(refusal(&a, &format!("region set r {change}")).contains("no longer be found in its store"));
    }
    a.command("region set r store= eviction=");
}

#[test]
fn a_store_is_attached_without_force_only_if_that_overwrites_no_row() {
    let database = Database::sqlite();
    database.sql("CREATE TABLE r (key TEXT PRIMARY KEY, value TEXT); INSERT INTO r VALUES ('k', '9'), ('other', '8')");
    let mut a = Member::new("a", "").started();
    let plain = a.config.clone();
    a.put("k", 1);
    a.command("region set r store.url=sqlite://mistyped.db --dry-run");
    assert!(!a.path("mistyped.db").exists());
    assert!(
        refusal(&a, &format!("region set r store.url={}", database.url())).contains("overwrite 1 row in the store")
    );
    restart_with(&mut a, format!("{plain}{}", database.store("")));
    assert_eq!(a.status()["stores"], json!({}));
    assert_eq!(database.sql("SELECT * FROM r ORDER BY key"), ["k|9", "other|8"]);

    restart_with(&mut a, plain.clone());
    database.sql("DELETE FROM r WHERE key = 'k'");
    restart_with(&mut a, format!("{plain}{}", database.store("")));
    a.command("store flush r");
    assert_eq!(database.sql("SELECT * FROM r ORDER BY key"), ["k|1", "other|8"]);
}

#[test]
fn a_new_region_waits_for_the_change_of_a_queue_that_is_to_keep_it_back() {
    let (mut a, _b) = partners();
    let guarded = format!("{}regions = ['r']\nwhere = 'n > 0'\n[region.secret]\n", a.config);
    restart_with(&mut a, guarded);
    assert!(a.run_with_config("apply tidegate.toml").unwrap_err().contains("2 of 2 changes were held back"));
    assert_eq!(a.status()["regions"], json!(["products", "r"]));
    a.run_with_config("apply tidegate.toml --force").unwrap();
    a.command("put secret k 1");
}

#[test]
fn a_second_sender_to_a_site_is_no_way_round_the_filter_of_the_first() {
    let (mut a, b) = partners();
    a.command("sender set b --regions r --where country='JP' --force");
    let renamed = a.config.replace("[sender.b]", "[sender.partner]\nsite = 'b'");
    restart_with(&mut a, renamed);
    assert!(a.sender("partner").is_null());
    let add = format!("sender add second --site b --addresses {} --regions", b.inbound.address);
    assert!(refusal(&a, &format!("{add} r")).contains("would get what sender b keeps back"));
    a.command(&format!("{add} products"));
}

#[test]
fn a_start_takes_no_store_and_no_writer_away() {
    let database = Database::sqlite();
    let mut a = Member::new("a", "");
    let plain = a.config.clone();
    a.config += &format!("{}writer.rhai = 'fn before_write(write) {{ write.value != 0 }}'\n", database.store(""));
    a.start();
    restart_with(&mut a, plain);
    a.put("k", 1);
    assert_eq!((database.sql("SELECT * FROM r"), a.entry("PUT", "k", &[], "0").status), (vec!["k|1".into()], 422));
    assert_eq!(differences(&a, 0), json!(["region r has other settings at the site"]));
}

#[test]
fn a_start_makes_the_harmless_part_of_a_change_once_the_dangerous_part_is_taken_out() {
    let (mut a, _b) = partners();
    let harmless = format!("{}batch-size = 7\n", a.config);
    restart_with(&mut a, format!("{harmless}where = 'n > 0'\n"));
    assert_eq!(a.command("sender show b")[0]["batch-size"], 1000);
    restart_with(&mut a, harmless);
    assert_eq!((&a.command("sender show b")[0]["batch-size"], differences(&a, 0)), (&json!(7), json!([])));
}

#[test]
fn a_site_that_was_opened_takes_the_tokens_of_a_member_that_starts_with_some() {
    let mut a = Member::new("a", "");
    let open = a.config.clone();
    a.require_token();
    a.start();
    let guarded = std::mem::replace(&mut a.config, open);
    a.run_with_config("apply tidegate.toml --force").unwrap();
    assert_eq!(status_with(&a, "none"), 200);
    restart_with(&mut a, guarded);
    assert_eq!(["none", "root-secret"].map(|secret| status_with(&a, secret)), [401, 200]);
}

#[test]
fn fewer_rotated_files_are_kept_only_by_force_however_the_path_is_spelled() {
    let a = Member::new("a", "").started();
    a.command("listener add l --file l.ndjson --rotate-size 1MiB");
    assert!(refusal(&a, "listener set l --file ./l.ndjson --keep-files 1").contains("deletes rotated files"));
}

#[test]
fn changes_that_are_made_at_once_at_several_members_are_all_kept() {
    let mut site = Site::of_three("shards = 1");
    site.start();
    std::thread::scope(|scope| {
        for number in 0..12 {
            let member = &site[number % 3];
            scope.spawn(move || assert_eq!(member.call("PUT", &format!("/v1/regions/r{number}"), &[], "").status, 201));
        }
    });
    wait_for("all are listed", || site[0].status()["regions"].as_array().unwrap().len() == 13);
}
