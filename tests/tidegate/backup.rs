//! Backups, damage, and the loss of a disk, a majority or a site.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::harness::{Member, Site, Webhook, agreed, bulk, linked_pair, wait_for};

const RESTORE: &str = "restore backup --config tidegate.toml --connect";

fn wipe(member: &mut Member) {
    member.kill();
    fs::remove_dir_all(member.path("data")).unwrap();
}

#[test]
fn a_backup_of_a_busy_cluster_shows_one_moment_and_founds_it_again() {
    let mut site = Site::of_three("shards = 4");
    site.start();
    site[0].load(bulk(0..5000, 100));
    let (written, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let least = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                site[1].put(&format!("step-{}", written.load(Ordering::Relaxed)), 1);
                written.fetch_add(1, Ordering::Relaxed);
            }
        });
        wait_for("the writer is busy", || written.load(Ordering::Relaxed) > 50);
        let (least, taken) = (written.load(Ordering::Relaxed), site[0].run(&["backup", "backup"]));
        is_done.store(true, Ordering::Relaxed);
        taken.map(|_| least)
    });
    site.members.iter_mut().for_each(wipe);
    site[0].run_with_config(RESTORE).unwrap();
    site.start();
    let entries = site[2].dump();
    let steps = entries.len() - 5000;
    assert!(steps >= least.unwrap() && (0..steps).all(|step| entries.contains_key(&format!("step-{step}"))));
    wait_for("every shard has three copies", || site.voters().iter().all(|voters| voters.len() == 3));
    site[0].kill();
    wait_for("the others serve", || site[1].entry("PUT", "after", &[], "1").status / 100 == 2);
    assert_eq!(site[1].dump().len(), entries.len() + 1);
}

#[test]
fn queues_go_on_from_where_they_stood_in_the_backup() {
    let (mut a, hook) = (Member::new("a", ""), Webhook::new());
    a.config += &hook.table("l", "");
    a.start();
    a.put("delivered", 1);
    a.drain();
    a.stop();
    a.start();
    a.command("listener pause l");
    a.command("subscription create s r");
    a.put("waiting", 2);
    a.command("backup backup");
    a.put("too-late", 3);
    wipe(&mut a);
    a.run_with_config(RESTORE).unwrap();
    a.start();
    assert_eq!([&a.listener("l")["pending"], &a.status()["subscriptions"]["s"]["pending"]], [1, 1]);
    a.command("listener resume l");
    a.drain();
    assert_eq!(Vec::from_iter(hook.events().iter().map(|event| &event["key"])), ["delivered", "waiting"]);
}

#[test]
fn a_restored_site_heals_from_its_peer_and_its_new_writes_replicate() {
    let (mut a, b) = linked_pair("");
    a.load(bulk(0..100, 10));
    agreed(&[&a, &b]);
    a.command("backup backup");
    a.put("own", 1);
    a.delete("k1");
    b.put("theirs", 2);
    b.delete("k2");
    let mut expected = agreed(&[&a, &b]);
    wipe(&mut a);
    a.run_with_config(RESTORE).unwrap();
    [&a, &b].iter().for_each(|site| site.inbound.cut());
    a.start();
    a.put("new", 3);
    [&a, &b].iter().for_each(|site| site.inbound.heal());
    expected.insert("new".into(), 3.into());
    assert_eq!(agreed(&[&a, &b]), expected);
}

#[test]
fn a_damaged_backup_or_a_wrong_place_is_refused_and_leaves_nothing() {
    let mut a = Member::new("a", "").started();
    a.load(bulk(0..2000, 50));
    a.command("backup backup");
    a.command("backup backup");
    assert!(a.run(&["backup", "tidegate.toml"]).unwrap_err().contains("is no backup"));
    assert!(a.run(&["check-data", "."]).unwrap_err().contains("not a data folder"));
    a.kill();
    assert!(a.run_with_config(RESTORE).unwrap_err().contains("is not empty"));
    wipe(&mut a);
    let whole = fs::read(a.path("backup")).unwrap();
    let flipped =
        |at: usize| Vec::from_iter(whole.iter().enumerate().map(|(place, byte)| byte ^ u8::from(place == at)));
    let cut = |length: usize| whole[..length].to_vec();
    for bytes in [
        flipped(14),
        flipped(whole.len() / 2),
        flipped(whole.len() - 1),
        cut(whole.len() - 14),
        cut(whole.len() / 2),
        [&whole[..], b"x"].concat(),
    ] {
        fs::write(a.path("backup"), bytes).unwrap();
        for line in ["restore backup --check", RESTORE] {
            assert!(a.run_with_config(line).unwrap_err().contains("damaged at offset"));
        }
    }
    fs::write(a.path("backup"), whole).unwrap();
    let other = Member::new("b", "");
    fs::copy(a.path("backup"), other.path("backup")).unwrap();
    assert!(other.run_with_config(RESTORE).unwrap_err().contains("of site a, not b"));
    a.run_with_config(RESTORE).unwrap();
    assert_eq!(a.started().dump().len(), 2000);
}

#[test]
fn a_lost_disk_is_refilled_and_a_survivor_recovers_from_a_lost_majority() {
    let mut site = Site::of_three("shards = 2");
    site.start();
    site[0].load(bulk(0..500, 10));
    wipe(&mut site[2]);
    site.start();
    let holds_all = |member: &Member| {
        (0..500).step_by(7).all(|n| member.entry("GET", &format!("k{n}?local=true"), &[], "").status == 200)
    };
    wait_for("the new disk has the data", || holds_all(&site[2]));
    site.wait_until_whole();
    site.voters();

    site.members.iter_mut().for_each(Member::kill);
    assert!(site[2].run_with_config("recover --config tidegate.toml").unwrap_err().contains("--force"));
    site[2].run_with_config("recover --config tidegate.toml --force").unwrap();
    site[2].start();
    site.wait_until_ready();
    site[2].put("alone", 1);
    site.members[..2].iter_mut().for_each(wipe);
    site.start();
    wait_for("every shard has three copies", || site.voters().iter().all(|voters| voters.len() == 3));
    assert_eq!(site[0].dump().len(), 501);
}

#[test]
fn damage_in_a_data_folder_is_named_by_file_and_offset() {
    let mut a = Member::new("a", "shards = 1").started();
    a.load(bulk(0..300, 100));
    a.put("marked", "\"needle-in-the-data\"");
    a.load(bulk(300..600, 100));
    assert!(a.run(&["check-data", "data"]).unwrap_err().contains("in use"));
    a.stop();
    assert_eq!(a.command("check-data data")[0]["damage"], Value::Array(Vec::new()));
    let mut damaged = 0;
    for file in
        fs::read_dir(a.path("data/shard-0")).unwrap().map(|file| file.unwrap().path()).filter(|file| file.is_file())
    {
        let whole = fs::read(&file).unwrap();
        let Some(at) = memchr::memmem::find(&whole, b"needle-in-the-data") else { continue };
        fs::write(&file, [&whole[..at], b"N", &whole[at + 1..]].concat()).unwrap();
        let output = crate::harness::tidegate().arg("check-data").arg(a.path("data")).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let fault = report["damage"][0].as_str().unwrap();
        let offset: usize = fault.split("offset ").nth(1).unwrap().split(':').next().unwrap().parse().unwrap();
        assert!(
            !output.status.success() && fault.contains(file.to_str().unwrap()) && at - offset < 16 << 10,
            "{at}: {fault}"
        );
        assert_eq!(fs::read(&file).unwrap()[at], b'N');
        fs::write(&file, whole).unwrap();
        damaged += 1;
    }
    assert_eq!(damaged, 2, "the log and the checkpoint");
}

#[test]
fn an_old_file_brings_nothing_back_after_a_restore_or_a_lost_disk() {
    let mut site = Site::of_three("shards = 1");
    for member in &mut site.members {
        member.config += "[region.gone]\n[listener.gone]\nfile = 'gone'\n";
        member.require_token();
    }
    site.start();
    let old = site[0].config.clone();
    site[0].config =
        old.replace("root-secret", "new-secret").replace("[region.gone]\n[listener.gone]\nfile = 'gone'\n", "");
    site[0].run_with_config("apply tidegate.toml --force").unwrap();
    site[0].config = old;
    site.members.iter_mut().for_each(|member| member.token = Some("new-secret"));
    site[0].command("backup backup");
    let is_as_applied =
        |site: &Site| site[0].status()["listeners"] == json!({}) && site[0].run(&["dump", "gone"]).is_err();
    wipe(&mut site[0]);
    site.start();
    assert!(is_as_applied(&site));
    site.members.iter_mut().for_each(wipe);
    site[0].run_with_config(RESTORE).unwrap();
    site[0].start();
    site.wait_until_ready();
    assert!(is_as_applied(&site));
}
