//! `status`.

use indicatif::HumanBytes;
use tidegate_client::Client;

use crate::output::{Output, count, plain, say, table};

pub(crate) async fn run(client: &Client, output: Output) -> anyhow::Result<()> {
    let status = client.status().await?;
    if output == Output::Json {
        return Ok(say(serde_json::to_string(&status)?)?);
    }
    say(plain(&format!("Site {}, with regions: {}", status.site, status.regions.join(", "))))?;
    if !status.senders.is_empty() {
        let senders = status.senders.into_iter().map(|(name, sender)| {
            let lag = format!("{:.1} s", sender.lag_seconds);
            [name, sender.state, count(sender.pending), lag, sender.problem.unwrap_or_default()]
        });
        say("")?;
        table([["SENDER", "STATE", "PENDING", "LAG", ""].map(String::from)].into_iter().chain(senders))?;
    }
    let shards = status.shards.into_iter().map(|shard| {
        [
            shard.shard.to_string(),
            shard.state,
            HumanBytes(shard.log_bytes).to_string(),
            shard.problem.unwrap_or_default(),
        ]
    });
    say("")?;
    Ok(table([["SHARD", "STATE", "LOG", ""].map(String::from)].into_iter().chain(shards))?)
}
