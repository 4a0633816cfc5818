//! What being scraped costs writers, and whether a scrape's cost follows the data.
//!
//! Run it with `cargo bench --bench metrics`.

mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::site::{Site, batches, compare};

/// A listener that is paused has a backlog to tell of.
const TABLES: &str = "[listener.l]\nfile = 'l.ndjson'\npaused = true";

#[tokio::main]
async fn main() -> Result<()> {
    let (writes, sites) =
        (batches(workload::orders(400_000, 100_000))?, [Site::start("a", TABLES)?, Site::start("a", TABLES)?]);
    for (site, entries) in sites.iter().zip([1_000_000, 1000]) {
        site.write(&batches(workload::orders(entries, entries))?).await?;
    }
    let scrapes = async |which: usize| {
        let began = Instant::now();
        for _ in 0..200 {
            scrape(&sites[which]).await?;
        }
        Ok(began.elapsed())
    };
    println!("a scrape with 1M entries and pending events, beside 1,000: {}", compare(scrapes).await?);
    println!("it takes {:.2?}", scrapes(0).await? / 200);
    drop(sites);
    let run = async |which: usize| {
        let (site, began) = (Site::start("a", TABLES)?, Instant::now());
        let scraping = async {
            loop {
                tokio::time::sleep(Duration::from_millis(200)).await;
                scrape(&site).await?;
            }
        };
        let writing = async { site.write(&writes).await.and(site.write(&writes).await).and(site.write(&writes).await) };
        tokio::select! {
            failure = scraping, if which == 1 => failure,
            written = writing => written.map(|()| began.elapsed()),
        }
    };
    println!("write rate under five scrapes a second, beside none: {}", compare(run).await?);
    Ok(())
}

async fn scrape(site: &Site) -> Result<()> {
    let (mut stream, mut page) = (TcpStream::connect(&site.api).await?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").await?;
    stream.read_to_string(&mut page).await?;
    ensure!(page.contains("tidegate_queue_pending_events{"), "the page is incomplete");
    Ok(())
}
