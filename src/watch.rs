//! `watch`.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use anyhow::{bail, ensure};
use futures_util::StreamExt;
use tidegate_client::{Client, Delivery, Error, Event, Interest, Lines, Op, Start, Subscription};

use crate::interest;
use crate::output::{Output, plain};

const RETRY: Duration = Duration::from_millis(500);
/// Lines are printed, and acknowledged, up to this many at a time.
const BURST: usize = 4096;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// It can be left out for a subscription that exists
    #[arg(required_unless_present = "durable")]
    region: Option<String>,
    /// Begin with the entries that match
    #[arg(long)]
    initial: bool,
    /// Begin just after the event with this id
    #[arg(long, value_name = "ID", conflicts_with_all = ["initial", "durable"], allow_hyphen_values = true)]
    after: Option<String>,
    /// Consume this subscription, and acknowledge what is printed. It is created if there is none
    #[arg(long, value_name = "NAME")]
    durable: Option<String>,
    /// Of the updates of a key that wait together, print only the last
    #[arg(long)]
    conflate: bool,
    /// Let lines wait this long for others, like 100ms
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    batch_delay: Option<Duration>,
    #[command(flatten)]
    interest: interest::Options,
}

struct Watcher<'a> {
    client: &'a Client,
    output: Output,
    interest: Interest,
    delivery: Delivery,
    durable: Option<String>,
    start: Start,
    /// The id of the last line printed, until a subscription has it.
    unacknowledged: Option<String>,
}

/// Runs until the region is destroyed or the stream is closed. A lost connection is made again, and goes on from the
/// last line printed.
pub(crate) async fn run(client: &Client, output: Output, options: Options) -> anyhow::Result<()> {
    let (Options { region, initial, after, durable, conflate, batch_delay, interest }, mut delivery) =
        (options, Delivery::default());
    (delivery.conflate, delivery.batch_delay) = (conflate, batch_delay.unwrap_or_default());
    let (interest, start) =
        (interest.of(region), after.map_or(if initial { Start::Snapshot } else { Start::Now }, Start::After));
    if let Some(name) = &durable {
        subscribe(client, name, &interest, initial).await?;
    }
    let mut watcher = Watcher { client, output, interest, delivery, durable, start, unacknowledged: None };
    let mut events = watcher.open().await?;
    while let Some(loss) = watcher.print(events).await? {
        eprintln!("{loss}; reconnecting");
        events = loop {
            tokio::time::sleep(RETRY).await;
            match watcher.open().await {
                Err(cause) if is_passing(&cause) => {}
                events => break events?,
            }
        };
    }
    Ok(())
}

/// One that exists is left as it is, since changing its query would give up its backlog.
async fn subscribe(client: &Client, name: &str, interest: &Interest, initial: bool) -> anyhow::Result<()> {
    let is_given = *interest != Interest::default();
    match client.subscription(name).await {
        Err(Error::Refused(problem)) if problem.status == 404 && is_given => {
            let mut subscription = Subscription::default();
            (subscription.interest, subscription.initial) = (interest.clone(), initial);
            client.subscribe(name, &subscription).await?;
        }
        found => {
            let (held, mut asked) = (found?.settings.interest, interest.clone());
            asked.region = asked.region.or(held.region.clone());
            asked
                .keys
                .iter_mut()
                .for_each(|keys| *keys = Vec::from_iter(std::collections::BTreeSet::from_iter(keys.drain(..))));
            ensure!(
                !is_given || held == asked,
                "subscription {name} has another query; give only --durable {name}, or change it with `subscription create`"
            );
        }
    }
    Ok(())
}

fn is_passing(error: &Error) -> bool {
    matches!(error, Error::Connection(_)) || matches!(error, Error::Refused(problem) if problem.status >= 500)
}

impl Watcher<'_> {
    async fn open(&mut self) -> Result<Lines<Event>, Error> {
        self.acknowledge().await?;
        match &self.durable {
            Some(name) => self.client.consume(name, &self.delivery).await,
            None => {
                self.client
                    .watch(
                        self.interest.region.as_deref().unwrap_or_default(),
                        &self.interest,
                        &self.delivery,
                        self.start.clone(),
                    )
                    .await
            }
        }
    }

    /// An id that the site refuses is from before it was put back from a copy, so its position is the one to go by.
    async fn acknowledge(&mut self) -> Result<(), Error> {
        if let Some((name, id)) = self.durable.as_ref().zip(self.unacknowledged.as_ref()) {
            match self.client.acknowledge(name, id).await {
                Err(Error::Refused(problem)) if problem.status == 409 => eprintln!("{}", plain(&problem.detail)),
                outcome => outcome?,
            }
        }
        self.unacknowledged = None;
        Ok(())
    }

    /// Prints until the stream ends, or says how the connection was lost.
    async fn print(&mut self, events: Lines<Event>) -> anyhow::Result<Option<Error>> {
        let (mut bursts, mut out) = (events.ready_chunks(BURST), BufWriter::new(io::stdout()));
        while let Some(burst) = bursts.next().await {
            let (mut loss, mut closing) = (None, None);
            for event in burst {
                let Ok(event) = event.map_err(|cause| loss = Some(cause)) else { break };
                match (event.op, self.output) {
                    (Op::Heartbeat, _) => {}
                    (Op::Closed, _) => closing = event.detail.clone(),
                    (_, Output::Json) => writeln!(out, "{}", serde_json::to_string(&event)?)?,
                    (_, Output::Tables) => writeln!(out, "{}", plain(row(&event).trim_end()))?,
                }
                if event.op != Op::Heartbeat {
                    self.unacknowledged = Some(event.id.clone());
                }
                self.start = Start::After(event.id);
            }
            out.flush()?;
            match (closing, self.acknowledge().await.err().or(loss)) {
                (Some(reason), _) => bail!(reason),
                (None, Some(cause)) => return if is_passing(&cause) { Ok(Some(cause)) } else { Err(cause.into()) },
                (None, None) => {}
            }
        }
        Ok(None)
    }
}

fn row(event: &Event) -> String {
    let [time, site, key] = [&event.time, &event.site, &event.key].map(|field| field.as_deref().unwrap_or_default());
    let shown = event.value.as_ref().or(event.patch.as_ref()).map(|json| json.get()).or(event.detail.as_deref());
    let (op, query) = (format!("{:?}", event.op).to_lowercase(), event.query.as_ref().map(|name| format!("{name}: ")));
    format!("{time:24}  {site:10}  {op:8}  {}{key}  {}", query.unwrap_or_default(), shown.unwrap_or_default())
}
