//! `cluster`: a site's members, and moving copies between them.

use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar};
use serde_json::json;
use tidegate_client::{Client, Move, Placement, ShardStatus};

use crate::output::{Output, plain, say, table};
use crate::status;

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the members
    Members,
    /// Spread copies evenly over members, zones and hosts
    Rebalance(Manner),
    /// Move one copy of a shard
    Move {
        /// Its number, or `catalog`
        shard: String,
        /// The member that has the copy
        from: String,
        /// The member to get it
        to: String,
        #[command(flatten)]
        manner: Manner,
    },
    /// Move a member's copies away, and give it no more
    Drain(Subject),
    /// Let a drained member hold copies again
    Activate(Subject),
    /// Move a member's copies away, and then forget it. It may be down
    Remove(Subject),
}

#[derive(clap::Args)]
pub(crate) struct Subject {
    member: String,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
pub(crate) struct Manner {
    /// Only show what would move
    #[arg(long)]
    simulate: bool,
    /// Return at once. The copies move either way
    #[arg(long)]
    no_wait: bool,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    let (placement, manner) = match command {
        Command::Members => {
            let members = client.members().await?;
            return Ok(if output == Output::Json {
                say(json!({ "members": members }))
            } else {
                status::members(members)
            }?);
        }
        Command::Rebalance(manner) => (Placement::Rebalance, manner),
        Command::Move { shard, from, to, manner } => (Placement::Move { shard, from, to }, manner),
        Command::Drain(Subject { member, manner }) => (Placement::Drain(member), manner),
        Command::Activate(Subject { member, manner }) => (Placement::Activate(member), manner),
        Command::Remove(Subject { member, manner }) => (Placement::Remove(member), manner),
    };
    let moves =
        if manner.simulate { client.plan_placement(&placement).await? } else { client.place(&placement).await? };
    if output == Output::Json || moves.is_empty() {
        output.either("No copy needs to move.", &json!({ "moves": moves }))?;
    } else {
        let rows = moves
            .into_iter()
            .map(|Move { shard, from, to, .. }| [Some(shard), from, to].map(|name| name.unwrap_or("-".into())));
        table([["SHARD", "FROM", "TO"].map(String::from)].into_iter().chain(rows))?;
    }
    if !manner.simulate && !manner.no_wait {
        follow(client, &placement).await?;
        if output == Output::Tables {
            say("Done.")?;
        }
    }
    Ok(())
}

/// Shows progress on standard error until no shard is moving, and a removed member is gone.
async fn follow(client: &Client, placement: &Placement) -> anyhow::Result<()> {
    let (spinner, mut reported) = (ProgressBar::new_spinner(), 0);
    loop {
        let status = client.status().await?;
        let moving: Vec<_> = status.shards.iter().filter(|shard| shard.moving).collect();
        if moving.is_empty()
            && !status.members.iter().any(|member| *placement == Placement::Remove(member.name.clone()))
        {
            spinner.finish_and_clear();
            return Ok(());
        }
        let details: Vec<_> = moving.iter().map(|shard| progress(shard)).collect();
        let line = plain(&format!("Shards still moving: {}. {}", moving.len(), details.join("; ")));
        if std::mem::replace(&mut reported, moving.len()) != moving.len() && spinner.is_hidden() {
            eprintln!("{line}");
        }
        spinner.set_message(line);
        spinner.tick();
        tokio::time::sleep(POLL).await;
    }
}

fn progress(shard: &ShardStatus) -> String {
    let joining = shard.copies.iter().filter(|copy| copy.state == "joining");
    match joining.map(|copy| copy.bytes).min() {
        _ if shard.leader.is_none() => format!("{} has no leader", shard.shard),
        Some(bytes) => format!("{} has copied {}", shard.shard, HumanBytes(bytes)),
        None if shard.copies.iter().any(|copy| copy.state == "down") => {
            format!("{} has a copy that is down", shard.shard)
        }
        None => format!("{} is changing its voters", shard.shard),
    }
}
