//! How the bulk work between two sites bears distance, many keys and a long backlog, and what an idle site takes.
//!
//! Run it with `cargo bench --bench scale`, or name some parts, as in `cargo bench --bench scale -- distance idle`.

mod pair;
#[expect(dead_code, reason = "the runs are too long for 15 pairs")]
mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tidegate_client::{Batch, Queue};

use crate::pair::Pair;
use crate::site::{Site, batches, compare_over};
use crate::workload::orders;

const KEYS: usize = 100_000;
const MILLION: usize = 1_000_000;

#[tokio::main]
async fn main() -> Result<()> {
    let named = Vec::from_iter(std::env::args().skip(1).filter(|argument| !argument.starts_with('-')));
    let is_wanted = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    if is_wanted("idle") {
        idle().await?;
    }
    if is_wanted("distance") {
        let writes = batches(orders(400_000, KEYS))?;
        let run = async |which: usize| replicate("", &writes, 1, Duration::from_millis([0, 100][which])).await;
        println!("with 100 ms of round trip: {} of the rate without", compare_over(7, run).await?);
    }
    if is_wanted("keys") {
        let writes = [batches(orders(MILLION, KEYS))?, batches(orders(MILLION, MILLION))?];
        for memory in ["512MiB", "2GiB"] {
            let keys = format!("site.memory = '{memory}'");
            // So many writes have every shard take at least three checkpoints.
            let run = async |which: usize| replicate(&keys, &writes[which], 4, Duration::ZERO).await;
            println!("over 1M keys in {memory}: {} of the rate over 100,000", compare_over(3, run).await?);
        }
    }
    if is_wanted("backlog") {
        let writes = batches(orders(MILLION, KEYS))?;
        let (short, long) = (backlog(&writes, 1).await?, backlog(&writes, 10).await?);
        for (at, what) in ["seconds to restart", "events drained a second", "MiB resident at most"].iter().enumerate() {
            println!(
                "{what}: {:.2} with 1M waiting, {:.2} with 10M: {:.2}x",
                short[at],
                long[at],
                long[at] / short[at]
            );
        }
    }
    Ok(())
}

/// Timed from a link that is up until the second site holds all.
async fn replicate(site_keys: &str, writes: &[Batch], times: usize, round_trip: Duration) -> Result<Duration> {
    let pair = Pair::start_with(site_keys, "", round_trip).await?;
    pair.near.write(&writes[..1]).await?;
    pair.drained().await?;
    let began = Instant::now();
    for _ in 0..times {
        pair.near.write(writes).await?;
    }
    pair.drained().await?;
    Ok(began.elapsed())
}

async fn backlog(million: &[Batch], millions: usize) -> Result<[f64; 3]> {
    let (mut pair, events) = (Pair::start("paused = true", Duration::ZERO).await?, millions * MILLION);
    for _ in 0..millions {
        pair.near.write(million).await?;
    }
    let restart = pair.near.restart().await?;
    ensure!(pair.near.client.status().await?.senders["b"].pending == Some(events as u64), "the events are not pending");
    let (began, mut peak) = (Instant::now(), 0.0_f64);
    pair.near.client.resume(&Queue::Sender("b".into())).await?;
    let mut drained = std::pin::pin!(pair.drained());
    while tokio::time::timeout(Duration::from_millis(100), &mut drained).await.ok().transpose()?.is_none() {
        peak = peak.max(pair.near.resident()?);
    }
    let rate = events as f64 / began.elapsed().as_secs_f64();
    ensure!(
        pair.far.client.get::<serde_json::Value>(site::REGION, "bench-0000000").await?.is_some(),
        "nothing has arrived"
    );
    Ok([restart.as_secs_f64(), rate, peak])
}

async fn idle() -> Result<()> {
    let (pair, length) = (Pair::start("", Duration::ZERO).await?, Duration::from_secs(10));
    pair.near.client.put(site::REGION, "k", &1).await?;
    pair.drained().await?;
    let before = processor_time(&pair.near)?;
    tokio::time::sleep(length).await;
    let share = processor_time(&pair.near)?.saturating_sub(before).div_duration_f64(length);
    println!("an idle site with a link: {:.2}% of a core, {:.0} MiB resident", 100.0 * share, pair.near.resident()?);
    Ok(())
}

/// In ticks of 10 ms, which include the threads that have ended.
fn processor_time(site: &Site) -> Result<Duration> {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", site.process.id()))?;
    let ticks = stat.rsplit_once(") ").context("no name")?.1.split(' ').skip(11).take(2).map(str::parse::<u64>);
    Ok(Duration::from_millis(10 * ticks.sum::<Result<u64, _>>()?))
}
