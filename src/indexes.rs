//! `index`.

use serde_json::json;
use tidegate_client::Client;

use crate::output::{Output, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the indexes of all regions
    List,
    /// Create an index at this site, or replace one, and wait up to 30 s for it to be built
    Create {
        region: String,
        name: String,
        /// What to file entries by, like `customer.name` or `lines[*].sku`
        expression: String,
        /// The iterators that the expression uses, like "/orders o, o.lines l"
        #[arg(long)]
        from: Option<String>,
    },
    /// Drop an index at this site
    Drop { region: String, name: String },
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List if output == Output::Json => say(json!({ "indexes": client.indexes().await? }))?,
        Command::List => {
            let rows =
                client.indexes().await?.into_iter().map(|index| {
                    [index.region, index.name, index.state, index.expression, index.from.unwrap_or_default()]
                });
            table([["REGION", "INDEX", "STATE", "EXPRESSION", "FROM"].map(String::from)].into_iter().chain(rows))?;
        }
        Command::Create { region, name, expression, from } => {
            let index = client.create_index(&region, &name, &expression, from.as_deref()).await?;
            output.either(format!("The index {name} of region {region} is {}.", index.state), &json!(index))?;
        }
        Command::Drop { region, name } => {
            client.drop_index(&region, &name).await?;
            output.either(format!("The index {name} of region {region} is dropped."), &json!({ "dropped": name }))?;
        }
    }
    Ok(())
}
