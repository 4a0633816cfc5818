//! The keys of a source's table, and of `kafka`, as flags. The site checks them.

use serde::Serialize;
use tidegate_event::decode_text;

use super::settings::as_object;

#[derive(clap::Args, Serialize)]
#[command(next_help_heading = "Source settings")]
pub(crate) struct SourceSettings {
    /// The region to write to
    #[arg(long)]
    region: Option<String>,
    /// The field that holds each key [default: the record's key]
    #[arg(long, value_name = "FIELD")]
    key: Option<String>,
    /// Where a new source begins to read
    #[arg(long, value_parser = ["earliest", "latest"])]
    start: Option<String>,
    /// Read nothing until it is resumed
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    paused: Option<bool>,
    #[command(flatten)]
    kafka: KafkaSettings,
}

#[derive(clap::Args, Serialize)]
#[serde(rename_all = "kebab-case")]
#[command(next_help_heading = "Kafka settings")]
pub(super) struct KafkaSettings {
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    brokers: Option<Vec<String>>,
    #[arg(long)]
    topic: Option<String>,
    /// What a record's value holds [default: json]
    #[arg(long, value_parser = ["json", "event", "debezium", "avro", "bytes"])]
    format: Option<String>,
    /// One of librdkafka's; may be repeated
    #[arg(long = "property", value_name = "NAME=VALUE", value_parser = property)]
    #[serde(serialize_with = "as_object")]
    properties: Option<Vec<(String, String)>>,
    /// An Avro schema, in a file on this machine
    #[arg(long, value_name = "FILE", value_parser = text_of)]
    schema: Option<String>,
    /// A schema registry
    #[arg(long, value_name = "URL")]
    registry: Option<String>,
    #[arg(long, value_name = "NAME")]
    registry_username: Option<String>,
    #[arg(long, value_name = "PASSWORD")]
    registry_password: Option<String>,
    /// The certificates to trust for the registry, in a file at the members
    #[arg(long, value_name = "PATH")]
    registry_ca_file: Option<String>,
    /// Of a listener's schema at the registry [default: TOPIC-value]
    #[arg(long)]
    subject: Option<String>,
    /// Have a listener commit its cursor in Kafka's transactions
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    exactly_once: Option<bool>,
    /// Where it commits them [default: tidegate-cursors]
    #[arg(long, value_name = "TOPIC")]
    cursor_topic: Option<String>,
}

fn property(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as name=value")?;
    Ok((name.trim().into(), value.into()))
}

fn text_of(file: &str) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut std::io::Read::take(std::fs::File::open(file)?, 1 << 20), &mut bytes)?;
    Ok(String::from_utf8(decode_text(&bytes)?.into_owned())?)
}
