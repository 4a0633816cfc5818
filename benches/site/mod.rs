//! A site in a process of its own, and comparing two set-ups of one.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;
use tidegate_client::{Batch, Client};

pub(crate) const REGION: &str = "orders";
const CONNECTIONS: usize = 8;

pub(crate) struct Site {
    pub(crate) process: Child,
    pub(crate) client: Client,
    #[allow(dead_code, reason = "only some benchmarks use the ports")]
    pub(crate) api: String,
    #[allow(dead_code, reason = "only some benchmarks link sites")]
    pub(crate) receiver: String,
    folder: Arc<tempfile::TempDir>,
}

impl Site {
    pub(crate) fn start(name: &str, tables: &str) -> Result<Self> {
        Self::start_with(name, "", tables)
    }

    /// `keys` are those of `[site]`, written like `site.shards = 1`.
    pub(crate) fn start_with(name: &str, keys: &str, tables: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let (file, ports) =
            (folder.path().join("tidegate.toml"), "api.listen = '127.0.0.1:0'\nreceiver.listen = '127.0.0.1:0'");
        std::fs::write(file, format!("site.name = '{name}'\n{keys}\n{ports}\n[region.{REGION}]\n{tables}"))?;
        Self::serve(folder.into())
    }

    /// After `kill -9`. Gives the time until it answers a read.
    #[allow(dead_code, reason = "only some benchmarks restart a site")]
    pub(crate) async fn restart(&mut self) -> Result<Duration> {
        self.process.kill()?;
        self.process.wait()?;
        let began = Instant::now();
        *self = Self::serve(self.folder.clone())?;
        self.client.get::<Box<RawValue>>(REGION, "none").await?;
        Ok(began.elapsed())
    }

    fn serve(folder: Arc<tempfile::TempDir>) -> Result<Self> {
        let file = folder.path().join("tidegate.toml");
        let mut command = Command::new(env!("CARGO_BIN_EXE_tidegate"));
        let mut process =
            command.arg("serve").arg("--config").arg(file).env("RUST_LOG", "error").stdout(Stdio::piped()).spawn()?;
        let line = BufReader::new(process.stdout.take().context("no output")?)
            .lines()
            .next()
            .context("it has not started")??;
        let (api, receiver) =
            line.split_once("API ").and_then(|(_, ports)| ports.split_once("; receiver ")).context("no ports")?;
        Ok(Self {
            process,
            client: Client::new(api)?,
            api: api.trim_start_matches("http://").into(),
            receiver: receiver.into(),
            folder,
        })
    }

    pub(crate) async fn write(&self, batches: &[Batch]) -> Result<()> {
        let write = async |batch: &Batch| self.client.write(REGION, batch.clone()).await.map(drop);
        Ok(stream::iter(batches).map(Ok).try_for_each_concurrent(CONNECTIONS, write).await?)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

/// Says what the first set-up's time is to the second's, over 15 pairs of runs in alternating order.
pub(crate) async fn compare(run: impl AsyncFn(usize) -> Result<Duration>) -> Result<String> {
    compare_over(15, run).await
}

pub(crate) async fn compare_over(rounds: usize, run: impl AsyncFn(usize) -> Result<Duration>) -> Result<String> {
    let mut ratios = Vec::new();
    for round in 0..rounds {
        let mut times = [Duration::ZERO; 2];
        for which in [round % 2, 1 - round % 2] {
            times[which] = run(which).await?;
        }
        ratios.push(times[0].div_duration_f64(times[1]));
    }
    ratios.sort_by(f64::total_cmp);
    Ok(format!(
        "{:.3}x, with quartiles {:.3} and {:.3}",
        ratios[rounds / 2],
        ratios[rounds / 4],
        ratios[rounds * 3 / 4]
    ))
}

pub(crate) fn batches(orders: impl Iterator<Item = (String, String)>) -> Result<Vec<Batch>> {
    let mut batches = Vec::new();
    for (place, (key, value)) in orders.enumerate() {
        batches.extend((place % crate::workload::BATCH == 0).then(Batch::new));
        batches[place / crate::workload::BATCH].put(&key, &RawValue::from_string(value)?)?;
    }
    Ok(batches)
}
