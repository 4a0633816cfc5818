//! `status`.

use std::io;

use indicatif::HumanBytes;
use tidegate_client::{Client, MemberStatus, ShardStatus};

use crate::output::{Output, count, plain, say, table};

pub(crate) async fn run(client: &Client, output: Output) -> anyhow::Result<()> {
    let status = client.status().await?;
    if output == Output::Json {
        return Ok(say(serde_json::to_string(&status)?)?);
    }
    say(plain(&format!("Site {}, with regions: {}", status.site, status.regions.join(", "))))?;
    status.problems.iter().try_for_each(|problem| say(plain(&format!("Problem: {problem}"))))?;
    if status.members.is_empty() {
        return Ok(());
    }
    if !status.senders.is_empty() {
        let senders = status.senders.into_iter().map(|(name, sender)| {
            let (pending, lag) =
                (sender.pending.map_or("unknown".into(), count), format!("{:.1} s", sender.lag_seconds));
            let repair =
                sender.repair.running.map(|repair| format!("repairing {}: {:.0}%", repair.region, 100.0 * repair.done));
            [
                name,
                sender.state,
                pending,
                lag,
                count(sender.dead_letters),
                sender.problem.or(repair).unwrap_or_default(),
            ]
        });
        say("")?;
        table(
            [["SENDER", "STATE", "PENDING", "LAG", "DEAD LETTERS", ""].map(String::from)].into_iter().chain(senders),
        )?;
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

fn shard(shard: ShardStatus) -> [String; 6] {
    let copies = shard
        .copies
        .into_iter()
        .map(|copy| if copy.state == "voter" { copy.member } else { format!("{} ({})", copy.member, copy.state) });
    let (copies, log) = (copies.collect::<Vec<_>>().join(", "), HumanBytes(shard.log_bytes).to_string());
    let name = shard.partition.map_or(shard.shard.clone(), |partition| format!("{} ({partition})", shard.shard));
    [name, shard.state, shard.leader.unwrap_or("-".into()), copies, log, shard.problem.unwrap_or_default()]
}
