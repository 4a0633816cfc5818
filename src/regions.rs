//! `region`: listing, creating and destroying regions.

use anyhow::ensure;
use serde_json::json;
use tidegate_client::{Client, RegionType};

use crate::output::{Output, say, table};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Spread over the shards
    Partition,
    /// Whole on every member that holds data
    Replicate,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the site's regions
    List,
    /// Create a region at this site
    Create {
        name: String,
        #[arg(long = "type", default_value = "partition")]
        kind: Kind,
    },
    /// Destroy a region and all its entries, at this site
    Destroy {
        name: String,
        /// Destroy it even if it holds entries
        #[arg(long)]
        force: bool,
    },
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List if output == Output::Json => say(json!({ "regions": client.regions().await? }))?,
        Command::List => {
            let rows = client
                .regions()
                .await?
                .into_iter()
                .map(|region| [region.name, format!("{:?}", region.kind).to_lowercase()]);
            table([["REGION", "TYPE"].map(String::from)].into_iter().chain(rows))?;
        }
        Command::Create { name, kind } => {
            let kind = if matches!(kind, Kind::Replicate) { RegionType::Replicate } else { RegionType::Partition };
            client.create_region(&name, kind).await?;
            output.either(format!("The site has the region {name}."), &json!({ "created": name }))?;
        }
        Command::Destroy { name, force } => {
            let is_empty = async || {
                anyhow::Ok(futures_util::TryStreamExt::try_next(&mut client.dump(&name).await?).await?.is_none())
            };
            ensure!(force || is_empty().await?, "region {name} holds entries; add --force to destroy them with it");
            client.destroy_region(&name).await?;
            output.either(format!("The region {name} is destroyed."), &json!({ "destroyed": name }))?;
        }
    }
    Ok(())
}
