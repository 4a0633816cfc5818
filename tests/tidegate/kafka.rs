//! Bridges to and from Kafka, on librdkafka's mock cluster and on Tansu.

mod avro;
mod broker;
mod files;
mod foreign;
mod gate;
mod listeners;
mod registry;
mod settings;
mod sources;

use serde_json::Value;

use crate::harness::{Member, wait_for};

/// Site `a` with these tables, running.
fn bridged(tables: &str) -> Member {
    let mut member = Member::new("a", "shards = 2");
    member.config += tables;
    member.started()
}

fn source(member: &Member) -> Value {
    member.status()["sources"]["s"].take()
}

/// Waits until the source `s` has written or rejected all that its topic holds.
#[track_caller]
fn take_in(member: &Member) {
    let answer = member.call("POST", "/v1/sources/s/drain?timeout=90s", &[], "");
    assert_eq!(answer.status, 200, "{}", answer.body);
}

#[track_caller]
fn wait_for_problem(queue: impl Fn() -> Value, problem: &str) {
    wait_for(problem, || queue()["problem"].as_str().is_some_and(|own| own.contains(problem)));
}

/// The key and the reason of each dead letter.
fn letters(member: &Member) -> Vec<String> {
    let describe = |letter: &Value| {
        format!("{}: {}", letter["key"].as_str().unwrap_or_default(), letter["reason"].as_str().unwrap())
    };
    member.command("dead-letters list").iter().map(describe).collect()
}
