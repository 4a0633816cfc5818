//! `dead-letters`: what remote sites, listeners and sources have rejected.

use anyhow::bail;
use futures_util::TryStreamExt;
use serde_json::json;
use tidegate_client::{Client, DeadLetter, DeadLetterFilter, Queue};

use crate::output::{Output, count, plain, say};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show them, each with its reason
    List(Choice),
    /// Send them again, and remove those that are taken or that later changes have superseded
    Replay(Choice),
    /// Remove them
    Drop(Choice),
}

#[derive(clap::Args)]
pub(crate) struct Choice {
    /// Only those of this sender, listener or source; KIND/NAME if several have the name
    queue: Option<String>,
    /// Only those of this region
    #[arg(long)]
    region: Option<String>,
    /// Only this one
    #[arg(long, conflicts_with = "region")]
    id: Option<String>,
}

#[derive(serde::Serialize)]
struct Listed {
    queue: String,
    #[serde(flatten)]
    letter: DeadLetter,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    let (Command::List(choice) | Command::Replay(choice) | Command::Drop(choice)) = &command;
    let which = choice
        .id
        .clone()
        .map(DeadLetterFilter::Id)
        .or(choice.region.clone().map(DeadLetterFilter::Region))
        .unwrap_or_default();
    let queues = chosen(client, choice.queue.as_deref()).await?;
    let (mut done, mut rejected, mut reason) = (0, 0, None);
    match command {
        Command::List(_) => {
            for queue in &queues {
                let row = |Listed { queue, letter }| {
                    let DeadLetter { id, op, region, key, reason, .. } = letter;
                    [queue, id, op, region.unwrap_or_default(), key.unwrap_or_default(), reason]
                };
                let heading = (done == 0).then_some(["QUEUE", "ID", "OP", "REGION", "KEY", "REASON"]);
                let letters =
                    client.dead_letters(queue, &which).await?.map_ok(|letter| Listed { queue: label(queue), letter });
                done += output.lines(letters, heading, row).await?;
            }
            if done == 0 && output == Output::Tables {
                say("There are no dead letters.")?;
            }
        }
        Command::Replay(_) => {
            let mut superseded = 0;
            for queue in &queues {
                let outcome = client.replay_dead_letters(queue, &which).await?;
                superseded += outcome.superseded;
                (done, rejected, reason) =
                    (done + outcome.replayed, rejected + outcome.rejected, outcome.reason.or(reason));
            }
            let mut text = format!("Replayed {}.", count(done));
            if superseded > 0 {
                text += &format!(" Skipped and removed {}, which later changes have superseded.", count(superseded));
            }
            output.either(text, &json!({ "replayed": done, "superseded": superseded, "rejected": rejected }))?;
            done += superseded;
            if let Some(reason) = reason {
                let (verb, stay) = if rejected == 1 { ("was", "stays,") } else { ("were", "stay; the last") };
                bail!("{} {verb} rejected again, and {stay} because {}", count(rejected), plain(&reason));
            }
        }
        Command::Drop(_) => {
            for queue in &queues {
                done += client.drop_dead_letters(queue, &which).await?;
            }
            output.either(format!("Dropped {}.", count(done)), &json!({ "dropped": done }))?;
        }
    }
    match which {
        DeadLetterFilter::Id(id) if done == 0 => bail!("there is no dead letter {id:?}"),
        _ => Ok(()),
    }
}

async fn chosen(client: &Client, name: Option<&str>) -> anyhow::Result<Vec<Queue>> {
    let status = client.status().await?;
    let all = status.senders.into_keys().map(Queue::Sender).chain(status.listeners.into_keys().map(Queue::Listener));
    let all = all.chain(status.sources.into_keys().map(Queue::Source));
    let chosen: Vec<_> =
        all.filter(|queue| name.is_none_or(|name| name == queue.name() || name == label(queue))).collect();
    match (name, chosen.len()) {
        (Some(name), 0) => bail!("the site has no sender, listener or source {name:?}"),
        (Some(_), 2..) => bail!(
            "the site has several of that name; say {}",
            chosen.iter().map(label).collect::<Vec<_>>().join(" or ")
        ),
        _ => Ok(chosen),
    }
}

fn label(queue: &Queue) -> String {
    format!("{}/{}", queue.kind(), queue.name())
}
