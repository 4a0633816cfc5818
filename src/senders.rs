//! `sender`: what can be done to any queue, and comparing or mending its site.

use anyhow::bail;
use futures_util::TryStreamExt;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::json;
use tidegate_client::{Client, Lines, Queue, RepairLine};

use crate::output::{Output, count, plain};
use crate::queues::{self, SenderSettings};

/// Without `--all`, this many differences are listed.
const LISTED: usize = 100;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    #[command(flatten)]
    Queue(queues::Command<queues::Settings<SenderSettings>>),
    /// Count and list what the remote site lacks
    Verify(Repair),
    /// Push what the remote site lacks, destroys included
    Sync(Repair),
}

#[derive(clap::Args)]
pub(crate) struct Repair {
    name: String,
    /// List every difference, not only the first 100
    #[arg(long)]
    all: bool,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Queue(command) => queues::run(client, output, Queue::Sender, command).await,
        Command::Verify(Repair { name, all }) => follow(client.verify(&name).await?, output, all, "Found").await,
        Command::Sync(Repair { name, all }) => follow(client.sync(&name).await?, output, all, "Mended").await,
    }
}

/// As JSON, the result is one object; with `all`, a line for each difference comes before it.
async fn follow(mut lines: Lines<RepairLine>, output: Output, all: bool, verb: &str) -> anyhow::Result<()> {
    let bar = ProgressBar::new(1000).with_style(ProgressStyle::with_template("{wide_bar} {percent}%  {msg}")?);
    let mut listed = Vec::new();
    while let Some(line) = lines.try_next().await? {
        match &line {
            RepairLine::Progress { done, found, .. } => {
                bar.set_position((done * 1000.0) as u64);
                bar.set_message(format!("{} differences", count(*found)));
            }
            RepairLine::Difference { region, key, lacks, .. } if all || listed.len() < LISTED => {
                if all || output == Output::Tables {
                    bar.suspend(|| output.either(plain(&format!("lacks {lacks:7}  {region}  {key}")), &json!(line)))?;
                }
                listed.extend((!all).then_some(line));
            }
            RepairLine::Summary { differences, absent_regions, link_bytes, .. } => {
                bar.finish_and_clear();
                let text = format!(
                    "{verb} {} difference{}, with {} on the link.",
                    count(*differences),
                    if *differences == 1 { "" } else { "s" },
                    HumanBytes(*link_bytes)
                );
                let mut summary = json!(line);
                if !all {
                    summary["listed"] = json!(listed);
                }
                output.either(text, &summary)?;
                if !absent_regions.is_empty() {
                    let regions = plain(&absent_regions.join(", "));
                    bail!(
                        "the remote site lacks or refuses these regions, so nothing of them can be mended: {regions}"
                    );
                }
                return Ok(());
            }
            RepairLine::Failure { error, .. } => bail!("{}", plain(error)),
            _ => {}
        }
    }
    bail!("the answer ended before the work did")
}
