//! The manual's consumers, as they stand there.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::harness::{Member, Running, chromium};

/// `command` is given the program, and the member's origin.
fn resumes(language: &str, command: impl FnOnce(&str, &str) -> Command) {
    let mut a = Member::new("a", "").started();
    let origin = format!("http://{}", a.door.address);
    let (_, rest) = include_str!("../../docs/consumers.md").split_once(&format!("```{language}\n")).unwrap();
    let program = rest.split("```").next().unwrap().replace("http://127.0.0.1:7070", &origin).replace("orders", "r");
    a.put("before", 1);
    let (_running, lines) = Running::spawn(command(&program, &origin).env("no_proxy", "*").stdin(Stdio::piped()));
    let events =
        lines.map(|line| serde_json::from_str::<Value>(&line).unwrap()).filter(|event| event["op"] != "heartbeat");
    let mut told = events.map(|event| format!("{} {}", event["op"], event["key"]).replace('"', ""));
    assert_eq!(Vec::from_iter(told.by_ref().take(2)), ["snapshot before", "live null"]);
    a.door.cut();
    a.put("during", 2);
    a.kill();
    a.start();
    a.door.heal();
    assert_eq!(Vec::from_iter(told.by_ref().take(2)), ["create during", "live null"]);
    let stream = a.call("GET", "/v1/streams", &[], "").json()["streams"][0]["id"].take();
    a.command(&format!("stream close {}", stream.as_str().unwrap()));
    assert_eq!(told.next().unwrap(), "closed null");
}

fn interpreter(name: &str, program: &str) -> Command {
    let mut command = Command::new(name);
    command.args(["-c", program]);
    command
}

#[test]
#[ignore = "needs curl"]
fn the_consumer_in_curl_resumes() {
    resumes("bash", |program, _| interpreter("bash", program));
}

#[test]
#[ignore = "needs Python"]
fn the_consumer_in_python_resumes() {
    resumes("python", |program, _| interpreter("python3", program));
}

#[test]
#[ignore = "needs Chromium, Node.js, and `npm ci` in dashboards/"]
fn the_consumer_in_a_browser_resumes() {
    resumes("js", |program, origin| {
        let mut node = Command::new("node");
        node.current_dir(env!("CARGO_MANIFEST_DIR"))
            .args(["dashboards/tests/script.js", &format!("{origin}/healthz")])
            .arg(chromium())
            .arg(program);
        node
    });
}
