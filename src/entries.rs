//! The commands that read and write single entries, list keys, and commit a transaction.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde_json::json;
use serde_json::value::RawValue;
use tidegate_client::{Client, Transaction, Versioned};
use tidegate_event::json::{self, JsonError};

use crate::input;
use crate::output::{Output, fields, plain, say};

const PAGE_KEYS: usize = 10_000;

#[derive(Default, clap::Args)]
pub(crate) struct Lifetime {
    /// A time to live in place of the region's, like 10m, or `never`
    #[arg(long, value_name = "DURATION", value_parser = read_ttl)]
    ttl: Option<Ttl>,
}

#[derive(Clone, Copy)]
struct Ttl(Option<Duration>);

fn read_ttl(text: &str) -> Result<Ttl, humantime::DurationError> {
    (text != "never").then(|| humantime::parse_duration(text)).transpose().map(Ttl)
}

impl Lifetime {
    pub(crate) fn apply(&self, client: Client) -> Client {
        self.ttl.map(|Ttl(ttl)| client.with_ttl(ttl)).unwrap_or(client)
    }
}

#[derive(clap::Args)]
pub(crate) struct Listing {
    region: String,
    /// Only those that begin with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// Only those after this one
    #[arg(long, value_name = "KEY")]
    after: Option<String>,
    /// No more than this many
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
}

/// JSON from an argument, or with `-` from standard input.
pub(crate) fn value(argument: &str) -> anyhow::Result<Box<RawValue>> {
    let text = if argument == "-" { input::text(argument.as_ref())? } else { argument.into() };
    match json::compact(text.as_bytes()) {
        Err(fault @ JsonError::Malformed { offset: 0, .. }) => {
            bail!("{fault}; a string needs its quotes, as in '\"text\"'")
        }
        compact => Ok(serde_json::from_slice(&compact?)?),
    }
}

pub(crate) async fn put(client: &Client, output: Output, region: &str, key: &str, json: &str) -> anyhow::Result<()> {
    client.put(region, key, &value(json)?).await?;
    Ok(output.either("Written.", &json!({ "written": 1 }))?)
}

pub(crate) async fn get(
    client: &Client,
    output: Output,
    region: &str,
    keys: &[String],
    local: bool,
) -> anyhow::Result<()> {
    let [key] = keys else {
        ensure!(!local, "--local takes one key");
        let entries = client.get_many(region, &Vec::from_iter(keys.iter().map(String::as_str))).await?;
        let row = |entry: Versioned<Box<RawValue>>| [entry.key, entry.etag, entry.value.to_string()];
        return output.lines(entries, Some(["KEY", "ETAG", "VALUE"]), row).await.map(drop);
    };
    let value: Option<Box<RawValue>> =
        if local { client.get_local(region, key).await? } else { client.get(region, key).await? };
    Ok(say(value.with_context(|| absent(region, key))?)?)
}

pub(crate) async fn delete(client: &Client, output: Output, region: &str, key: &str) -> anyhow::Result<()> {
    client.delete(region, key).await?;
    Ok(output.either("Deleted.", &json!({ "written": 1 }))?)
}

pub(crate) async fn invalidate(client: &Client, output: Output, region: &str, key: &str) -> anyhow::Result<()> {
    client.invalidate(region, key).await?;
    Ok(output.either("Invalidated.", &json!({ "written": 1 }))?)
}

pub(crate) async fn describe(client: &Client, output: Output, region: &str, key: &str) -> anyhow::Result<()> {
    Ok(fields(output, &json!(client.version(region, key).await?.with_context(|| absent(region, key))?))?)
}

pub(crate) async fn keys(
    client: &Client,
    output: Output,
    Listing { region, prefix, mut after, limit }: Listing,
) -> anyhow::Result<()> {
    let mut left = limit.unwrap_or(usize::MAX);
    while left > 0 {
        let page = client.keys(&region, &prefix, after.as_deref(), left.min(PAGE_KEYS)).await?;
        page.keys.iter().try_for_each(|key| output.either(plain(key), &json!({ "key": key })))?;
        (left, after) = (page.next.as_ref().map_or(0, |_| left.saturating_sub(page.keys.len())), page.next);
    }
    Ok(())
}

pub(crate) async fn transact(client: &Client, output: Output, file: &Path) -> anyhow::Result<()> {
    let transaction: Transaction = serde_json::from_str(&input::text(file)?)
        .with_context(|| format!("{} is not a transaction like {{\"ops\":[…]}}", file.display()))?;
    Ok(output.either("Committed.", &json!({ "etags": client.commit(&transaction).await? }))?)
}

fn absent(region: &str, key: &str) -> String {
    format!("region {region} has no key {key:?}")
}
