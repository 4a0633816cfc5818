//! The Rust client.

mod calls;
mod near;
mod storm;
mod streams;
mod views;

use std::time::{Duration, Instant};

use tidegate_client::Client;

use crate::harness::Member;

/// It outlasts a restart of the member, and its connections can be cut.
fn door(member: &Member) -> String {
    format!("http://{}", member.door.address)
}

fn client_of(member: &Member) -> Client {
    Client::new(&door(member)).unwrap()
}

async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// How many requests of a method a member has answered, for routes that end so.
fn requests(member: &Member, method: &str, end: &str) -> u64 {
    let (page, parts) = (member.call("GET", "/metrics", &[], "").body, [format!("\"{method}\""), format!("{end}\"")]);
    let lines = page.lines().filter(|line| {
        line.starts_with("tidegate_http_requests_total") && parts.iter().all(|part| line.contains(part))
    });
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}
