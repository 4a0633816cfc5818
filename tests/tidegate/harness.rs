//! Processes, links between them, and waiting.

mod link;
mod member;
mod running;
mod site;
mod stream;
mod webhook;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub(crate) use link::Link;
pub(crate) use member::{Answer, Member, agent, linked, linked_pair, outcome, tidegate};
pub(crate) use running::Running;
use serde_json::Value;
pub(crate) use site::Site;
pub(crate) use stream::{Stream, fold, fold_loosely, ops};
pub(crate) use webhook::Webhook;

#[track_caller]
pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Waits until the sites have delivered everything and hold the same, and gives that.
#[track_caller]
pub(crate) fn agreed(sites: &[&Member]) -> BTreeMap<String, Value> {
    wait_for("the sites agree", || {
        sites.iter().for_each(|site| site.drain());
        sites.array_windows().all(|[one, next]| one.dump() == next.dump())
    });
    sites[0].dump()
}

/// A bulk body that gives each key a value of about `size` bytes.
pub(crate) fn bulk(keys: std::ops::Range<usize>, size: usize) -> String {
    keys.map(|n| format!("{{\"key\":\"k{n}\",\"value\":\"{n}{}\"}}\n", "x".repeat(size))).collect()
}
