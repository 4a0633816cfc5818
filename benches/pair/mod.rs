//! Two sites, linked through a relay that counts the bytes of both ways and can delay them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use tidegate_client::Queue;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::site::Site;

pub(crate) const PATIENCE: Duration = Duration::from_secs(600);
/// Of up to 64 KiB each, on their way.
const CHUNKS: usize = 1024;

pub(crate) struct Pair {
    pub(crate) near: Site,
    pub(crate) far: Site,
    carried: Arc<AtomicU64>,
}

impl Pair {
    pub(crate) async fn start(sender_keys: &str, round_trip: Duration) -> Result<Self> {
        Self::start_with("", sender_keys, round_trip).await
    }

    /// Both sites get the `site_keys`.
    pub(crate) async fn start_with(site_keys: &str, sender_keys: &str, round_trip: Duration) -> Result<Self> {
        let (far, relay, carried) = (
            Site::start_with("b", site_keys, "")?,
            TcpListener::bind("127.0.0.1:0").await?,
            Arc::<AtomicU64>::default(),
        );
        let near = Site::start_with(
            "a",
            site_keys,
            &format!("[sender.b]\naddresses = ['{}']\n{sender_keys}", relay.local_addr()?),
        )?;
        let (target, count) = (far.receiver.clone(), carried.clone());
        tokio::spawn(async move {
            while let (Ok((near, _)), Ok(far)) = (relay.accept().await, TcpStream::connect(&target).await) {
                let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
                tokio::spawn(carry(from_near, to_far, round_trip / 2, count.clone()));
                tokio::spawn(carry(from_far, to_near, round_trip / 2, count.clone()));
            }
        });
        Ok(Self { near, far, carried })
    }

    /// The bytes so far, once nothing is pending.
    pub(crate) async fn drained(&self) -> Result<u64> {
        self.near.client.drain(&Queue::Sender("b".into()), PATIENCE).await?;
        Ok(self.carried.load(Ordering::Relaxed))
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    delay: Duration,
    carried: Arc<AtomicU64>,
) -> Result<()> {
    let (input, mut output) = mpsc::channel(CHUNKS);
    to.as_ref().set_nodelay(true)?;
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        while let count @ 1.. = from.read(&mut buffer).await? {
            carried.fetch_add(count as u64, Ordering::Relaxed);
            input.send((Instant::now() + delay, buffer[..count].to_vec())).await?;
        }
        anyhow::Ok(())
    };
    let write = async {
        while let Some((due, bytes)) = output.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}

impl Site {
    /// In MiB.
    pub(crate) fn resident(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let kib = status.lines().find(|line| line.starts_with("VmRSS")).and_then(|line| line.split_whitespace().nth(1));
        Ok(kib.context("no resident size")?.parse::<f64>()? / 1024.0)
    }
}
