//! The console.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::{Member, Running, Webhook, agreed, chromium, linked_pair, wait_for};

const MARKUP: &str = "<img src=x onerror=alert(1)>";

#[test]
fn the_binary_serves_every_file_that_the_console_loads() {
    let a = Member::new("a", "").started();
    let page = a.call("GET", "/", &[], "");
    assert!(
        page.header("content-security-policy").starts_with("default-src 'none'")
            && page.body.contains("console/main.js")
    );
    for folder in ["console", "console/vendor"] {
        for file in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("dashboards").join(folder))
            .unwrap()
            .map(Result::unwrap)
        {
            let name = file.file_name().into_string().unwrap();
            if !["index.html", "types.d.ts", "vendor"].contains(&name.as_str()) {
                assert_eq!(
                    a.call("GET", &format!("/{folder}/{name}"), &[], "").body,
                    std::fs::read_to_string(file.path()).unwrap()
                );
            }
        }
    }
    a.call("GET", "/console/none.js", &[], "").assert_problem(404, "no file");
}

#[test]
#[ignore = "needs Chromium, Node.js, and `npm ci` in dashboards/"]
fn the_console_works_by_keyboard_shows_markup_as_text_and_says_when_it_is_cut_off() {
    let ((mut a, b), hook, key) = (linked_pair(""), Webhook::new(), "%3Cimg%20src=x%20onerror=alert(1)%3E");
    a.kill();
    a.require_token();
    a.start();
    hook.answer(|call| Some(if call.body.contains("second") { "422 <img src=x>" } else { "200 OK" }));
    a.command(&format!("listener add l --webhook {}", hook.url));
    a.put("exact", "12345678901234567890.10");
    [&a, &b].iter().for_each(|site| site.inbound.cut());
    a.put(key, json!("first"));
    b.put(key, json!("second"));
    [&a, &b].iter().for_each(|site| site.inbound.heal());
    agreed(&[&a, &b]);
    wait_for("there is a dead letter", || a.listener("l")["dead_letters"] == 1);
    let mut node = Command::new("node");
    node.current_dir(env!("CARGO_MANIFEST_DIR"))
        .arg("dashboards/tests/console.js")
        .arg(format!("{}/", a.url))
        .arg(chromium())
        .arg(MARKUP);
    let (mut browser, steps) = Running::spawn(node.stdin(Stdio::piped()));
    for step in steps {
        match step.as_str() {
            "write" => a.put("live", json!(MARKUP)),
            "accept" => hook.accept(),
            "cut" => [&a, &b].iter().for_each(|site| site.inbound.cut()),
            _ => a.kill(),
        }
        writeln!(browser.0.stdin.as_ref().unwrap()).unwrap();
    }
    assert!(browser.0.wait().unwrap().success() && !a.is_running());
}
