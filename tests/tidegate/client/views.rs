//! The query cache.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tidegate_client::{Client, EvictionPolicy, Op, Query, QueryCache, QueryCacheSettings};

use super::{client_of, until};
use crate::harness::{Member, churn, wait_for};

async fn view(client: &Client, change: impl FnOnce(&mut QueryCacheSettings)) -> QueryCache {
    let mut settings = QueryCacheSettings::new("r", "n >= $1");
    settings.params.push(10.into());
    change(&mut settings);
    QueryCache::open(client, settings).await.unwrap()
}

fn order(number: u64) -> Value {
    json!({ "n": number, "group": number % 7, "tags": [number % 2, number % 3] })
}

#[tokio::test(flavor = "multi_thread")]
async fn local_queries_give_the_sites_answers_through_indexes_that_follow_changes() {
    let a = Member::new("a", "").started();
    (0..60).for_each(|number| a.put(&format!("k{number}"), order(number)));
    let client = client_of(&a);
    let cache = view(&client, |settings| {
        settings.indexes = [("g", "group"), ("t", "tags[*]")].map(|(name, of)| (name.into(), of.into())).into()
    })
    .await;
    cache.add_index("n", "n").unwrap();
    assert!(cache.len() == 50 && cache.status().is_complete);
    let heard = Arc::new(Mutex::new(Vec::new()));
    let kept = heard.clone();
    cache.add_listener(|_| panic!("this one is broken"));
    cache.add_listener(move |event| kept.lock().unwrap().push(event.op));
    [("k1", 99), ("k20", 71), ("k21", 1)].iter().for_each(|(key, number)| a.put(key, order(*number)));
    until("the changes arrive", async || *heard.lock().unwrap() == [Op::Create, Op::Update, Op::Destroy]).await;
    for (rest, index) in [
        ("AND r.group = 1 ORDER BY r.n", "index g"),
        ("AND r.n < 25 ORDER BY r.n", "index n"),
        ("ORDER BY r.n DESC LIMIT 3", "index n"),
        ("AND r.tags.contains(1) ORDER BY r.n", "index t"),
    ] {
        let query = Query::new(format!("SELECT r.n FROM /r r WHERE r.n >= 10 {rest}"));
        assert_eq!(cache.query::<u64>(&query).unwrap(), client.query_rows::<u64>(&query).await.unwrap());
        assert!(cache.explain(&query).unwrap().concat().contains(index), "{:?}", cache.explain(&query));
    }
    assert_eq!((cache.get("k20").await.unwrap(), cache.get::<Value>("k21").await.unwrap()), (Some(order(71)), None));
    assert!(cache.query::<u64>(&Query::new("SELECT * FROM /other")).unwrap_err().to_string().contains("has region r"));
    assert!(
        QueryCache::open(&client, QueryCacheSettings::new("r", "n >")).await.unwrap_err().to_string().contains("400")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_of_keys_fetches_values_and_one_that_is_not_populated_or_evicts_says_so() {
    let a = Member::new("a", "").started();
    (10..13).for_each(|number| a.put(&format!("k{number}"), order(number)));
    let client = client_of(&a);
    let keys = view(&client, |settings| settings.keys_only = true).await;
    assert!(keys.get("k10").await.unwrap() == Some(order(10)) && keys.entries().is_err());
    let later = view(&client, |settings| settings.populate = false).await;
    let lru = view(&client, |settings| settings.max_entries = 3).await;
    let lfu = view(&client, |settings| (settings.max_entries, settings.policy) = (3, EvictionPolicy::Lfu)).await;
    assert_eq!(
        [&keys, &later, &lru].map(|cache| (cache.len(), cache.status().is_complete)),
        [(3, true), (0, false), (3, true)]
    );
    for key in ["k10", "k10", "k10", "k11", "k12"] {
        assert!(lru.get::<Value>(key).await.unwrap().and(lfu.get::<Value>(key).await.unwrap()).is_some());
    }
    a.put("k13", order(13));
    until("it arrives", async || [&keys, &later, &lru, &lfu].iter().all(|cache| cache.contains("k13"))).await;
    assert_eq!(later.keys(), ["k13"]);
    assert_eq!((lru.status().is_complete, lru.status().evicted), (false, 1));
    // With the site out of reach, only the values that a view still holds can be read.
    a.door.cut();
    for (cache, evicted) in [(&lru, "k10"), (&lfu, "k11")] {
        for key in cache.keys() {
            assert_eq!(cache.get::<Value>(&key).await.is_err(), key == evicted, "{key}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_holds_all_that_matches_by_default() {
    let a = Member::new("a", "shards = 1").started();
    a.load((0..10_500).map(|n| format!("{{\"key\":\"k{n}\",\"value\":{{\"n\":10}}}}\n")).collect());
    let cache = view(&client_of(&a), |_| {}).await;
    assert_eq!(cache.query::<u64>(&Query::new("SELECT r.n FROM /r r")).unwrap().len(), 10_500);
    assert!(cache.status().is_complete);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_that_has_evicted_gives_whole_answers_or_none() {
    let a = Member::new("a", "shards = 1").started();
    (10..15).for_each(|number| a.put(&format!("k{number}"), order(number)));
    let cache = view(&client_of(&a), |settings| settings.max_entries = 2).await;
    let all = Query::new("SELECT r.n FROM /r r");
    assert_eq!((cache.len(), cache.keys().join(" ")), (5, "k10 k11 k12 k13 k14".into()));
    for number in 10..15 {
        assert_eq!(cache.get(&format!("k{number}")).await.unwrap(), Some(order(number)));
    }
    assert!(cache.query::<u64>(&all).unwrap_err().to_string().contains("evicted 3 of its 5 values"));
    assert!(cache.entries().is_err());
    (11..15).for_each(|number| a.delete(&format!("k{number}")));
    a.put("k10", order(20));
    until("it is whole again", async || cache.status().is_complete).await;
    assert_eq!(cache.query::<u64>(&all).unwrap(), [20]);
}

#[tokio::test(flavor = "multi_thread")]
async fn lost_events_are_reported_and_made_up_for_by_a_snapshot_and_a_region_may_be_destroyed() {
    let mut a = Member::new("a", "shards = 1\nmax-backlog = '16MiB'");
    a.config += "[region.noise]";
    let a = a.started();
    a.put("gone", order(10));
    let (cache, heard) = (view(&client_of(&a), |_| {}).await, Arc::new(Mutex::new(Vec::new())));
    let kept = heard.clone();
    let answered = Arc::new(Mutex::new(Vec::new()));
    let same = cache.clone();
    let answers = answered.clone();
    cache.add_listener(move |_| answers.lock().unwrap().push(same.entries().is_ok()));
    cache.add_listener(move |event| kept.lock().unwrap().push(event.op));
    a.door.cut();
    until("the loss is told", async || !cache.status().is_current).await;
    a.delete("gone");
    a.put("new", order(11));
    (0..12).for_each(|round| {
        assert_eq!(a.call("POST", "/v1/regions/noise/entries", &[], churn(0..40, 100_000, round)).status, 200)
    });
    wait_for("the log is cut", || a.log_bytes() < 32 << 20);
    a.door.heal();
    until("it is live", async || heard.lock().unwrap().last() == Some(&Op::Live)).await;
    assert_eq!(*heard.lock().unwrap(), [Op::Disconnected, Op::Reconnected, Op::Reset, Op::Snapshot, Op::Live]);
    assert_eq!(*answered.lock().unwrap(), [true, true, false, false, true], "a half filled view has answered");
    assert_eq!((cache.keys(), cache.status().resets, cache.status().is_complete), (vec!["new".into()], 1, true));
    a.command("region destroy r --force");
    a.command("region create r");
    a.put("again", order(12));
    until("the new region shows", async || cache.keys() == ["again"]).await;
}
