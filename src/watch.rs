//! `watch`.

use std::io::{self, BufWriter, Write};
use std::time::Duration;

use anyhow::{bail, ensure};
use futures_util::StreamExt;
use tidegate_client::{Client, Delivery, Error, Event, Interest, Op, Start, Subscription};

use crate::interest;
use crate::output::{Output, plain};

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
    let events = match &durable {
        Some(name) => client.consume(name, &delivery).await?,
        None => client.watch(interest.region.as_deref().unwrap_or_default(), &interest, &delivery, start).await?,
    };
    let (mut bursts, mut out, mut unacknowledged) = (events.ready_chunks(BURST), BufWriter::new(io::stdout()), None);
    while let Some(burst) = bursts.next().await {
        let printed = burst.into_iter().try_for_each(|event| {
            let event = event?;
            match (event.op, output) {
                (Op::Heartbeat | Op::Reconnected, _) => return Ok(()),
                (Op::Disconnected, _) => {
                    eprintln!("{}; reconnecting", plain(&event.detail.unwrap_or_default()));
                    return Ok(());
                }
                (Op::Closed, _) => bail!(event.detail.unwrap_or_default()),
                (_, Output::Json) => writeln!(out, "{}", serde_json::to_string(&event)?)?,
                (_, Output::Tables) => writeln!(out, "{}", plain(row(&event).trim_end()))?,
            }
            unacknowledged = Some(event.id);
            Ok(())
        });
        out.flush()?;
        let acknowledged = match durable.as_ref().zip(unacknowledged.as_ref()) {
            Some((name, id)) => acknowledge(client, name, id).await,
            None => Ok(true),
        };
        printed?;
        if acknowledged? {
            unacknowledged = None;
        }
    }
    Ok(())
}

/// False if it must be tried again. An id that the site refuses is from before it was put back from a copy.
async fn acknowledge(client: &Client, name: &str, id: &str) -> Result<bool, Error> {
    match client.acknowledge(name, id).await {
        Err(Error::Refused(problem)) if problem.status == 409 => eprintln!("{}", plain(&problem.detail)),
        Err(cause) if cause.is_transient() => return Ok(false),
        outcome => outcome?,
    }
    Ok(true)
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

fn row(event: &Event) -> String {
    let [time, site, key] = [&event.time, &event.site, &event.key].map(|field| field.as_deref().unwrap_or_default());
    let shown = event.value.as_ref().or(event.patch.as_ref()).map(|json| json.get()).or(event.detail.as_deref());
    let (op, query) = (format!("{:?}", event.op).to_lowercase(), event.query.as_ref().map(|name| format!("{name}: ")));
    format!("{time:24}  {site:10}  {op:8}  {}{key}  {}", query.unwrap_or_default(), shown.unwrap_or_default())
}
