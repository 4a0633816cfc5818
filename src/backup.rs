//! `backup`, `restore`, `recover` and `check-data`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::json;
use tidegate_client::Client;
use tidegate_server::Config;
use tidegate_server::offline::{self, BackupSummary, Findings};

use crate::output::{Output, count, plain, say};
use crate::partial::{PRIVATE, Partial};
use crate::serve::stop_signal;

#[derive(clap::Args)]
pub(crate) struct RestoreOptions {
    file: PathBuf,
    /// Of the member to restore into, whose data folder must be absent or empty
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Only verify the backup
    #[arg(long, conflicts_with = "config")]
    check: bool,
    /// Have the site reach other sites, listeners, sources and stores as soon as it starts. Never for a drill
    #[arg(long, conflicts_with = "check")]
    connect: bool,
}

#[derive(clap::Args)]
pub(crate) struct RecoverOptions {
    /// Of the member that has survived
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Accept that the last acknowledged writes may be missing
    #[arg(long)]
    force: bool,
}

pub(crate) async fn take(client: &Client, output: Output, path: &Path) -> anyhow::Result<()> {
    let place = || path.display().to_string();
    ensure!(path != Path::new("-"), "a backup goes to a file, so that it can be verified");
    let is_other = existing(path)?.is_some_and(|there| !offline::is_backup(there));
    ensure!(!is_other, "{} is no backup, and is not replaced", place());
    let (stop, mut partial) = (stop_signal()?, Partial::begin(path, PRIVATE).with_context(place)?);
    let progress = ProgressBar::no_length().with_style(ProgressStyle::with_template("{bytes} at {bytes_per_sec}")?);
    let receiving = async {
        let mut backup = client.backup().await?;
        while let Some(piece) = backup.next_piece().await.context("the backup is incomplete, and is not kept")? {
            partial.file.write_all(&piece).with_context(place)?;
            progress.inc(piece.len() as u64);
        }
        anyhow::Ok(())
    };
    tokio::select! {
        outcome = receiving => outcome?,
        () = stop => anyhow::bail!("the backup was interrupted, and is not kept"),
    }
    progress.finish_and_clear();
    let backup = offline::verify(BufReader::new(partial.file.reopen()?)).context("what has arrived is not kept")?;
    if let Some(old) = existing(path)? {
        offline::check_replacement(old, partial.file.reopen()?)
            .with_context(|| format!("{} is not replaced; move it away, or give another name", place()))?;
    }
    partial.finish().with_context(place)?;
    tell(output, "Saved", &backup)
}

/// The file that has the name, unless there is none or it is empty.
fn existing(path: &Path) -> anyhow::Result<Option<File>> {
    let is_there = path.metadata().is_ok_and(|there| there.is_file() && there.len() > 0);
    is_there.then(|| File::open(path).with_context(|| path.display().to_string())).transpose()
}

pub(crate) fn restore(
    output: Output,
    RestoreOptions { file, config, check, connect }: &RestoreOptions,
) -> anyhow::Result<()> {
    ensure!(*check || config.is_some(), "give the member's --config, or --check to only verify the backup");
    let (place, config) = (|| file.display().to_string(), config.as_deref().map(Config::load).transpose()?);
    let source = BufReader::new(File::open(file).with_context(place)?);
    let Some(config) = config else { return tell(output, "Verified", &offline::verify(source).with_context(place)?) };
    let restore = if *connect { offline::restore_connected } else { offline::restore };
    tell(output, "Restored", &restore(source, &config).with_context(|| format!("cannot restore {}", place()))?)?;
    if !connect && output == Output::Tables {
        say("It will reach no other site, listener, source or store until you run `tidegate site connect`.")?;
    }
    Ok(())
}

fn tell(output: Output, deed: &str, BackupSummary { site, time, bytes, .. }: &BackupSummary) -> anyhow::Result<()> {
    let time = humantime::format_rfc3339_millis(*time).to_string();
    let text = format!("{deed} site {site} as of {time} ({}).", HumanBytes(*bytes));
    Ok(output.either(text, &json!({ "site": site, "time": time, "bytes": bytes }))?)
}

pub(crate) fn recover(output: Output, RecoverOptions { config, force }: &RecoverOptions) -> anyhow::Result<()> {
    let config = Config::load(config)?;
    ensure!(
        force,
        "this member may lack the last acknowledged writes, and the others can come back only with empty folders; give --force if they are lost for good"
    );
    offline::recover(&config)?;
    let text =
        format!("This member is now all of site {}. Start it, and then the others with empty folders.", config.site());
    Ok(output.either(text, &json!({ "recovered": config.site() }))?)
}

pub(crate) fn check_data(output: Output, folder: &Path) -> anyhow::Result<()> {
    let Findings { shards, records, rows, damage, .. } = offline::check_data(folder)?;
    let faults: String = damage.iter().map(|fault| plain(fault) + "\n").collect();
    let text = format!("{faults}Read {} records and {} rows of {shards} shards.", count(records), count(rows));
    output.either(text, &json!({ "shards": shards, "records": records, "rows": rows, "damage": damage }))?;
    ensure!(damage.is_empty(), "the folder is damaged; faults found: {}", damage.len());
    Ok(())
}
