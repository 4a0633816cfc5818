//! A member inside a program, with a listener that keeps a running total of the large orders.
//!
//! Run it with `cargo run -p tidegate-server --example listener`.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tidegate_client::{Client, Queue};
use tidegate_server::{Config, Event, Listener, ListenerError, Member};
use tokio::sync::Mutex;

const CONFIG: &str = r#"
    site.name = "london"
    api.listen = "127.0.0.1:0"
    region.orders = {}

    [listener.large-orders]
    custom = "totals"
    where = "total >= 100"
    start = "snapshot"
"#;

#[derive(Deserialize)]
struct Order {
    total: u64,
}

/// It keeps each order's total rather than adding them up, so an event that comes twice does no harm.
#[derive(Clone, Default)]
struct Totals(Arc<Mutex<BTreeMap<String, u64>>>);

impl Listener for Totals {
    async fn on_events(&self, events: Vec<Event>) -> Result<(), ListenerError> {
        let mut totals = self.0.lock().await;
        for event in events {
            match (event.key, event.value) {
                (Some(key), Some(value)) => {
                    let order: Order = serde_json::from_str(value.get()).map_err(ListenerError::rejected)?;
                    totals.insert(key, order.total);
                }
                (Some(key), None) => drop(totals.remove(&key)),
                // A reset or a clear.
                (None, _) => totals.clear(),
            }
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (folder, totals) = (tempfile::tempdir()?, Totals::default());
    let config = Config::parse(CONFIG, folder.path().join("london.toml"))?.with_listener("totals", totals.clone());
    let member = Member::start(config).await?;
    let client = Client::new(&format!("http://{}", member.api_address()))?;
    for (key, total) in [("o-1", 250), ("o-2", 40), ("o-3", 120), ("o-1", 30)] {
        client.put("orders", key, &json!({ "total": total })).await?;
        client.drain(&Queue::Listener("large-orders".into()), Duration::from_secs(10)).await?;
        println!("{key} is {total}, and the large orders come to {}", totals.0.lock().await.values().sum::<u64>());
    }
    member.stop().await;
    Ok(())
}
