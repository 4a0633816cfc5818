//! `watch`.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use futures_util::StreamExt;
use tidegate_client::{Client, Error, Event, Lines, Op, Start};

use crate::output::{Output, plain};

const RETRY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Options {
    region: String,
    /// Begin with the region's entries
    #[arg(long)]
    initial: bool,
    /// Begin just after the event with this id
    #[arg(long, value_name = "ID", conflicts_with = "initial", allow_hyphen_values = true)]
    after: Option<String>,
}

/// Runs until the region is destroyed. A lost connection is made again, and goes on from the last line printed.
pub(crate) async fn run(client: &Client, output: Output, options: Options) -> anyhow::Result<()> {
    let Options { region, initial, after } = options;
    let mut start = after.map_or(if initial { Start::Snapshot } else { Start::Now }, Start::After);
    let mut events = client.events(&region, start.clone()).await?;
    loop {
        let Some(loss) = print(events, output, &mut start).await? else { return Ok(()) };
        eprintln!("{loss}; reconnecting");
        events = loop {
            tokio::time::sleep(RETRY).await;
            match client.events(&region, start.clone()).await {
                Err(Error::Connection(_)) => {}
                Err(Error::Refused(problem)) if problem.status >= 500 => {}
                events => break events?,
            }
        };
    }
}

/// Prints until the stream ends, or says how the connection was lost.
async fn print(events: Lines<Event>, output: Output, start: &mut Start) -> anyhow::Result<Option<String>> {
    let (mut bursts, mut out) = (events.ready_chunks(256), BufWriter::new(io::stdout()));
    while let Some(burst) = bursts.next().await {
        for event in burst {
            let event = match event {
                Err(Error::Connection(cause)) => return Ok(out.flush().map(|()| Some(cause))?),
                event => event?,
            };
            match (event.op, output) {
                (Op::Heartbeat, _) => {}
                (_, Output::Json) => writeln!(out, "{}", serde_json::to_string(&event)?)?,
                (_, Output::Tables) => writeln!(out, "{}", plain(row(&event).trim_end()))?,
            }
            *start = Start::After(event.id);
        }
        out.flush()?;
    }
    Ok(None)
}

fn row(event: &Event) -> String {
    let [time, site, key] = [&event.time, &event.site, &event.key].map(|field| field.as_deref().unwrap_or_default());
    let (op, value) = (format!("{:?}", event.op).to_lowercase(), event.value.as_ref().map_or("", |value| value.get()));
    format!("{time:24}  {site:10}  {op:8}  {key}  {value}")
}
