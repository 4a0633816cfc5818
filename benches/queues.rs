//! What queues cost: bytes on the link, bytes in the log, memory, and the time of writers. Each figure is a ratio to a
//! baseline in the same run.
//!
//! Run it with `cargo bench --bench queues`, or name some parts, as in `cargo bench --bench queues -- deltas memory`.

mod pair;
mod site;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use serde_json::value::RawValue;
use tidegate_client::{Batch, Queue};

use crate::pair::{PATIENCE, Pair};
use crate::site::{REGION, Site, compare};

#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

const WRITES: usize = 400_000;
const KEYS: usize = 100_000;

#[tokio::main]
async fn main() -> Result<()> {
    let named: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let batches = site::batches(workload::orders(WRITES, KEYS))?;
    let payload = workload::orders(WRITES, KEYS).map(|(key, value)| key.len() + value.len()).sum();
    for part in ["deltas", "link", "memory", "log", "hanging"]
        .into_iter()
        .filter(|part| named.is_empty() || named.contains(&part.to_string()))
    {
        match part {
            "deltas" => deltas().await?,
            "link" => link(&batches, payload).await?,
            "memory" => memory(&batches).await?,
            "log" => log(&batches).await?,
            _ => hanging(&batches).await?,
        }
    }
    Ok(())
}

/// Each change is written alone, so that it has a frame and an acknowledgement to itself.
async fn deltas() -> Result<()> {
    let mut carried = Vec::new();
    for keys in ["deltas = false", ""] {
        let (pair, mut dice) = (Pair::start(keys, Duration::ZERO).await?, fastrand::Rng::with_seed(1));
        let mut noise = |length| std::iter::repeat_with(|| dice.char(']'..='~')).take(length).collect::<String>();
        let mut values: Vec<_> = (0..500).map(|_| json!({ "body": noise(10_000), "state": noise(12) })).collect();
        for (key, value) in values.iter().enumerate() {
            pair.near.client.put(REGION, &key.to_string(), value).await?;
        }
        let before = pair.drained().await?;
        for (key, value) in values.iter_mut().enumerate() {
            value["state"] = noise(12).into();
            match key % 2 {
                0 => pair.near.client.put(REGION, &key.to_string(), value).await?,
                _ => pair.near.client.patch(REGION, &key.to_string(), &json!({ "state": value["state"] })).await?,
            }
        }
        carried.push((pair.drained().await? - before) as f64 / values.len() as f64);
        ensure!(pair.far.client.get(REGION, "499").await? == values.pop(), "the remote site has another value");
    }
    println!(
        "a 12-byte change to 10 KB: {:.0} bytes whole, {:.0} as a delta: {:.1}x fewer",
        carried[0],
        carried[1],
        carried[0] / carried[1]
    );
    Ok(())
}

async fn link(batches: &[Batch], payload: usize) -> Result<()> {
    let pair = Pair::start("", Duration::ZERO).await?;
    pair.near.write(batches).await?;
    let carried = pair.drained().await?;
    println!(
        "bulk writes: {carried} bytes on the link for {payload} of keys and values: {:.2}x",
        carried as f64 / payload as f64
    );
    Ok(())
}

async fn memory(batches: &[Batch]) -> Result<()> {
    let (site, mut written, mut sizes) = (Site::start("a", "")?, 0, Vec::new());
    // A site's caches fill over its first few million writes, with or without a queue.
    for _ in 0..5_000_000 / WRITES {
        site.write(batches).await?;
    }
    let queue = Queue::Listener("l".into());
    site.client.add_queue(&queue, &json!({ "file": "l.ndjson", "conflate": true, "paused": true })).await?;
    for goal in [1_000_000, 10_000_000] {
        for part in batches.chunks(batches.len() / 2).cycle().take((goal - written) / (WRITES / 2)) {
            site.write(part).await?;
        }
        written = goal;
        ensure!(site.client.status().await?.listeners["l"].pending == Some(goal as u64), "the events are not pending");
        sizes.push(site.resident()?);
    }
    println!(
        "resident with a paused queue: {:.0} MiB at 1M events, {:.0} MiB at 10M: {:.2}x",
        sizes[0],
        sizes[1],
        sizes[1] / sizes[0]
    );
    let began = Instant::now();
    site.client.resume(&queue).await?;
    site.client.drain(&queue, PATIENCE).await?;
    let (delivered, resident) = (site.client.status().await?.listeners["l"].delivered, site.resident()?);
    println!(
        "conflated to {delivered} events in {:.1?}, with {resident:.0} MiB resident: {:.2}x",
        began.elapsed(),
        resident / sizes[0]
    );
    Ok(())
}

async fn log(batches: &[Batch]) -> Result<()> {
    let mut figures = Vec::new();
    for queues in [1, 10] {
        let site = Site::start(
            "a",
            &(0..queues).map(|n| format!("[listener.l{n}]\nfile = 'l{n}.ndjson'\n")).collect::<String>(),
        )?;
        let logged = async || {
            for n in 0..queues {
                site.client.drain(&Queue::Listener(format!("l{n}")), PATIENCE).await?;
            }
            // The last cursor moves are stored half a second later.
            tokio::time::sleep(Duration::from_secs(1)).await;
            anyhow::Ok(site.client.status().await?.shards.iter().map(|shard| shard.log_bytes as f64).sum::<f64>())
        };
        site.write(batches).await?;
        let bulk = logged().await?;
        for (key, value) in workload::orders(10_000, KEYS) {
            site.client.put(REGION, &key, &RawValue::from_string(value)?).await?;
        }
        figures.push([bulk, logged().await? - bulk]);
    }
    for (what, (one, ten)) in ["bulk", "single"].into_iter().zip(figures[0].into_iter().zip(figures[1])) {
        println!("log of {what} writes: {one} bytes with one queue, {ten} with ten: {:.3}x", ten / one);
    }
    Ok(())
}

/// The webhook's port takes connections, and nothing ever reads them.
async fn hanging(batches: &[Batch]) -> Result<()> {
    let port = std::net::TcpListener::bind("127.0.0.1:0")?;
    let tables = [String::new(), format!("[listener.l]\nwebhook = 'http://{}/'", port.local_addr()?)];
    let run = async |which: usize| {
        let (site, began) = (Site::start("a", &tables[which])?, Instant::now());
        for _ in 0..3 {
            site.write(batches).await?;
        }
        Ok(began.elapsed())
    };
    println!("write rate with a hanging listener, beside none: {}", compare(run).await?);
    Ok(())
}
