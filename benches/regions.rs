//! A region far larger than memory, and what expiry, eviction and writers cost.
//!
//! Run it with `cargo bench --bench regions`, or with `-- large`, `-- expiry` or `-- writes` for one part.

#[expect(dead_code, reason = "each run has a fresh site")]
mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use serde_json::Value;
use tidegate_client::{Query, Queue};

use crate::site::{REGION, Site, batches};

const MEMORY_MIB: usize = 256;
const VALUE_BYTES: usize = 1024;
const PIECE: usize = 65_536;

#[tokio::main]
async fn main() -> Result<()> {
    let part = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_wanted = |name| part.as_deref().is_none_or(|part| part == name);
    if is_wanted("large") {
        large().await?;
    }
    if is_wanted("expiry") {
        expiry().await?;
    }
    if is_wanted("writes") { writes().await } else { Ok(()) }
}

async fn large() -> Result<()> {
    let (memory, count) = (format!("site.memory = '{MEMORY_MIB}MiB'"), ((10 * MEMORY_MIB) << 20) / VALUE_BYTES);
    let far = Site::start_with("b", &memory, "")?;
    let near = Site::start_with("a", &memory, &format!("[sender.b]\naddresses = ['{}']", far.receiver))?;
    let (began, pad) = (Instant::now(), "x".repeat(VALUE_BYTES - 25));
    let (key, sites) = (|n: usize| format!("o-{:08x}", (n as u32).wrapping_mul(0x9e37_79b1)), [&near, &far]);
    let report = |step: &str| {
        let [near, far] = sites.map(|site| peak_mib(site).map(|peak| peak / MEMORY_MIB as f64));
        println!(
            "{step} after {:.0?}: the peak is {:.2}x memory at the origin, and {:.2}x at the other site",
            began.elapsed(),
            near?,
            far?
        );
        anyhow::Ok(())
    };
    for first in (0..count).step_by(PIECE) {
        near.write(&batches(
            (first..first + PIECE).map(|n| (key(n), format!(r#"{{"n":{},"pad":"{pad}"}}"#, 1_000_000_000 + n))),
        )?)
        .await?;
    }
    near.client.drain(&Queue::Sender("b".into()), Duration::from_secs(3600)).await?;
    report("loaded and replicated")?;
    for site in sites {
        for n in (0..count).step_by(101) {
            site.client.get::<Value>(REGION, &key(n)).await?.context("an entry is missing")?;
        }
        let query = Query::new(format!("SELECT COUNT(*) FROM /{REGION} WHERE n % 2 = 0"))
            .with_timeout(Duration::from_secs(600));
        let rows: Vec<usize> = site.client.query_rows(&query).await?;
        ensure!(rows == [count / 2], "the query has counted {rows:?}");
    }
    report("read and queried")
}

fn peak_mib(site: &Site) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", site.process.id()))?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    Ok(kib.context("no peak")?.parse::<f64>()? / 1024.0)
}

/// The same 100,000 entries expire at one moment, among few others and among many.
async fn expiry() -> Result<()> {
    let mut times = Vec::new();
    for others in [20_000, 2_000_000] {
        let site = Site::start("a", "ttl = '1d'\nttl-field = 'until'")?;
        site.write(&batches(workload::orders(others, others))?).await?;
        let stored = site.client.region(REGION).await?.entries;
        let mut rounds = Vec::new();
        for round in 0..5 {
            let (wait, due) = (Duration::from_secs(10), Instant::now());
            let value =
                format!(r#"{{"until":"{}"}}"#, humantime::format_rfc3339_millis(std::time::SystemTime::now() + wait));
            site.write(&batches((0..100_000).map(|n| (format!("brief-{round}-{n}"), value.clone())))?).await?;
            ensure!(due.elapsed() < wait, "they have expired too soon");
            tokio::time::sleep_until((due + wait).into()).await;
            while site.client.region(REGION).await?.entries != stored {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            rounds.push((due + wait).elapsed());
        }
        rounds.sort();
        times.push(rounds[2]);
    }
    println!(
        "100,000 expire in {:.2?} among 2M others, beside 20,000: {:.2}x the time",
        times[1],
        times[1].div_duration_f64(times[0])
    );
    Ok(())
}

async fn writes() -> Result<()> {
    let writes = batches(workload::orders(400_000, 100_000))?;
    let time = async |keys| {
        let (site, began) = (Site::start("a", keys)?, Instant::now());
        site.write(&writes).await.map(|()| began.elapsed())
    };
    for keys in [
        "ttl = '1h'",
        "idle-timeout = '1h'",
        "eviction = { max-entries = 10000, action = 'destroy' }",
        "keep-entries = false",
        "writer.rhai = 'fn before_write(write) { write.key != \"\" }'",
    ] {
        let mut ratios = Vec::new();
        for _ in 0..3 {
            ratios.push(time("").await?.div_duration_f64(time(keys).await?));
        }
        ratios.sort_by(f64::total_cmp);
        println!("bulk writes with {keys}: {:.2}x the rate", ratios[1]);
    }
    Ok(())
}
