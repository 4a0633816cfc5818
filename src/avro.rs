//! Avro container files, for `load` and `dump`.

use std::io::{self, BufReader, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use futures_util::TryStreamExt;
use tidegate_avro::{ContainerReader, ContainerWriter, Schema};
use tidegate_client::Client;
use tidegate_event::json;

use crate::dump::break_off;
use crate::load::{Sink, entry_of};

/// The record of a dump that has no schema. Its value is the text of the JSON.
const JSON_ENTRY: &str = "TidegateJsonEntry";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// A container file, for standard output to be sent to
    Avro,
}

#[derive(clap::Args)]
pub(crate) struct DumpOptions {
    /// [default: a table on a terminal, and otherwise NDJSON]
    #[arg(long)]
    format: Option<Format>,
    /// The Avro schema of the values. Without it, each is kept as its JSON text
    #[arg(long, value_name = "FILE", requires = "format")]
    schema: Option<PathBuf>,
    /// Write the values as the file's records, and leave the keys out
    #[arg(long, requires = "schema")]
    values_only: bool,
}

impl DumpOptions {
    pub(crate) fn is_wanted(&self) -> bool {
        self.format.is_some()
    }
}

pub(crate) async fn dump(client: &Client, region: &str, options: &DumpOptions) -> anyhow::Result<()> {
    ensure!(!io::stdout().is_terminal(), "Avro is binary; send it to a file, as in > {region}.avro");
    let entry = |name: &str, value: &str| {
        let fields = format!(r#"[{{"name":"key","type":"string"}},{{"name":"value","type":{value}}}]"#);
        Schema::parse(&format!(r#"{{"type":"record","name":"{name}","fields":{fields}}}"#))
    };
    let schema = match options.schema.as_deref().map(Schema::read) {
        None => entry(JSON_ENTRY, "\"string\""),
        Some(values) if options.values_only => values,
        Some(values) => values.and_then(|values| entry("TidegateEntry", values.text())),
    };
    let (schema, mut entries) = (schema.map_err(anyhow::Error::msg)?, client.dump(region).await?);
    let write = async {
        let mut writer = ContainerWriter::new(&schema, BufWriter::new(io::stdout())).map_err(anyhow::Error::msg)?;
        while let Some(entry) = entries.try_next().await? {
            let record = match options.schema {
                None => serde_json::json!({ "key": entry.key, "value": entry.value.get() }).to_string(),
                Some(_) if options.values_only => entry.value.get().into(),
                Some(_) => serde_json::to_string(&entry)?,
            };
            writer.append(record.as_bytes()).map_err(|cause| anyhow!("key {:?}: {cause}", entry.key))?;
        }
        anyhow::Ok(writer.finish().map_err(anyhow::Error::msg)?.flush()?)
    };
    write.await.map_err(break_off)
}

/// With a `schema`, the records are resolved to it.
pub(crate) fn load(source: impl Read, key: Option<&str>, schema: Option<&Path>, sink: Sink<'_>) -> anyhow::Result<()> {
    let schema = schema.map(Schema::read).transpose().map_err(anyhow::Error::msg)?;
    let mut reader = ContainerReader::new(BufReader::new(source)).map_err(anyhow::Error::msg)?;
    let name = json::member(reader.schema().text().as_bytes(), "name").and_then(json::unquote);
    let holds_text = key.is_none() && name.is_some_and(|name| name == JSON_ENTRY);
    let mut take = || {
        let Some(record) = reader.next(schema.as_ref()).map_err(anyhow::Error::msg)? else { return Ok(false) };
        let (key, value) = entry_of(&record, key)?;
        match json::unquote(&value).filter(|_| holds_text) {
            Some(text) => sink(&key, &json::compact(text.as_bytes())?),
            None => sink(&key, &value),
        }
        .map(|()| true)
    };
    let mut number = 1_u64;
    while take().with_context(|| format!("record {number}"))? {
        number += 1;
    }
    Ok(())
}
