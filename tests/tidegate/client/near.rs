//! The near cache.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use tidegate_client::{
    Batch, Client, FunctionCode, FunctionTarget, NearCacheFormat, NearCacheSettings, OnFailover, Transaction,
};

use super::{client_of, requests, until};
use crate::harness::{Database, Member};

async fn cached(member: &Member, change: impl FnOnce(&mut NearCacheSettings)) -> Client {
    let mut settings = NearCacheSettings::default();
    settings.max_silence = Duration::from_secs(60);
    change(&mut settings);
    let client = client_of(member).with_near_cache("*", settings).unwrap();
    read(&client, "first").await;
    until("it answers", async || client.near_cache_stats("r").unwrap().is_answering).await;
    client
}

async fn read(client: &Client, key: &str) -> Option<u64> {
    client.get("r", key).await.unwrap()
}

fn hits(client: &Client) -> u64 {
    client.near_cache_stats("r").unwrap().hits
}

/// Reads until that is a hit.
async fn warm(client: &Client, key: &str) {
    let before = hits(client);
    until("it is kept", async || read(client, key).await.is_some() && hits(client) > before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn hits_ask_no_member_and_changes_clears_and_expiry_elsewhere_are_followed() {
    let a = Member::new("a", "").started();
    a.put("k", 1);
    let client = cached(&a, |settings| settings.format = NearCacheFormat::Object).await;
    let [first, second] = [client.get_shared::<u64>("r", "k").await, client.get_shared("r", "k").await]
        .map(|value| value.unwrap().unwrap());
    assert!(Arc::ptr_eq(&first, &second) && read(&client, "k").await == Some(1));
    assert_eq!((requests(&a, "GET", "{key}"), hits(&client)), (2, 2));
    a.put("k", 2);
    until("the update shows", async || read(&client, "k").await == Some(2)).await;
    a.put("k?ttl=1s", 3);
    until("the expiry shows", async || read(&client, "k").await.is_none()).await;
    a.put("k", 4);
    warm(&client, "k").await;
    a.command("region clear r --force");
    until("the clear shows", async || read(&client, "k").await.is_none()).await;
    a.put("k", 5);
    warm(&client, "k").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_reads_each_kind_of_its_own_writes_at_once_even_with_no_stream() {
    let a = Member::new("a", "").started();
    a.put("k", 0);
    let client = cached(&a, |settings| settings.invalidate = false).await;
    client
        .set_function("f", &FunctionCode::Rhai("fn run(keys, args) { put(keys[0], args) }".into()), OnFailover::Fail)
        .await
        .unwrap();
    for value in 1..=7 {
        warm(&client, "k").await;
        let (other, mut batch, mut transaction) = (client.with_ttl(None), Batch::new(), Transaction::new());
        match value {
            1 => other.put("r", "k", &value).await,
            2 => other.patch("r", "k", &value).await,
            3 => other.update("r", "k", |_| value).await.map(drop),
            4 => other.write("r", batch.put("k", &value).unwrap().clone()).await.map(drop),
            5 => other.commit(transaction.put("r", "k", &value).unwrap()).await.map(drop),
            6 => {
                other
                    .run_function("f", FunctionTarget::Keys("r", &["k"]), &value)
                    .await
                    .unwrap()
                    .try_for_each(async |_| Ok(()))
                    .await
            }
            _ => other.clear("r").await,
        }
        .unwrap();
        assert_eq!(read(&client, "k").await, Some(value).filter(|value| *value < 7));
    }
    assert!(client.streams().await.unwrap().is_empty());
    for limit in [
        |settings: &mut NearCacheSettings| settings.ttl = Some(Duration::from_millis(50)),
        |settings: &mut NearCacheSettings| settings.max_idle = Some(Duration::from_millis(50)),
    ] {
        a.put("k", 8);
        let brief = cached(&a, |settings| (settings.invalidate, _) = (false, limit(settings))).await;
        warm(&brief, "k").await;
        a.put("k", 9);
        until("it is given up", async || brief.near_cache_stats("r").unwrap().entries == 0).await;
        assert_eq!(read(&brief, "k").await, Some(9));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn its_own_put_is_kept_through_its_event_unless_a_writer_may_have_amended_it() {
    let a = Member::new("a", "shards = 1").started();
    a.put("marker", 0);
    let client = cached(&a, |settings| settings.cache_puts = true).await;
    warm(&client, "marker").await;
    client.put("r", "k", &1).await.unwrap();
    a.put("marker", 1);
    until("the later event has come", async || read(&client, "marker").await == Some(1)).await;
    let before = hits(&client);
    assert_eq!((read(&client, "k").await, hits(&client)), (Some(1), before + 1));
    client
        .set_region("r", &serde_json::json!({ "writer": { "rhai": "fn before_write(write) { #{ value: 7 } }" } }))
        .await
        .unwrap();
    client.put("r", "k", &2).await.unwrap();
    assert_eq!(read(&client, "k").await, Some(7));
}

#[tokio::test(flavor = "multi_thread")]
async fn it_stops_answering_while_its_stream_is_silent_and_keeps_what_has_not_changed() {
    let a = Member::new("a", "").started();
    ["changed", "still"].iter().for_each(|key| a.put(key, 1));
    let client = cached(&a, |settings| settings.max_silence = Duration::from_secs(2)).await;
    warm(&client, "changed").await;
    warm(&client, "still").await;
    a.door.silence("/events");
    a.put("changed", 2);
    until("the site is asked", async || read(&client, "changed").await == Some(2)).await;
    until("the loss is told", async || client.near_cache_stats("r").unwrap().problem.is_some()).await;
    a.door.heal();
    until("it answers again", async || client.near_cache_stats("r").unwrap().is_answering).await;
    let before = hits(&client);
    assert_eq!(
        (read(&client, "still").await, hits(&client), read(&client, "changed").await),
        (Some(1), before + 1, Some(2))
    );
    drop(client);
    until("its stream ends with it", async || {
        a.call("GET", "/v1/streams", &[], "").json()["streams"] == serde_json::json!([])
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_the_region_has_evicted_or_does_not_keep_is_read_again() {
    for keeps in [true, false] {
        let (database, mut a) = (Database::sqlite(), Member::new("a", ""));
        database.sql("CREATE TABLE r (key TEXT PRIMARY KEY, value TEXT); INSERT INTO r VALUES ('k', '1')");
        a.config += &format!("{}keep-entries = {keeps}\n", database.store(""));
        a.start();
        let client = cached(&a, |settings| settings.invalidate = false).await;
        assert_eq!(read(&client, "k").await, Some(1));
        database.sql("UPDATE r SET value = '2'");
        if keeps {
            client.evict_all("r").await.unwrap();
        }
        assert_eq!(read(&client, "k").await, Some(2));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_of_a_region_that_comes_later_begins_with_its_next_use() {
    let a = Member::new("a", "").started();
    let client = cached(&a, |_| {}).await;
    client.get::<u64>("later", "k").await.unwrap_err();
    until("it has given up", async || client.near_cache_stats("later").unwrap().problem.is_some()).await;
    a.command("region create later");
    client.put("later", "k", &1).await.unwrap();
    let is_hit = async || {
        client.get("later", "k").await.unwrap() == Some(1) && client.near_cache_stats("later").unwrap().hits > 0
    };
    until("it answers", is_hit).await;
}

#[tokio::test]
async fn a_client_that_has_stood_still_does_not_go_by_the_lines_that_have_waited() {
    let a = Member::new("a", "").started();
    a.put("k", 1);
    let client = cached(&a, |settings| settings.max_silence = Duration::from_secs(1)).await;
    warm(&client, "k").await;
    // These hold up the one thread, and so the cache's task.
    a.load(crate::harness::bulk(0..20_000, 1));
    a.put("k", 2);
    crate::harness::wait_for("it has lapsed", || !client.near_cache_stats("r").unwrap().is_answering);
    while !client.near_cache_stats("r").unwrap().is_answering {
        tokio::task::yield_now().await;
    }
    assert_eq!(read(&client, "k").await, Some(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_entry_that_is_read_through_the_cache_does_not_go_idle() {
    let mut a = Member::new("a", "shards = 1");
    a.config += "idle-timeout = '4s'\n";
    a.start();
    let client = cached(&a, |_| {}).await;
    a.put("used", 1);
    assert_eq!(read(&client, "used").await, Some(1));
    a.put("unused", 2);
    until("the entry that is not read goes idle", async || {
        assert_eq!(read(&client, "used").await, Some(1));
        client.version("r", "unused").await.unwrap().is_none()
    })
    .await;
    assert_eq!(a.get("used").as_deref(), Some("1"));
    assert!(hits(&client) > 0);
}
