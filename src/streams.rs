//! `stream`.

use serde_json::json;
use tidegate_client::{Client, OpenStream};

use crate::interest;
use crate::output::{Output, count, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the event streams that are open at the site, and what each has sent
    List,
    /// End a stream
    Close { id: String },
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List if output == Output::Json => say(json!({ "streams": client.streams().await? }))?,
        Command::List => {
            let heading = ["STREAM", "MEMBER", "CREATES", "UPDATES", "DESTROYS", "ERRORS", "OF"].map(String::from);
            table([heading].into_iter().chain(client.streams().await?.into_iter().map(row)))?;
        }
        Command::Close { id } => {
            client.close_stream(&id).await?;
            output.either(format!("The stream {id} is closed."), &json!({ "closed": id }))?;
        }
    }
    Ok(())
}

fn row(stream: OpenStream) -> [String; 7] {
    let [creates, updates, destroys, errors] =
        ["creates", "updates", "destroys", "errors"].map(|kind| count(stream.sent.get(kind).copied().unwrap_or(0)));
    let of = stream
        .subscription
        .map(|name| format!("subscription {name}"))
        .or(stream.query.as_ref().map(interest::describe));
    [stream.id, stream.member, creates, updates, destroys, errors, of.unwrap_or_default()]
}
