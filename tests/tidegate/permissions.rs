//! Who may read the files that a member writes.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::process::Command;

use crate::harness::{Member, bulk, outcome, wait_for};

/// The files and folders at or under `path` that the group or others may use.
fn shared(path: &Path) -> String {
    outcome(Command::new("find").arg(path).args(["-perm", "/077"])).unwrap()
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o777
}

#[test]
fn data_stores_listeners_files_and_restored_folders_are_their_owners_alone() {
    let mut a = Member::new("a", "shards = 1\ndata-dir = 'data'");
    a.config += "store = { url = 'sqlite://rows.db' }\n[listener.l]\nfile = 'out/l.ndjson'\n";
    a.start();
    a.put("k", "{}");
    a.drain();
    for name in ["data", "out", "rows.db", "rows.db-wal"] {
        assert_eq!(shared(&a.path(name)), "");
    }
    a.command("backup a.backup");
    a.stop();
    fs::remove_dir_all(a.path("data")).unwrap();
    a.run_with_config("restore a.backup --config tidegate.toml").unwrap();
    assert_eq!(shared(&a.path("data")) + &shared(&a.path("a.backup")), "");
}

#[test]
fn a_start_closes_a_data_folder_that_was_open_and_leaves_other_things_in_it_alone() {
    let mut a = Member::new("a", "shards = 1\ndata-dir = 'data'").started();
    let data = a.path("data");
    let restart_open = |member: &mut Member| {
        member.stop();
        outcome(Command::new("chmod").args(["-R", "go+rX"]).arg(&data)).unwrap();
        member.start();
    };
    a.put("k", 1);
    restart_open(&mut a);
    assert_eq!(shared(&data), "");
    fs::write(data.join("notes"), "the operator's").unwrap();
    restart_open(&mut a);
    assert_eq!(shared(&data), format!("{0}\n{0}/notes\n", data.display()));
    assert_eq!(a.get("k").as_deref(), Some("1"));
}

#[test]
fn a_listeners_file_keeps_its_mode_and_group_when_it_rotates_or_is_moved_away() {
    let mut a = Member::new("a", "shards = 1");
    a.config += "[listener.l]\nfile = 'out/l.ndjson'\nrotate-size = '64KiB'\nbatch-size = 10\n";
    a.start();
    a.put("k", 1);
    a.drain();
    let file = a.path("out/l.ndjson");
    fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
    // Only root can give a file any group.
    let _ = chown(&file, None, Some(4242));
    let group = file.metadata().unwrap().gid();
    a.load(bulk(0..200, 1000));
    a.drain();
    a.stop();
    fs::rename(&file, a.path("out/taken")).unwrap();
    a.start();
    a.put("k", 2);
    wait_for("the file is begun again", || file.exists());
    let files: Vec<_> = fs::read_dir(a.path("out")).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(files.len() > 3, "{files:?}");
    for file in files {
        assert_eq!((mode(&file), file.metadata().unwrap().gid()), (0o640, group), "{file:?}");
    }
}
