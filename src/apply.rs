//! `apply`.

use std::path::PathBuf;

use serde_json::json;
use tidegate_client::{Client, ConfigChange, OnDataLoss};
use tidegate_server::Config;

use crate::output::{Output, say, table};

#[derive(clap::Args)]
pub(crate) struct Options {
    file: PathBuf,
    /// Only show what would change
    #[arg(long)]
    dry_run: bool,
    /// Also make the changes that destroy entries, drop a backlog or take protection away
    #[arg(long)]
    force: bool,
}

pub(crate) async fn run(
    client: &Client,
    output: Output,
    Options { file, dry_run, force }: Options,
) -> anyhow::Result<()> {
    let text = Config::portable(&file)?;
    let on_data_loss = if force { OnDataLoss::Force } else { OnDataLoss::Hold };
    let changes =
        if dry_run { client.plan(&text, on_data_loss).await? } else { client.apply(&text, on_data_loss).await? };
    let held = changes.iter().filter(|change| change.held.is_some()).count();
    let total = changes.len();
    match output {
        Output::Json => say(json!({ "changes": changes, "dry_run": dry_run }))?,
        Output::Tables if changes.is_empty() => say("The site is as the file says.")?,
        Output::Tables => {
            let row = |ConfigChange { action, kind, name, keys, held, .. }| {
                let outcome = held
                    .map_or((if dry_run { "would be made" } else { "made" }).into(), |why| format!("held back: {why}"));
                [action, kind, name, keys.join(", "), outcome]
            };
            table(
                [["CHANGE", "OF", "NAME", "KEYS", "OUTCOME"].map(String::from)]
                    .into_iter()
                    .chain(changes.into_iter().map(row)),
            )?;
        }
    }
    anyhow::ensure!(dry_run || held == 0, "{held} of {total} changes were held back, and {} made", total - held);
    Ok(())
}
