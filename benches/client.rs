//! A near cache's hit beside a remote get, and single puts from many tasks beside the bulk route.
//!
//! Run it with `cargo bench --bench client`.

mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::value::RawValue;
use tidegate_client::{Client, NearCacheFormat, NearCacheSettings};
use tokio::task::JoinSet;

use crate::site::{REGION, Site, batches, compare};
use crate::workload::orders;

const KEYS: usize = 1000;
const WRITES: usize = 200_000;

#[derive(serde::Deserialize)]
#[expect(dead_code, reason = "it is only decoded")]
struct Order {
    id: u64,
    customer: String,
    total: f64,
}

#[tokio::main]
async fn main() -> Result<()> {
    let (site, keys) = (Site::start("a", "")?, Vec::from_iter(orders(KEYS, KEYS).map(|(key, _)| key)));
    site.write(&batches(orders(KEYS, KEYS))?).await?;
    let read = async |client: &Client, rounds: u32| {
        let began = Instant::now();
        for key in keys.iter().cycle().take(rounds as usize * KEYS) {
            client.get_shared::<Order>(REGION, key).await?.context("a key is absent")?;
        }
        anyhow::Ok(began.elapsed() / rounds)
    };
    for format in [NearCacheFormat::Object, NearCacheFormat::Bytes] {
        let mut settings = NearCacheSettings::default();
        settings.format = format;
        let near = site.client.clone().with_near_cache(REGION, settings)?;
        read(&near, 3).await?;
        let misses = || near.near_cache_stats(REGION).map(|stats| stats.misses);
        let before = misses();
        let ratio =
            compare(async |which| if which == 0 { read(&site.client, 2).await } else { read(&near, 100).await })
                .await?;
        ensure!(misses() == before, "not every read was a hit");
        let (remote, hit) = (read(&site.client, 2).await? / KEYS as u32, read(&near, 100).await? / KEYS as u32);
        println!("{format:?}: a remote get takes {ratio} of a hit's time ({remote:.1?} and {hit:.1?})");
    }

    let values = orders(WRITES, WRITES / 4).map(|(key, value)| Ok((key, RawValue::from_string(value)?)));
    let values: Arc<[_]> = values.collect::<Result<_>>()?;
    let bulk = batches(orders(WRITES, WRITES / 4))?;
    for tasks in [8000, 1000, 100] {
        let run = async |which| -> Result<Duration> {
            let began = Instant::now();
            if which == 0 {
                return site.write(&bulk).await.map(|()| began.elapsed());
            }
            let put_share = |first| {
                let (client, values) = (site.client.clone(), values.clone());
                async move {
                    for (key, value) in values.iter().skip(first).step_by(tasks) {
                        client.put(REGION, key, value).await?;
                    }
                    anyhow::Ok(())
                }
            };
            JoinSet::from_iter((0..tasks).map(put_share)).join_all().await.into_iter().collect::<Result<()>>()?;
            Ok(began.elapsed())
        };
        println!("Single puts from {tasks} tasks reach {} of the bulk route's rate", compare(run).await?);
    }
    Ok(())
}
