//! `store`: looking at the database behind a region, flushing it, and loading from it.

use std::time::Duration;

use anyhow::{Context, bail};
use indicatif::ProgressBar;
use serde_json::json;
use tidegate_client::{Client, LoadStatus, OnExisting};

use crate::output::{Output, count, fields, plain};

const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the state of a region's store, and how far a load has got
    Show { region: String },
    /// Wait until the store has all that has been written, and fail if it has rejected any
    Flush {
        region: String,
        #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
        timeout: Duration,
    },
    /// Load some keys from the store, or all
    Load {
        region: String,
        #[arg(value_name = "KEY")]
        keys: Vec<String>,
        /// Also replace the values that the region has
        #[arg(long)]
        replace: bool,
        /// Do not wait for a load of all keys to end
        #[arg(long, conflicts_with = "keys")]
        detach: bool,
    },
    /// End a load of all keys
    Cancel { region: String },
    /// Flush the store, and evict all of the region's entries at this site
    Evict { region: String },
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Show { region } => fields(output, &json!(client.store_status(&region).await?))?,
        Command::Flush { region, timeout } => {
            client.flush(&region, timeout).await?;
            let json = json!({ "flushed": region, "dead_letters": 0 });
            output.either(format!("The store of {region} has every write."), &json)?;
        }
        Command::Load { region, keys, replace, .. } if !keys.is_empty() => {
            report(
                output,
                &client
                    .load_keys(&region, &Vec::from_iter(keys.iter().map(String::as_str)), on_existing(replace))
                    .await?,
            )?;
        }
        Command::Load { region, replace, detach, .. } => {
            let id = client.load_all(&region, on_existing(replace)).await?;
            if detach {
                output.either(
                    format!("The load has begun. `tidegate store show {region}` tells how far it is."),
                    &json!({ "id": id }),
                )?;
            } else {
                report(output, &follow(client, &region, id).await?)?;
            }
        }
        Command::Cancel { region } => {
            client.cancel_load(&region).await?;
            output.either(format!("The region {region} is not being loaded."), &json!({ "cancelled": region }))?;
        }
        Command::Evict { region } => {
            client.evict_all(&region).await?;
            output.either(format!("The entries of {region} are evicted."), &json!({ "evicted": region }))?;
        }
    }
    Ok(())
}

async fn follow(client: &Client, region: &str, id: String) -> anyhow::Result<LoadStatus> {
    let (progress, is_ours) = (ProgressBar::new_spinner(), |load: &LoadStatus| load.id.as_ref() == Some(&id));
    loop {
        let store = client.store_status(region).await?;
        let Some(load) = store.loading.filter(is_ours) else {
            progress.finish_and_clear();
            return store.last_load.filter(is_ours).context("the load has been cancelled");
        };
        if let Some(problem) = store.problem {
            progress.finish_and_clear();
            bail!("{}; the load goes on trying until `tidegate store cancel {region}`", plain(&problem));
        }
        progress.set_message(format!("{} keys", count(load.keys)));
        tokio::time::sleep(POLL).await;
    }
}

fn report(output: Output, load: &LoadStatus) -> anyhow::Result<()> {
    output.either(format!("Loaded {} rows for {} keys.", count(load.loaded), count(load.keys)), &json!(load))?;
    match &load.failure {
        Some(failure) => bail!("{} rows make no entry; the last: {}", count(load.failed), plain(failure)),
        None => Ok(()),
    }
}

fn on_existing(replace: bool) -> OnExisting {
    if replace { OnExisting::Replace } else { OnExisting::Keep }
}
