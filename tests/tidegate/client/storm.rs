//! Caches under seeded writers, dropped connections, kills and another site's changes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use tidegate_client::{Client, NearCacheSettings, QueryCache, QueryCacheSettings};
use tokio::task::JoinSet;

use super::{client_of, door, until};
use crate::harness::{Member, Site, agreed};

const KEYS: u32 = 40;

/// A failure counts for nothing, since the write may have been made or not.
async fn churn(client: Client, seed: u64, steps: Arc<AtomicU64>) {
    let mut dice = fastrand::Rng::with_seed(seed);
    loop {
        let (key, value) = (format!("k{}", dice.u32(..KEYS)), json!({ "n": dice.u32(..100), "by": seed }));
        let outcome = match dice.u8(..12) {
            0 | 1 => client.put("r", &key, &value).await,
            2 => client.patch("r", &key, &value).await,
            3 => client.delete("r", &key).await,
            _ => client.get::<Value>("r", &key).await.map(drop),
        };
        steps.fetch_add(outcome.is_ok().into(), Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(dice.u64(..8))).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn once_quiet_every_hit_and_every_view_equals_the_site() {
    let (mut site, mut b) = (Site::of_three("shards = 2"), Member::new("b", "shards = 2"));
    site.send_to(&b);
    let receivers = Vec::from_iter(site.members.iter().map(|member| member.inbound.address.to_string()));
    b.config += &format!("[sender.a]\naddresses = {receivers:?}\n");
    let b = b.started();
    site.start();
    let (mut clients, mut views) = (Vec::new(), Vec::new());
    for is_odd in [false, true] {
        let (mut near, mut view) = (NearCacheSettings::default(), QueryCacheSettings::new("r", "n < 50"));
        (near.cache_puts, view.coalesce, view.batch_delay) =
            (is_odd, is_odd, Duration::from_millis(20 * u64::from(is_odd)));
        let client = Client::of_members(site.members.iter().map(door)).unwrap().with_single_hop(is_odd);
        views.push(QueryCache::open(&client, view).await.unwrap());
        clients.push(client.with_near_cache("r", near).unwrap());
    }
    let (steps, far, mut dice) = (Arc::new(AtomicU64::new(0)), client_of(&b), fastrand::Rng::with_seed(1));
    let advance = async || {
        let goal = steps.load(Ordering::Relaxed) + 300;
        until("the writers go on", async || steps.load(Ordering::Relaxed) > goal).await;
    };
    for round in 0..3 {
        let writers = clients.iter().cycle().take(6).chain([&far]).zip(10 * round as u64..);
        let mut writers = JoinSet::from_iter(writers.map(|(client, seed)| churn(client.clone(), seed, steps.clone())));
        for _ in 0..3 {
            advance().await;
            let door = &site[dice.usize(..3)].door;
            door.cut();
            door.heal();
        }
        site[round].kill();
        advance().await;
        site.start();
        advance().await;
        writers.shutdown().await;
        let (mut truth, mut hits) = (BTreeMap::new(), 0);
        let all_hits = || clients.iter().map(|client| client.near_cache_stats("r").unwrap().hits).sum::<u64>();
        // A stale value would stay for good, so this could never come true.
        until("every cache equals the site", async || {
            truth = agreed(&[&site[0], &b]);
            let (before, mut are_equal) = (all_hits(), true);
            for (client, key) in clients.iter().flat_map(|client| (0..KEYS).map(move |key| (client, format!("k{key}"))))
            {
                are_equal &= client.get::<Value>("r", &key).await.ok() == Some(truth.get(&key).cloned());
            }
            hits = all_hits() - before;
            let matching = Vec::from_iter(
                truth
                    .iter()
                    .filter(|(_, value)| value["n"].as_u64() < Some(50))
                    .map(|(key, value)| json!({ "key": key, "value": value })),
            );
            are_equal
                && hits == 2 * truth.len() as u64
                && views
                    .iter()
                    .all(|view| json!(view.entries().unwrap()) == json!(matching) && view.status().is_current)
        })
        .await;
        assert!(hits > 0 && views.iter().all(|view| view.status().is_complete));
    }
}
