//! `put`, `get` and `delete`.

use std::io::{self, Read};

use anyhow::{Context, bail};
use serde_json::json;
use serde_json::value::RawValue;
use tidegate_client::Client;
use tidegate_event::decode_text;
use tidegate_event::json::{self, JsonError, MAX_VALUE_BYTES};

use crate::output::{Output, say};

pub(crate) async fn put(client: &Client, output: Output, region: &str, key: &str, value: &str) -> anyhow::Result<()> {
    let mut text = value.as_bytes().to_vec();
    if value == "-" {
        text.clear();
        let limit = 4 * MAX_VALUE_BYTES;
        if io::stdin().take(limit as u64).read_to_end(&mut text).context("cannot read standard input")? == limit {
            bail!(JsonError::TooLarge);
        }
    }
    let text = decode_text(&text)?;
    let compact = match json::compact(&text) {
        Err(fault @ JsonError::Malformed { offset: 0, .. }) => {
            bail!("{fault}; a string needs its quotes, as in '\"text\"'")
        }
        compact => compact?,
    };
    client.put(region, key, serde_json::from_slice::<&RawValue>(&compact)?).await?;
    Ok(output.either("Written.", &json!({ "written": 1 }))?)
}

pub(crate) async fn get(client: &Client, region: &str, key: &str, local: bool) -> anyhow::Result<()> {
    let value: Option<Box<RawValue>> =
        if local { client.get_local(region, key).await? } else { client.get(region, key).await? };
    Ok(say(value.with_context(|| format!("region {region} has no key {key:?}"))?)?)
}

pub(crate) async fn delete(client: &Client, output: Output, region: &str, key: &str) -> anyhow::Result<()> {
    client.delete(region, key).await?;
    Ok(output.either("Deleted.", &json!({ "written": 1 }))?)
}
