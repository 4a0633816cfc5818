//! Writing behind beside a bare loop of batched upserts, and what writers pay while the database is down.
//!
//! Run it with `cargo bench --bench stores`. It uses SQLite, and also the PostgreSQL database in `DATABASE_URL`, where it
//! replaces the tables `bench_bare` and `bench_behind`.

mod site;
#[path = "../src/bench/workload.rs"]
#[expect(dead_code, reason = "no delays are measured here")]
mod workload;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tidegate_client::Queue;

use crate::site::{REGION, Site, batches, compare};
use crate::workload::{BATCH, orders};

const ROWS: usize = 100_000;
const PATIENCE: Duration = Duration::from_secs(600);
const UPDATE: &str = "ON CONFLICT (key) DO UPDATE SET value = excluded.value";

#[tokio::main]
async fn main() -> Result<()> {
    let rows = Vec::from_iter(orders(ROWS, ROWS));
    let writes = batches(rows.iter().cloned())?;
    let drain = async |url: &str| {
        let site =
            Site::start("a", &format!("store = {{ url = '{url}', table = 'bench_behind', write-delay = '1s' }}"))?;
        let listener = Queue::Listener(format!("store:{REGION}"));
        site.client.flush(REGION, PATIENCE).await?;
        site.client.pause(&listener).await?;
        site.write(&writes).await?;
        let began = Instant::now();
        site.client.resume(&listener).await?;
        site.client.flush(REGION, PATIENCE).await?;
        ensure!(
            site.client.status().await?.listeners[listener.name()].delivered == ROWS as u64,
            "not all rows are stored"
        );
        Ok(began.elapsed())
    };
    let sqlite =
        compare(async |which| if which == 0 { bare_sqlite(&rows) } else { drain("sqlite://bench.db").await }).await?;
    println!("SQLite: write-behind drains at {sqlite} of the bare loop's rate");
    if let Ok(url) = std::env::var("DATABASE_URL") {
        let run = async |which| {
            let mut link = PgConnection::connect(&url).await?;
            sqlx::raw_sql("DROP TABLE IF EXISTS bench_bare, bench_behind; CHECKPOINT").execute(&mut link).await?;
            if which == 0 { bare_postgres(link, &rows).await } else { drain(&url).await }
        };
        println!("PostgreSQL: write-behind drains at {} of the bare loop's rate", compare(run).await?);
    }

    let down = "store = { url = 'postgres://localhost/none?host=/nonexistent', write-delay = '1s' }";
    let write = async |which: usize| {
        let (site, began) = (Site::start("a", ["", down][which])?, Instant::now());
        for _ in 0..5 {
            site.write(&writes).await?;
        }
        Ok(began.elapsed())
    };
    println!("With the database down, writers have {} of their rate with no store", compare(write).await?);
    Ok(())
}

/// With no driver between it and SQLite, one prepared statement, and a transaction for each batch.
fn bare_sqlite(rows: &[(String, String)]) -> Result<Duration> {
    let folder = tempfile::tempdir()?;
    let mut link = rusqlite::Connection::open(folder.path().join("bench.db"))?;
    link.execute_batch("PRAGMA journal_mode = wal; PRAGMA synchronous = full; CREATE TABLE t (key TEXT PRIMARY KEY, value TEXT NOT NULL)")?;
    let began = Instant::now();
    for batch in rows.chunks(BATCH) {
        let transaction = link.transaction()?;
        let mut upsert = transaction.prepare_cached(&format!("INSERT INTO t VALUES (?, ?) {UPDATE}"))?;
        batch.iter().try_for_each(|(key, value)| upsert.execute((key, value)).map(drop))?;
        drop(upsert);
        transaction.commit()?;
    }
    Ok(began.elapsed())
}

async fn bare_postgres(mut link: PgConnection, rows: &[(String, String)]) -> Result<Duration> {
    sqlx::raw_sql("CREATE TABLE bench_bare (key TEXT PRIMARY KEY, value json NOT NULL)").execute(&mut link).await?;
    let began = Instant::now();
    for batch in rows.chunks(BATCH) {
        let (keys, values): (Vec<_>, Vec<_>) = batch.iter().map(|(key, value)| (&key[..], &value[..])).unzip();
        let upsert = format!(
            "INSERT INTO bench_bare SELECT k, v::json FROM unnest($1::text[], $2::text[]) AS r (k, v) {UPDATE}"
        );
        sqlx::query(AssertSqlSafe(upsert)).bind(keys).bind(values).execute(&mut link).await?;
    }
    Ok(began.elapsed())
}
