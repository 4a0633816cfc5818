//! `bench`: the rate and the delay from writes at one site to their events at another.

mod workload;

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use clap::builder::RangedU64ValueParser;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use serde_json::value::RawValue;
use tidegate_client::{Batch, Client, Event, Lines, Op, Start};

use crate::arguments::Connection;
use crate::output::{Output, count, say, table};
use crate::sandbox::{REGION, Sandbox};
use crate::serve::stop_signal;

/// A run ends when the remote site makes no progress for this long.
const PATIENCE: Duration = Duration::from_secs(20);

fn up_to(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Measure from the site at --url to this one, rather than between two temporary sites. It writes, and
    /// leaves behind, keys that begin with `bench-`
    #[arg(long, value_name = "URL", requires = "region")]
    to: Option<String>,
    /// The region to write to, with --to
    #[arg(long, requires = "to")]
    region: Option<String>,
    /// How many writes each bulk run makes
    #[arg(long, default_value_t = 400_000, value_parser = up_to(20_000_000))]
    writes: usize,
    /// How many keys they are spread over
    #[arg(long, default_value_t = 100_000, value_parser = up_to(20_000_000))]
    keys: usize,
    /// How many bulk requests are under way at once
    #[arg(long, default_value_t = 8, value_parser = up_to(256))]
    connections: usize,
    /// How many single writes the delay is measured on
    #[arg(long, default_value_t = 2_000, value_parser = up_to(1_000_000))]
    samples: usize,
}

struct Run<'a> {
    near: &'a Client,
    far: &'a Client,
    region: &'a str,
    options: &'a Options,
}

pub(crate) async fn run(connection: &Connection, output: Output, options: Options) -> anyhow::Result<()> {
    if let Some((to, region)) = options.to.as_ref().zip(options.region.as_ref()) {
        let (near, far) = (&connection.client()?, &connection.client_of(to)?);
        return Run { near, far, region, options: &options }.report(output).await;
    }
    let (stop, sandbox) = (stop_signal()?, Sandbox::new()?);
    let far = sandbox.start("far", None).await?;
    let near = sandbox.start("near", Some(("far", far.receiver))).await?;
    let outcome = tokio::select! {
        outcome = Run { near: &near.client, far: &far.client, region: REGION, options: &options }.report(output) => outcome,
        () = stop => Err(anyhow::anyhow!("interrupted")),
    };
    tokio::join!(near.stop(), far.stop());
    outcome
}

impl Run<'_> {
    async fn report(self, output: Output) -> anyhow::Result<()> {
        let far_site = self.far.status().await?.site;
        self.drained(&far_site).await?;
        let held = self.rate(async |writing| writing.await.and(self.drained(&far_site).await)).await?;
        let mut events = self.far.events(self.region, Start::Now).await?;
        let streamed =
            self.rate(async |writing| tokio::try_join!(writing, arrivals(&mut events, self.options.writes)).map(drop));
        let streamed = streamed.await?;
        let [p50, p99] = workload::percentiles(self.delays(&mut events).await?);
        if output == Output::Json {
            return Ok(say(
                json!({ "held_per_second": held, "events_per_second": streamed, "p50_ms": p50, "p99_ms": p99 }),
            )?);
        }
        Ok(table([
            ["Bulk writes, until on disk at the other site".into(), format!("{} events/s", count(held))],
            ["Bulk writes, until read from its event stream".into(), format!("{} events/s", count(streamed))],
            ["One write, until its event there".into(), format!("p50 {p50:.2} ms, p99 {p99:.2} ms")],
        ])?)
    }

    /// Events a second, over the time that `timed` takes. It is handed the bulk writes to run.
    async fn rate(
        &self,
        timed: impl AsyncFnOnce(futures_util::future::LocalBoxFuture<'_, anyhow::Result<()>>) -> anyhow::Result<()>,
    ) -> anyhow::Result<u64> {
        let mut batches = vec![Batch::new(); self.options.writes.div_ceil(workload::BATCH)];
        for (place, (key, value)) in workload::orders(self.options.writes, self.options.keys).enumerate() {
            batches[place / workload::BATCH].put(&key, &RawValue::from_string(value)?)?;
        }
        let writing = stream::iter(batches).map(Ok).try_for_each_concurrent(self.options.connections, async |batch| {
            Ok(self.near.write(self.region, batch).await.map(drop)?)
        });
        let began = Instant::now();
        timed(Box::pin(writing)).await?;
        Ok((self.options.writes as f64 / began.elapsed().as_secs_f64()) as u64)
    }

    async fn delays(&self, events: &mut Lines<Event>) -> anyhow::Result<Vec<Duration>> {
        let mut delays = Vec::new();
        for (key, value) in workload::orders(self.options.samples, self.options.keys) {
            let (value, began) = (RawValue::from_string(value)?, Instant::now());
            let writing = async { Ok(self.near.put(self.region, &key, &value).await?) };
            let arriving = async { arrivals(events, 1).await.map(|()| began.elapsed()) };
            delays.push(tokio::try_join!(writing, arriving)?.1);
        }
        Ok(delays)
    }

    async fn drained(&self, far_site: &str) -> anyhow::Result<()> {
        let (mut least, mut since) = (u64::MAX, Instant::now());
        loop {
            let sender = self.near.status().await?.senders.into_values().find(|sender| sender.site == far_site);
            let sender = sender.with_context(|| format!("the site at --url has no sender to site {far_site}"))?;
            match sender.pending {
                Some(0) => return Ok(()),
                Some(pending) if pending < least => (least, since) = (pending, Instant::now()),
                _ => {}
            }
            ensure!(since.elapsed() < PATIENCE, "the link is {} and does not drain", sender.state);
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

/// Waits for this many events of the benchmark's keys.
async fn arrivals(events: &mut Lines<Event>, mut wanted: usize) -> anyhow::Result<()> {
    let mut idle_since = None;
    while wanted > 0 {
        let event = events.try_next().await?.context("the event stream has ended")?;
        if event.op == Op::Reset {
            bail!("the event stream fell too far behind, and was reset");
        } else if event.key.is_some_and(|key| key.starts_with("bench-")) {
            (wanted, idle_since) = (wanted - 1, None);
        } else {
            ensure!(
                idle_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE,
                "{wanted} events have not arrived"
            );
        }
    }
    Ok(())
}
