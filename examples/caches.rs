//! A near cache and a query cache, on a temporary site.

use std::time::Duration;

use serde_json::json;
use tidegate_client::{NearCacheSettings, Query};
use tidegate_server::{Config, Member};

const CONFIG: &str = r#"
    site.name = "london"
    api.listen = "127.0.0.1:0"
    region.orders = {}
    query-cache.large = { region = "orders", where = "total > 100", indexes = { by-customer = "customer" } }
"#;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let member = Member::start(Config::parse(CONFIG, folder.path().join("london.toml"))?).await?;
    let client = member.client()?.with_near_cache("orders", NearCacheSettings::default())?;
    for (key, customer, total) in [("o-1", "acme", 40), ("o-2", "acme", 250), ("o-3", "zenith", 900)] {
        client.put("orders", key, &json!({ "customer": customer, "total": total })).await?;
    }

    for _ in 0..1000 {
        client.get::<serde_json::Value>("orders", "o-2").await?;
    }
    println!("{:?}", client.near_cache_stats("orders"));

    let large = client.query_cache("large").await?;
    large.add_listener(|event| println!("{:?} {:?}", event.op, event.key));
    client.patch("orders", "o-1", &json!({ "total": 400 })).await?;
    while !large.contains("o-1") {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let sums: Vec<u64> =
        large.query(&Query::new("SELECT SUM(total) FROM /orders WHERE customer = $1").bind("acme")?)?;
    println!("acme's large orders come to {sums:?}");
    anyhow::ensure!(sums == [650]);
    member.stop().await;
    Ok(())
}
