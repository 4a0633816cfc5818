//! A program's own store, which can be held at any point, so that races come out one way.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tidegate_server::{Client, Config, KeySender, Loader, Member, Store, StoreChange, StoreError};
use tokio::sync::RwLock;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Default)]
struct Shelf {
    rows: Arc<Mutex<HashMap<String, String>>>,
    calls: Arc<Mutex<Vec<String>>>,
    /// A load has read its rows, and a store has not written its own, when it waits at these.
    gates: Arc<[RwLock<()>; 2]>,
}

impl Shelf {
    fn count(&self, call: &str) -> usize {
        self.calls.lock().unwrap().iter().filter(|made| *made == call).count()
    }

    async fn pass(&self, call: String, gate: usize) {
        self.calls.lock().unwrap().push(call);
        drop(self.gates[gate].read().await);
    }

    async fn start(&self, keys: &str) -> (tempfile::TempDir, Member, Client) {
        let (folder, store) = (tempfile::tempdir().unwrap(), format!("{{ {keys} custom = 'shelf', timeout = '1m' }}"));
        let text = format!("site = {{ name = 'a', shards = 1 }}\napi.listen = '127.0.0.1:0'\nregion.r.store = {store}");
        let config = Config::parse(&text, folder.path().join("tidegate.toml")).unwrap();
        let member = Member::start(config.with_store("shelf", self.clone())).await.unwrap();
        member.ready().await.unwrap();
        let client = member.client().unwrap();
        (folder, member, client)
    }
}

impl Loader for Shelf {
    async fn start(&self, region: &str) -> Result<(), StoreError> {
        self.calls.lock().unwrap().push(format!("start {region}"));
        Ok(())
    }

    async fn stop(&self, region: &str) {
        self.calls.lock().unwrap().push(format!("stop {region}"));
    }

    async fn load(&self, _: &str, keys: &[String]) -> Result<HashMap<String, String>, StoreError> {
        assert_ne!(keys, ["panic"]);
        let rows = self.rows.lock().unwrap().clone();
        self.pass(format!("load {}", keys.join(" ")), 0).await;
        Ok(rows)
    }

    async fn keys(&self, _: &str, keys: KeySender) -> Result<(), StoreError> {
        keys.send("hot").await
    }
}

impl Store for Shelf {
    async fn store(&self, changes: &mut [StoreChange<'_>]) -> Result<(), StoreError> {
        self.pass("store".into(), 1).await;
        for change in changes {
            let mut rows = self.rows.lock().unwrap();
            rows.remove(change.key());
            rows.extend(change.value().map(|value| (change.key().into(), value.into())));
            if change.key() == "numbered" {
                change.replace(&json!({ "number": rows.len() }).to_string())?;
            }
        }
        Ok(())
    }
}

async fn until(condition: impl AsyncFn() -> bool) {
    let waiting = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_is_started_and_stopped_once_loads_its_hot_keys_and_amends_what_is_written_through() {
    let shelf = Shelf::default();
    shelf.rows.lock().unwrap().extend(["hot", "cold"].map(|key| (key.into(), "1".into())));
    let (_folder, member, client) = shelf.start("initial-load = 'eager',").await;
    assert_eq!(client.keys("r", "", None, 10).await.unwrap().keys, ["hot"]);
    client.put("r", "numbered", &json!({})).await.unwrap();
    assert_eq!(client.get("r", "numbered").await.unwrap(), Some(json!({ "number": 3 })));
    assert!(client.get::<Value>("r", "panic").await.unwrap_err().to_string().contains("it has panicked"));
    member.stop().await;
    assert_eq!(*shelf.calls.lock().unwrap(), ["start r", "load hot", "store", "stop r"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_misses_make_one_query_and_a_slow_one_undoes_no_write_destroy_or_clear() {
    let shelf = Shelf::default();
    shelf.rows.lock().unwrap().extend(["shared", "put", "destroyed", "cleared"].map(|key| (key.into(), "1".into())));
    let (_folder, member, client) = shelf.start("write-delay = '1ms',").await;
    let read = |key: &'static str| {
        let client = client.clone();
        tokio::spawn(async move { client.get::<u8>("r", key).await.unwrap() })
    };
    let gate = shelf.gates[0].write().await;
    let (shared, reads) = (Vec::from_iter((0..20).map(|_| read("shared"))), ["put", "destroyed"].map(read));
    until(async || ["load shared", "load put", "load destroyed"].iter().all(|call| shelf.count(call) > 0)).await;
    client.put("r", "put", &2).await.unwrap();
    client.delete("r", "destroyed").await.unwrap();
    client.evict_all("r").await.unwrap();
    // Tombstones go within a few rounds of upkeep, unless a load holds them back.
    let (survives, began) =
        (async || client.region("r").await.unwrap().tombstones == Some(2), tokio::time::Instant::now());
    until(async || !survives().await || began.elapsed() > Duration::from_secs(4)).await;
    drop(gate);
    assert!(
        join_all(shared).await.into_iter().all(|value| value.unwrap() == Some(1)) && shelf.count("load shared") == 1
    );
    assert_eq!(Vec::from_iter(join_all(reads).await.into_iter().flatten()), [Some(2), None]);

    let (gate, cleared) = (shelf.gates[0].write().await, read("cleared"));
    until(async || shelf.count("load cleared") > 0).await;
    shelf.rows.lock().unwrap().clear();
    client.clear("r").await.unwrap();
    drop(gate);
    assert_eq!((cleared.await.unwrap(), client.region("r").await.unwrap().entries), (None, Some(0)));
    member.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_during_a_flush_is_stored_after_it() {
    let shelf = Shelf::default();
    let (_folder, member, client) = shelf.start("write-delay = '1ms',").await;
    let gate = shelf.gates[1].write().await;
    client.put("r", "k", &1).await.unwrap();
    until(async || shelf.count("store") > 0).await;
    client.put("r", "k", &2).await.unwrap();
    assert!(client.flush("r", Duration::ZERO).await.is_err());
    drop(gate);
    client.flush("r", PATIENCE).await.unwrap();
    assert_eq!(shelf.rows.lock().unwrap()["k"], "2");
    member.stop().await;
}
