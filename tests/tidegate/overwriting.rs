//! Files that must not be replaced: rotated ones, and other sites' backups.

use std::fs;

use crate::harness::{Member, bulk};

/// Has the listener rotate its file several times, and gives the numbers of the plain rotated files, in order.
fn rotate(member: &Member) -> Vec<u64> {
    member.load(bulk(0..300, 1000));
    member.drain();
    let names = fs::read_dir(member.path("out")).unwrap().map(|file| file.unwrap().file_name());
    let mut numbers: Vec<_> = names.filter_map(|name| name.to_str()?.strip_prefix("l.ndjson.")?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn a_rotated_files_name_is_not_used_again_after_it_is_compressed_or_moved_away() {
    let mut a = Member::new("a", "shards = 1");
    a.config += "[listener.l]\nfile = 'out/l.ndjson'\nrotate-size = '64KiB'\nkeep-files = 3\nbatch-size = 10\n";
    // An earlier release has left this one, and kept no record of it.
    fs::create_dir(a.path("out")).unwrap();
    fs::write(a.path("out/l.ndjson.000100.gz"), "compressed").unwrap();
    a.start();
    let first = rotate(&a);
    assert!(first.len() == 3 && first[0] > 100, "{first:?}");
    a.stop();
    fs::rename(a.path("out"), a.path("archive")).unwrap();
    a.start();
    let second = rotate(&a);
    assert!(second.len() == 3 && second[0] > first[2], "{first:?} and then {second:?}");
    assert!(a.path("archive/l.ndjson.000100.gz").exists());
}

#[test]
fn a_backup_replaces_only_one_of_its_own_site() {
    let a = Member::new("a", "shards = 1").started();
    let b = Member::new("b", "shards = 1").started();
    let file = a.path("nightly");
    let command = ["backup", file.to_str().unwrap()];
    a.run(&command).unwrap();
    let first = fs::read(&file).unwrap();
    let refusal = b.run(&command).unwrap_err();
    assert!(refusal.contains("nightly is not replaced") && refusal.contains("a backup of site a"), "{refusal}");
    let mut namesake = Member::new("a", "shards = 1").started();
    assert!(namesake.run(&command).unwrap_err().contains("another site named a"));
    namesake.kill();
    fs::remove_dir_all(namesake.path("data")).unwrap();
    namesake.run(&["restore", file.to_str().unwrap(), "--config", "tidegate.toml"]).unwrap();
    assert!(namesake.started().run(&command).unwrap_err().contains("may be a drill"));
    assert_eq!(fs::read(&file).unwrap(), first);
    a.put("k", 1);
    a.run(&command).unwrap();
    assert_ne!(fs::read(&file).unwrap(), first);
}
