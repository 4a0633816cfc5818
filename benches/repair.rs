//! What repair costs the link, beside the size of the data; and whether tombstones go.
//!
//! Run it with `cargo bench --bench repair`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use serde_json::value::RawValue;
use tidegate_client::{Batch, Client, Lines, Queue, RepairLine};
use tidegate_server::{Config, Member};

#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

const KEYS: usize = 1_000_000;
const DIFFERENCES: usize = 100;
const REGION: &str = "orders";

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (b, far) = start(folder.path(), "b", "b", "receiver.listen = '127.0.0.1:0'").await?;
    let address = b.receiver_address().context("b has no receiver")?;
    let (a, near) = start(folder.path(), "a", "a", &format!("sender.b.addresses = ['{address}']")).await?;
    let orders: Vec<_> = workload::orders(KEYS, KEYS).collect();
    let data_bytes: usize = orders.iter().map(|(key, value)| key.len() + value.len()).sum();
    write(&near, &orders, |batch, key, value| Ok(batch.put(key, &RawValue::from_string(value.into())?).map(drop)?))
        .await?;
    wait(async || Ok(counts(&far).await? == (KEYS, 0))).await?;
    let report = async |what: &str, expected: usize, lines: Lines<RepairLine>, began: Instant| {
        let (differences, bytes) = summary(lines).await?;
        ensure!(differences == expected, "{what} found {differences} differences");
        let share = 100.0 * bytes as f64 / data_bytes as f64;
        println!("{what}: {bytes} bytes, {share:.4}% of the data's {data_bytes}, in {:.2?}", began.elapsed());
        Ok(())
    };
    let began = Instant::now();
    report("verify of equal sites", 0, near.verify("b").await?, began).await?;

    near.pause(&Queue::Sender("b".into())).await?;
    write(&near, &orders[..DIFFERENCES], |batch, key, value| Ok(batch.put(key, value).map(drop)?)).await?;
    let began = Instant::now();
    report("sync of 100 differences", DIFFERENCES, near.sync("b").await?, began).await?;

    b.stop().await;
    let (b, far) = start(folder.path(), "b", "wiped", &format!("receiver.listen = '{address}'")).await?;
    let began = Instant::now();
    report("sync of a wiped site", KEYS, near.sync("b").await?, began).await?;

    near.resume(&Queue::Sender("b".into())).await?;
    write(&near, &orders, |batch, key, _| {
        batch.delete(key);
        Ok(())
    })
    .await?;
    let began = Instant::now();
    wait(async || Ok(counts(&near).await? == (0, 0) && counts(&far).await? == (0, 0))).await?;
    println!("after destroying every key, neither site has a tombstone within {:.1?}", began.elapsed());
    a.stop().await;
    b.stop().await;
    Ok(())
}

async fn start(folder: &Path, name: &str, data: &str, rest: &str) -> Result<(Member, Client)> {
    let text = format!(
        "site = {{ name = '{name}', data-dir = '{data}' }}\napi.listen = '127.0.0.1:0'\nregion.{REGION} = {{}}\n{rest}"
    );
    let member = Member::start(Config::parse(&text, folder.join("tidegate.toml"))?).await?;
    let client = Client::new(&format!("http://{}", member.api_address()))?;
    Ok((member, client))
}

async fn write(
    client: &Client,
    orders: &[(String, String)],
    add: impl Fn(&mut Batch, &str, &str) -> Result<()>,
) -> Result<()> {
    for part in orders.chunks(10 * workload::BATCH) {
        let mut batch = Batch::new();
        part.iter().try_for_each(|(key, value)| add(&mut batch, key, value))?;
        client.write(REGION, batch).await?;
    }
    Ok(())
}

/// The entries and the tombstones.
async fn counts(client: &Client) -> Result<(usize, usize)> {
    let region = client.regions().await?.pop().context("there is no region")?;
    region
        .entries
        .zip(region.tombstones)
        .map(|(entries, tombstones)| (entries as usize, tombstones as usize))
        .context("a shard is down")
}

async fn summary(mut lines: Lines<RepairLine>) -> Result<(usize, u64)> {
    while let Some(line) = lines.try_next().await? {
        match line {
            RepairLine::Summary { differences, link_bytes, .. } => return Ok((differences as usize, link_bytes)),
            RepairLine::Failure { error, .. } => bail!(error),
            _ => {}
        }
    }
    bail!("there is no summary")
}

async fn wait(condition: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !condition().await? {
        ensure!(began.elapsed() < Duration::from_secs(300), "it takes too long");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
