//! Typed updates, and a durable subscription that goes on where it was acknowledged, on a temporary site.

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use tidegate_client::{Client, Delivery, Op, Subscription};
use tidegate_server::{Config, Member};

const CONFIG: &str = "site.name = 'london'\napi.listen = '127.0.0.1:0'\nregion.stock = {}";

#[derive(Default, Serialize, Deserialize)]
struct Stock {
    count: u64,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let mut subscription = Subscription::default();
    subscription.interest.region = Some("stock".into());
    for round in 1..=2 {
        let member = Member::start(Config::parse(CONFIG, folder.path().join("london.toml"))?).await?;
        let client = Client::of_members([member.api_url()])?;
        client.subscribe("audit", &subscription).await?;
        client.update("stock", "tea", |old: Option<Stock>| Stock { count: old.unwrap_or_default().count + 1 }).await?;

        let (mut events, mut counts) = (client.consume("audit", &Delivery::default()).await?, Vec::new());
        while let Some(event) = events.try_next().await?.filter(|event| event.op != Op::Live) {
            if let Some(value) = &event.value {
                counts.push(serde_json::from_str::<Stock>(value.get())?.count);
                client.acknowledge("audit", &event.id).await?;
            }
        }
        println!("after start {round}, the subscription gives {counts:?}");
        anyhow::ensure!(counts == [round]);
        member.stop().await;
    }
    Ok(())
}
