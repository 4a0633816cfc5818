//! `dead-letters`: the changes that remote sites have rejected.

use anyhow::bail;
use serde_json::json;
use tidegate_client::{Client, DeadLetter, Letters};

use crate::output::{Output, count, plain, say};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show them, each with its reason
    List(Choice),
    /// Send them again, and remove those that are taken
    Replay(Choice),
    /// Remove them
    Drop(Choice),
}

#[derive(clap::Args)]
pub(crate) struct Choice {
    /// Only this sender's
    sender: Option<String>,
    /// Only those of this region
    #[arg(long)]
    region: Option<String>,
    /// Only this one
    #[arg(long, conflicts_with = "region")]
    id: Option<String>,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    let (Command::List(choice) | Command::Replay(choice) | Command::Drop(choice)) = &command;
    let which = choice.id.clone().map(Letters::Id).or(choice.region.clone().map(Letters::Region)).unwrap_or_default();
    let senders = match &choice.sender {
        Some(sender) => vec![sender.clone()],
        None => client.status().await?.senders.into_keys().collect(),
    };
    let (mut done, mut rejected, mut reason) = (0, 0, None);
    match command {
        Command::List(_) => {
            for sender in &senders {
                let row = |letter: DeadLetter| {
                    let DeadLetter { id, op, region, key, reason, .. } = letter;
                    [sender.clone(), id, op, region, key.unwrap_or_default(), reason]
                };
                let heading = (done == 0).then_some(["SENDER", "ID", "OP", "REGION", "KEY", "REASON"]);
                done += output.lines(client.dead_letters(sender, &which).await?, heading, row).await?;
            }
            if done == 0 && output == Output::Tables {
                say("There are no dead letters.")?;
            }
        }
        Command::Replay(_) => {
            for sender in &senders {
                let outcome = client.replay_dead_letters(sender, &which).await?;
                (done, rejected, reason) =
                    (done + outcome.replayed, rejected + outcome.rejected, outcome.reason.or(reason));
            }
            output.either(format!("Replayed {}.", count(done)), &json!({ "replayed": done, "rejected": rejected }))?;
            if let Some(reason) = reason {
                bail!("{} were rejected again, and stay; the last because {}", count(rejected), plain(&reason));
            }
        }
        Command::Drop(_) => {
            for sender in &senders {
                done += client.drop_dead_letters(sender, &which).await?;
            }
            output.either(format!("Dropped {}.", count(done)), &json!({ "dropped": done }))?;
        }
    }
    match which {
        Letters::Id(id) if done == 0 => bail!("there is no dead letter {id:?}"),
        _ => Ok(()),
    }
}
