//! `status`.

use std::io;
use std::time::Duration;

use futures_util::TryStreamExt;
use indicatif::HumanBytes;
use tidegate_client::{Client, MemberStatus, ShardStatus, Status};

use crate::output::{Output, count, plain, say, table};

/// Moves a terminal's cursor home, and clears the screen.
const CLEAR: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show it again every second
    #[arg(long)]
    watch: bool,
    /// Print each change of state as it happens
    #[arg(long, conflicts_with = "watch")]
    events: bool,
}

pub(crate) async fn run(client: &Client, output: Output, options: Options) -> anyhow::Result<()> {
    if options.events {
        return follow(client, output).await;
    } else if !options.watch {
        return print(client, output, client.status().await?).await;
    }
    loop {
        let status = client.status().await;
        if output == Output::Tables {
            io::Write::write_all(&mut io::stdout(), CLEAR.as_bytes())?;
        }
        match status {
            Ok(status) => print(client, output, status).await?,
            Err(cause) => eprintln!("{}; trying again", plain(&cause.to_string())),
        }
        io::Write::flush(&mut io::stdout())?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn follow(client: &Client, output: Output) -> anyhow::Result<()> {
    let mut changes = client.state_changes().await?;
    while let Some(change) = changes.try_next().await? {
        let [member, name, state] =
            [&change.member, &change.name, &change.state].map(|field| field.as_deref().unwrap_or_default());
        let cause = change.cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default();
        if change.kind != "heartbeat" {
            output.either(
                plain(&format!("{}  {member}  {} {name} is {state}{cause}", change.time, change.kind)),
                &serde_json::to_value(&change)?,
            )?;
        }
    }
    Ok(())
}

async fn print(client: &Client, output: Output, status: Status) -> anyhow::Result<()> {
    if output == Output::Json {
        return Ok(say(serde_json::to_string(&status)?)?);
    }
    say(plain(&format!("Site {}, with regions: {}", status.site, status.regions.join(", "))))?;
    status.problems.iter().try_for_each(|problem| say(plain(&format!("Problem: {problem}"))))?;
    if status.members.is_empty() {
        return Ok(());
    }
    let senders = status.senders.into_iter().map(|(name, sender)| {
        let repair =
            sender.repair.running.map(|repair| format!("repairing {}: {:.0}%", repair.region, 100.0 * repair.done));
        queue(name, sender.state, sender.pending, sender.lag_seconds, sender.dead_letters, sender.problem.or(repair))
    });
    queues("SENDER", senders.collect())?;
    let listeners = status.listeners.into_iter().map(|(name, listener)| {
        queue(name, listener.state, listener.pending, listener.lag_seconds, listener.dead_letters, listener.problem)
    });
    queues("LISTENER", listeners.collect())?;
    let sources = status.sources.into_iter().map(|(name, source)| {
        let lost =
            (source.lost > 0).then(|| format!("{} offsets were removed before they were read", count(source.lost)));
        queue(name, source.state, source.pending, source.lag_seconds, source.dead_letters, source.problem.or(lost))
    });
    queues("SOURCE", sources.collect())?;
    if let subscriptions @ [_, ..] = &client.subscriptions().await.unwrap_or_default()[..] {
        say("")?;
        crate::subscriptions::print(subscriptions.to_vec())?;
    }
    say("")?;
    members(status.members)?;
    say("")?;
    Ok(table(
        [["SHARD", "STATE", "LEADER", "COPIES", "LOG", ""].map(String::from)]
            .into_iter()
            .chain(status.shards.into_iter().map(shard)),
    )?)
}

pub(crate) fn members(members: Vec<MemberStatus>) -> io::Result<()> {
    let rows = members.into_iter().map(|member| {
        let MemberStatus { name, state, role, standing, zone, url, copies, leads, differences, .. } = member;
        let differences = if differences.is_empty() {
            String::new()
        } else {
            format!("its file differs: {}", differences.join("; "))
        };
        let role = if standing == "active" { role } else { format!("{role}, {standing}") };
        [name, state, role, zone.unwrap_or("-".into()), copies.to_string(), leads.to_string(), url, differences]
    });
    table([["MEMBER", "STATE", "ROLE", "ZONE", "COPIES", "LEADS", "URL", ""].map(String::from)].into_iter().chain(rows))
}

fn queues(kind: &str, rows: Vec<[String; 6]>) -> io::Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    say("")?;
    table([[kind, "STATE", "PENDING", "LAG", "DEAD LETTERS", ""].map(String::from)].into_iter().chain(rows))
}

fn queue(
    name: String,
    state: String,
    pending: Option<u64>,
    lag: f64,
    letters: u64,
    remark: Option<String>,
) -> [String; 6] {
    [
        name,
        state,
        pending.map_or("unknown".into(), count),
        format!("{lag:.1} s"),
        count(letters),
        remark.unwrap_or_default(),
    ]
}

fn shard(shard: ShardStatus) -> [String; 6] {
    let copies = shard
        .copies
        .into_iter()
        .map(|copy| if copy.state == "voter" { copy.member } else { format!("{} ({})", copy.member, copy.state) });
    let (copies, log) = (copies.collect::<Vec<_>>().join(", "), HumanBytes(shard.log_bytes).to_string());
    let name = shard.partition.map_or(shard.shard.clone(), |partition| format!("{} ({partition})", shard.shard));
    [name, shard.state, shard.leader.unwrap_or("-".into()), copies, log, shard.problem.unwrap_or_default()]
}
