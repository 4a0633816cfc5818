//! What queries cost: a scan beside SQLite's, an index beside the scan, and many continuous queries beside one.
//!
//! Run it with `cargo bench --bench queries`, or name some parts, as in `cargo bench --bench queries -- scan`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt};
use rusqlite::Connection;
use serde_json::Value;
use serde_json::value::RawValue;
use tidegate_client::{Delivery, Interest, Op, Query, Start};
use tokio::task::JoinSet;

use crate::site::{REGION, Site, batches, compare};

mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

const ENTRIES: usize = 1_000_000;
const KEYS: usize = 100_000;

#[tokio::main]
async fn main() -> Result<()> {
    let named: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let is_named = |part: &str| named.is_empty() || named.iter().any(|name| name == part);
    if is_named("scan") {
        scan().await?;
    }
    if is_named("continuous") {
        continuous(KEYS).await?;
    }
    if is_named("dense") {
        continuous(10_000).await?;
        continuous(1000).await?;
    }
    Ok(())
}

/// The median time of the runs, each of which must find as much as the first.
async fn time(runs: usize, run: impl AsyncFn() -> Result<usize>) -> Result<(Duration, usize)> {
    let (found, mut times) = (run().await?, Vec::new());
    for _ in 0..runs {
        let began = Instant::now();
        ensure!(run().await? == found, "the answer has changed");
        times.push(began.elapsed());
    }
    times.sort_unstable();
    Ok((times[runs / 2], found))
}

/// SQLite runs within this process, on a table in memory, and Tidegate is asked over HTTP.
async fn scan() -> Result<()> {
    let (site, database) = (Site::start("a", "")?, Connection::open_in_memory()?);
    site.write(&batches(workload::orders(ENTRIES, ENTRIES))?).await?;
    database.execute_batch("CREATE TABLE orders (key TEXT, value TEXT); BEGIN")?;
    let mut insert = database.prepare("INSERT INTO orders VALUES (?, ?)")?;
    workload::orders(ENTRIES, ENTRIES).try_for_each(|order| insert.execute(order).map(drop))?;
    database.execute_batch("COMMIT")?;
    let (_, first) = workload::orders(1, ENTRIES).next().unwrap_or_default();
    let customer = serde_json::from_str::<Value>(&first)?["customer"].take();
    let query = Query::new("SELECT * FROM /orders WHERE customer = $1").bind(&customer)?;
    let ours = async || Ok(site.client.query_rows::<Box<RawValue>>(&query).await?.len());
    let theirs = async || {
        let mut select = database.prepare("SELECT value FROM orders WHERE json_extract(value, '$.customer') = ?")?;
        Ok(select.query_map([customer.as_str()], |row| row.get::<_, String>(0))?.count())
    };
    let ((scan, found), (sqlite, expected)) = (time(15, ours).await?, time(15, theirs).await?);
    let began = Instant::now();
    ensure!(
        site.client.create_index(REGION, "customer", "customer", None).await?.state == "ready",
        "the index is not built"
    );
    let (building, (search, indexed)) = (began.elapsed(), time(1001, ours).await?);
    ensure!(found > 0 && found == expected && found == indexed, "the answers differ");
    println!("scan of 1M entries: {scan:.1?}, {:.2}x as quick as SQLite's {sqlite:.1?}", sqlite.div_duration_f64(scan));
    println!(
        "indexed lookup: {search:.1?}, {:.0}x as quick as the scan; built in {building:.1?}",
        scan.div_duration_f64(search)
    );
    Ok(())
}

/// Each query is for one of so many groups of orders, and has a connection and a reader of its own.
async fn continuous(groups: usize) -> Result<()> {
    let group = |key: &str| key.trim_start_matches("bench-").parse::<usize>().unwrap_or_default() % groups;
    let orders = workload::orders(4 * KEYS, KEYS)
        .map(|(key, value)| (format!("{{\"group\":{},{}", group(&key), &value[1..]), key));
    let batches = batches(orders.map(|(value, key)| (key, value)))?;
    let run = async |which: usize| {
        let (site, mut readers) = (Site::start("a", "")?, JoinSet::new());
        for number in 0..[1, 1000][which] {
            let mut interest = Interest::default();
            (interest.condition, interest.params) = (Some("group = $1".into()), vec![number.into()]);
            let events = site.client.watch(REGION, &interest, &Delivery::default(), Start::Now).await?;
            let lines = events.try_filter(|event| std::future::ready(!matches!(event.op, Op::Live | Op::Heartbeat)));
            readers.spawn(lines.take(12 * KEYS / groups).err_into().try_for_each(async |event| {
                ensure!(event.op != Op::Reset, "a query has fallen off the log");
                Ok(())
            }));
        }
        let began = Instant::now();
        for _ in 0..3 {
            site.write(&batches).await?;
        }
        let elapsed = began.elapsed();
        readers.join_all().await.into_iter().collect::<Result<(), _>>()?;
        Ok(elapsed)
    };
    let share = 100_000 / groups;
    println!(
        "write rate with 1,000 equality queries that take {share}% of the writes, beside one: {}",
        compare(run).await?
    );
    Ok(())
}
