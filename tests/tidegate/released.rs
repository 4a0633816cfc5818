//! What `tests/released/record.py` has recorded of each format version, which every later version must read.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Member, agreed, outcome, wait_for};

const GREETING: usize = 12;

fn versions() -> Vec<PathBuf> {
    let all = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released")).unwrap();
    let folders = Vec::from_iter(all.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()));
    assert!(!folders.is_empty());
    folders
}

/// `place` gives site `a` its data.
fn assert_whole(version: &Path, place: impl Fn(&Member)) {
    let (mut a, b) = (Member::new("a", "shards = 1"), Member::new("b", "").started());
    a.config += &std::fs::read_to_string(version.join("tables.toml")).unwrap();
    a.token = Some("root-secret");
    a.send_to(&b, "regions = ['r', 'refused']");
    place(&a);
    a.start();
    assert_eq!(a.get("sent").unwrap(), r#"{"n":1.50}"#);
    assert_eq!(a.keys(), ["edited", "lasting", "sent", "{t}3", "{t}4"]);
    assert_eq!(a.command("get fields f"), [json!({ "x": 1, "y": 2 })]);
    assert_eq!(a.command("get everywhere é"), [Value::Null]);
    let found = a.send("query", json!({ "query": "SELECT r.n FROM /r r WHERE r.n = 3" })).json();
    assert_eq!(found["rows"], json!([3]));
    assert!(a.call("GET", "/v1/indexes", &[], "").json().to_string().contains("by-n"));
    assert_eq!(a.command("get contested k"), [json!({ "n": 2 })]);
    assert_eq!(a.command("conflicts contested")[0]["candidates"].as_array().unwrap().len(), 2);
    assert_eq!(a.command("function run f --region incoming --key consumed")[0]["result"], 7);
    let source = a.status()["sources"]["in"].take();
    assert_eq!((&source["state"], &source["delivered"]), (&json!("paused"), &json!(1)));
    assert_eq!(a.command("keys cache").len(), 1);
    a.call("PUT", "/v1/regions/cache/entries/vetoed", &[], "0").assert_problem(422, "vetoed");
    let letters = a.command("dead-letters list");
    assert_eq!((letters.len(), &letters[0]["key"]), (1, &json!("letter")));

    let story = [
        "create sent",
        "create lasting",
        "create gone",
        "destroy gone",
        "create {t}3",
        "create {t}4",
        "create edited",
        "update edited",
    ];
    let told =
        |event: Value| format!("{} {}", event["op"].as_str().unwrap(), event["key"].as_str().unwrap_or_default());
    a.command("listener resume l");
    a.command("listener drain l");
    let lines = std::fs::read_to_string(a.path("l.ndjson")).unwrap();
    assert_eq!(Vec::from_iter(lines.lines().map(|line| told(serde_json::from_str(line).unwrap()))), story);
    let update: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    assert_eq!(update["old"], json!({ "before": "b".repeat(40), "status": "open", "after": "a".repeat(40) }));
    assert_eq!(a.call("GET", "/v1/subscriptions/s", &[], "").json()["pending"], 7);
    assert_eq!(agreed(&[&a, &b]).len(), 5);
}

#[test]
fn a_released_data_folder_opens_with_its_entries_index_and_backlogs() {
    for version in versions() {
        assert_whole(&version, |a| {
            drop(outcome(Command::new("cp").arg("-r").args([version.join("data"), a.path("data")])).unwrap())
        });
    }
}

#[test]
fn a_released_backup_restores_with_its_entries_index_and_backlogs() {
    for version in versions() {
        assert_whole(&version, |a| {
            std::fs::copy(version.join("backup"), a.path("backup")).unwrap();
            a.run_with_config("restore backup --config tidegate.toml --connect").unwrap();
        });
    }
}

#[test]
fn what_a_released_sender_said_is_taken() {
    for version in versions() {
        let b = Member::new("b", "").started();
        let mut link = TcpStream::connect(b.inbound.address).unwrap();
        link.write_all(&std::fs::read(version.join("sender.bin")).unwrap()).unwrap();
        wait_for("its write arrives", || b.get("sent").as_deref() == Some(r#"{"n":1.50}"#));
    }
}

#[test]
fn what_a_released_receiver_answered_welcomes_a_sender_and_acknowledges_its_batch() {
    for version in versions() {
        let (port, mut a) = (TcpListener::bind("127.0.0.1:0").unwrap(), Member::new("a", "shards = 1"));
        a.config += &format!("[sender.b]\naddresses = ['{}']\n", port.local_addr().unwrap());
        a.start();
        a.put("sent", r#"{"n":1.50}"#);
        let answers = std::fs::read(version.join("receiver.bin")).unwrap();
        let welcome = GREETING + 12 + u32::from_le_bytes(answers[GREETING..][..4].try_into().unwrap()) as usize;
        let answer = |mut link: TcpStream| {
            let (mut said, mut chunk) = (Vec::<u8>::new(), [0; 4096]);
            link.write_all(&answers[..welcome]).ok()?;
            while !said.windows(4).any(|bytes| bytes == b"1.50") {
                let count = link.read(&mut chunk).ok().filter(|count| *count > 0)?;
                said.extend(&chunk[..count]);
            }
            link.write_all(&answers[welcome..]).ok().map(|()| link)
        };
        port.set_nonblocking(true).unwrap();
        std::thread::scope(|scope| {
            let mut links = Vec::new();
            wait_for("its batch is acknowledged", || {
                links.extend(port.accept().map(|(link, _)| scope.spawn(|| answer(link))));
                a.sender("b")["delivered"] == 1
            });
            a.kill();
        });
    }
}
