//! `apply`.

use std::path::PathBuf;

use tidegate_client::{Client, OnDataLoss};
use tidegate_server::Config;

use crate::changes::{self, ChangeFlags};
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    file: PathBuf,
    #[command(flatten)]
    flags: ChangeFlags,
}

pub(crate) async fn run(client: &Client, output: Output, Options { file, flags }: Options) -> anyhow::Result<()> {
    let text = Config::portable(&file)?;
    let on_data_loss = if flags.force { OnDataLoss::Force } else { OnDataLoss::Hold };
    let changes =
        if flags.dry_run { client.plan(&text, on_data_loss).await? } else { client.apply(&text, on_data_loss).await? };
    changes::print(output, &changes, flags)?;
    let held = changes.iter().filter(|change| change.held.is_some()).count();
    let total = changes.len();
    anyhow::ensure!(flags.dry_run || held == 0, "{held} of {total} changes were held back, and {} made", total - held);
    Ok(())
}
