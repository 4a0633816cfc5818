//! `site`: the sites that this one has heard of, and connecting a restored site to them.

use serde_json::json;
use tidegate_client::Client;

use crate::output::{Output, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the sites that this one has heard of
    List,
    /// Stop keeping tombstones for a site that is gone, here and at every site that hears of it
    Retire { name: String },
    /// Take back a retirement made at this site
    Reinstate { name: String },
    /// Let a restored site send to and take from other sites, listeners, sources and stores
    Connect,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List if output == Output::Json => say(json!({ "sites": client.sites().await? }))?,
        Command::List => {
            let rows = client.sites().await?.into_iter().map(|site| {
                let targets = site.sends_to.map_or("not heard from".into(), |targets| targets.join(", "));
                [site.name, targets, site.retired_by.join(", ")]
            });
            table([["SITE", "SENDS TO", "RETIRED BY"].map(String::from)].into_iter().chain(rows))?;
        }
        Command::Retire { name } => {
            client.retire(&name).await?;
            output.either(format!("Site {name} no longer holds tombstones back."), &json!({ "retired": name }))?;
        }
        Command::Connect => {
            client.connect_site().await?;
            output.either("The site is connected.", &json!({ "connected": true }))?;
        }
        Command::Reinstate { name } => {
            client.reinstate(&name).await?;
            output.either(format!("Site {name} is no longer retired by this site."), &json!({ "reinstated": name }))?;
        }
    }
    Ok(())
}
