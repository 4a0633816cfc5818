//! A site of three members with three copies beside a lone member, on the same writes in the same run; and how
//! long writers wait when one of the three is killed or stopped.
//!
//! Run it with `cargo bench --bench copies`.

#[path = "../src/bench/workload.rs"]
mod workload;

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::value::RawValue;
use tidegate_client::{Batch, Client};

const WRITES: usize = 400_000;
const KEYS: usize = 100_000;
const CONNECTIONS: usize = 8;
const SAMPLES: usize = 1_000;
const ROUNDS: usize = 5;
const REGION: &str = "orders";

#[tokio::main]
async fn main() -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let one = Site::start(1).await?.figures().await?;
        rounds.push([one, Site::start(3).await?.figures().await?]);
    }
    let medians = |figure: &dyn Fn(&[[f64; 3]; 2], usize) -> f64| {
        [0, 1, 2].map(|place| {
            let mut figures: Vec<_> = rounds.iter().map(|round| figure(round, place)).collect();
            figures.sort_by(f64::total_cmp);
            figures[ROUNDS / 2]
        })
    };
    println!("Medians of {ROUNDS} rounds: writes/s, p50 ms, p99 ms");
    println!("one copy      {:.2?}", medians(&|round, place| round[0][place]));
    println!("three copies  {:.2?}", medians(&|round, place| round[1][place]));
    println!("three / one   {:.2?}", medians(&|round, place| round[1][place] / round[0][place]));

    let mut site = Site::start(3).await?;
    for (name, signal) in [("kill -9", Signal::KILL), ("SIGTERM", Signal::TERM)] {
        let mut pauses = Vec::new();
        for victim in 0..3 {
            pauses.push(site.longest_write(victim, signal).await?);
        }
        println!("the longest write after {name} of each member: {pauses:.2?}");
    }
    Ok(())
}

struct Site {
    processes: Vec<Child>,
    clients: Vec<Client>,
    folder: tempfile::TempDir,
}

impl Site {
    async fn start(members: usize) -> Result<Self> {
        let ports = (0..2 * members).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
        let addresses = ports.into_iter().map(|port| Ok(port.local_addr()?.to_string())).collect::<Result<Vec<_>>>()?;
        let (apis, listed) = addresses.split_at(members);
        let mut site = Self { processes: Vec::new(), clients: Vec::new(), folder: tempfile::tempdir()? };
        for (place, (api, listen)) in apis.iter().zip(listed).enumerate() {
            let mut text = format!(
                "site = {{ name = 'a', data-dir = '{place}' }}\napi.listen = '{api}'\nregion.{REGION} = {{}}\n"
            );
            if members > 1 {
                text += &format!("cluster = {{ member = 'm{place}', listen = '{listen}', members = {listed:?} }}");
            }
            std::fs::write(site.folder.path().join(format!("{place}.toml")), text)?;
            site.processes.push(serve(site.folder.path(), place)?);
            site.clients.push(Client::new(&format!("http://{api}"))?);
        }
        site.settle().await.map(|()| site)
    }

    /// Waits until every member serves, and leads a shard.
    async fn settle(&self) -> Result<()> {
        let began = Instant::now();
        for client in &self.clients {
            while client.regions().await.is_err() || client.members().await?.iter().any(|member| member.leads == 0) {
                ensure!(began.elapsed() < Duration::from_secs(30), "the site does not settle");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        Ok(())
    }

    /// Bulk writes a second, then the p50 and p99 of single writes. Requests go to the members in turn.
    async fn figures(self) -> Result<[f64; 3]> {
        let mut batches = vec![Batch::new(); WRITES / workload::BATCH];
        for (place, (key, value)) in workload::orders(WRITES, KEYS).enumerate() {
            batches[place / workload::BATCH].put(&key, &RawValue::from_string(value)?)?;
        }
        let (began, requests) = (Instant::now(), stream::iter(self.clients.iter().cycle().zip(batches)).map(Ok));
        requests
            .try_for_each_concurrent(CONNECTIONS, async |(client, batch)| client.write(REGION, batch).await.map(drop))
            .await?;
        let (rate, mut delays) = (WRITES as f64 / began.elapsed().as_secs_f64(), Vec::new());
        for (client, (key, value)) in self.clients.iter().cycle().zip(workload::orders(SAMPLES, KEYS)) {
            let (value, began) = (RawValue::from_string(value)?, Instant::now());
            client.put(REGION, &key, &value).await?;
            delays.push(began.elapsed());
        }
        let [p50, p99] = workload::percentiles(delays);
        Ok([rate, p50, p99])
    }

    /// Every write must succeed, through a member that survives.
    async fn longest_write(&mut self, victim: usize, signal: Signal) -> Result<Duration> {
        kill_process(Pid::from_child(&self.processes[victim]), signal)?;
        let mut longest = Duration::ZERO;
        for n in 0..SAMPLES {
            let began = Instant::now();
            self.clients[(victim + 1) % 3].put(REGION, &n.to_string(), &n).await?;
            longest = longest.max(began.elapsed());
        }
        self.processes[victim].wait()?;
        self.processes[victim] = serve(self.folder.path(), victim)?;
        self.settle().await.map(|()| longest)
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = (process.kill(), process.wait());
        }
    }
}

fn serve(folder: &Path, place: usize) -> std::io::Result<Child> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidegate"));
    command.arg("serve").arg("--config").arg(folder.join(format!("{place}.toml"))).env("RUST_LOG", "error");
    command.stdout(Stdio::null()).spawn()
}
