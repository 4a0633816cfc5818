//! The `[source]` tables, and the `kafka` of a source or a listener.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tidegate_cluster::{
    KafkaDefinition, KafkaFormat, RegistryDefinition, Secret, SinkDefinition, SourceDefinition, SourceStart,
};
use tidegate_connector::Sinks;
use tidegate_event::RegionName;
use toml::Spanned;

use super::error::Fault;
use super::queue::{KnownRegions, check_region};

pub(super) const CURSOR_TOPIC: &str = "tidegate-cursors";

/// Where settings come from, and the folder that their relative paths start at.
#[derive(Clone, Copy)]
pub(super) enum Origin<'a> {
    File(&'a Path),
    /// It cannot have a file read into the settings, which it could then see.
    Request(&'a Path),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct SourceTable {
    region: Spanned<RegionName>,
    kafka: Spanned<KafkaTable>,
    key: Option<Spanned<String>>,
    #[serde(default)]
    start: SourceStart,
    #[serde(default)]
    paused: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct KafkaTable {
    brokers: Spanned<Brokers>,
    topic: Spanned<String>,
    #[serde(default)]
    format: KafkaFormat,
    #[serde(default)]
    properties: BTreeMap<String, Spanned<toml::Value>>,
    schema: Option<Spanned<String>>,
    registry: Option<Spanned<String>>,
    registry_username: Option<Spanned<String>>,
    registry_password: Option<Spanned<String>>,
    registry_ca_file: Option<Spanned<PathBuf>>,
    subject: Option<Spanned<String>>,
    exactly_once: Option<Spanned<bool>>,
    cursor_topic: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "`brokers` must be like \"kafka-1:9092,kafka-2:9092\", or a list of such")]
enum Brokers {
    Text(String),
    List(Vec<String>),
}

impl<'a> Origin<'a> {
    pub(super) fn folder(self) -> &'a Path {
        let (Self::File(folder) | Self::Request(folder)) = self;
        folder
    }

    /// The folder, if files may be read into the settings.
    pub(super) fn readable(self) -> Option<&'a Path> {
        if let Self::File(folder) = self { Some(folder) } else { None }
    }
}

pub(super) fn check_source(
    table: SourceTable,
    origin: Origin<'_>,
    regions: &KnownRegions,
) -> Result<SourceDefinition, Fault> {
    let (span, kafka) = (table.kafka.span(), table.kafka.into_inner());
    refuse_unless(
        false,
        "a listener",
        [("exactly-once", span_of(&kafka.exactly_once)), ("subject", span_of(&kafka.subject))],
    )?;
    if let Some(key) = table.key.as_ref().filter(|key| key.get_ref().is_empty() || kafka.format == KafkaFormat::Bytes) {
        return Err(Fault::new(
            key.span(),
            "`key` must name a field, like \"id\" or \"order.id\", and `bytes` have none",
        ));
    }
    let (region, kafka) = (check_region(table.region, regions)?, check_kafka(kafka, &span, origin)?);
    tidegate_connector::check_source(&kafka, origin.folder()).map_err(|cause| Fault::new(span, cause))?;
    Ok(SourceDefinition {
        region,
        kafka,
        key: table.key.map(Spanned::into_inner),
        start: table.start,
        is_paused: table.paused,
    })
}

pub(super) fn check_sink(table: Spanned<KafkaTable>, origin: Origin<'_>) -> Result<SinkDefinition, Fault> {
    let (span, sinks) = (table.span(), Sinks::new(origin.folder().into()));
    let sink = SinkDefinition::Kafka(check_kafka(table.into_inner(), &span, origin)?);
    sinks.check(&sink).map(|()| sink).map_err(|cause| Fault::new(span, cause))
}

type Span = std::ops::Range<usize>;

fn check_kafka(table: KafkaTable, span: &Span, origin: Origin<'_>) -> Result<KafkaDefinition, Fault> {
    let (is_avro, is_exact) = (table.format == KafkaFormat::Avro, table.exactly_once.is_some_and(|is| is.into_inner()));
    refuse_unless(
        is_avro,
        "`format = \"avro\"`",
        [("schema", span_of(&table.schema)), ("registry", span_of(&table.registry))],
    )?;
    refuse_unless(is_exact, "`exactly-once = true`", [("cursor-topic", span_of(&table.cursor_topic))])?;
    refuse_unless(
        table.registry_username.is_some(),
        "a `registry-username`",
        [("registry-password", span_of(&table.registry_password))],
    )?;
    let of_registry = [
        ("registry-username", span_of(&table.registry_username)),
        ("registry-ca-file", span_of(&table.registry_ca_file)),
        ("subject", span_of(&table.subject)),
    ];
    refuse_unless(table.registry.is_some(), "a `registry`", of_registry)?;
    if is_avro && table.schema.is_none() && table.registry.is_none() {
        return Err(Fault::new(span.clone(), "`format = \"avro\"` needs a `schema`, a `registry` or both"));
    }
    let read = |schema: Spanned<String>| {
        tidegate_connector::read_schema(schema.get_ref(), origin.readable())
            .map_err(|cause| Fault::new(schema.span(), format!("`schema`: {cause}")))
    };
    let mut properties = BTreeMap::new();
    for (name, value) in table.properties {
        flatten(name, value.get_ref(), &mut properties).map_err(|cause| Fault::new(value.span(), cause))?;
    }
    let topic = check_topic(table.topic, "topic")?;
    let cursor_topic =
        table.cursor_topic.map_or(Ok(CURSOR_TOPIC.into()), |topic| check_topic(topic, "cursor-topic"))?;
    if is_exact && cursor_topic == topic {
        return Err(Fault::new(span.clone(), "`cursor-topic` must be another than `topic`"));
    }
    Ok(KafkaDefinition {
        brokers: check_brokers(&table.brokers)?,
        topic,
        format: table.format,
        properties,
        schema: table.schema.map(read).transpose()?,
        registry: table.registry.map(|url| RegistryDefinition {
            url: url.into_inner(),
            username: table.registry_username.map(Spanned::into_inner),
            password: table.registry_password.map(|password| Secret(password.into_inner())),
            ca_file: table.registry_ca_file.map(Spanned::into_inner),
            subject: table.subject.map(Spanned::into_inner),
        }),
        cursor_topic: is_exact.then_some(cursor_topic),
    })
}

fn span_of<T>(key: &Option<Spanned<T>>) -> Option<Span> {
    key.as_ref().map(Spanned::span)
}

fn refuse_unless<const N: usize>(is_met: bool, need: &str, keys: [(&str, Option<Span>); N]) -> Result<(), Fault> {
    let given = keys.into_iter().find_map(|(key, span)| Some((key, span?))).filter(|_| !is_met);
    given.map_or(Ok(()), |(key, span)| Err(Fault::new(span, format!("`{key}` needs {need}"))))
}

/// TOML reads a name that has dots and no quotes as tables within tables.
fn flatten(name: String, value: &toml::Value, properties: &mut BTreeMap<String, Secret>) -> Result<(), String> {
    let text = match value {
        toml::Value::Table(table) => {
            return table.iter().try_for_each(|(rest, value)| flatten(format!("{name}.{rest}"), value, properties));
        }
        toml::Value::String(text) => text.clone(),
        toml::Value::Array(_) | toml::Value::Datetime(_) => {
            return Err(format!("the property {name:?} must be a text, a number or a boolean"));
        }
        value => value.to_string(),
    };
    properties.insert(name, Secret(text));
    Ok(())
}

fn check_topic(topic: Spanned<String>, key: &str) -> Result<String, Fault> {
    let name = topic.get_ref();
    let is_spelled = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if is_spelled && name.len() <= 249 && !["", ".", ".."].contains(&&name[..]) {
        return Ok(topic.into_inner());
    }
    Err(Fault::new(topic.span(), format!("`{key}` must be 1 to 249 letters, digits and any of \"._-\"")))
}

/// The error does not repeat them, since they may have been given with a password.
fn check_brokers(brokers: &Spanned<Brokers>) -> Result<String, Fault> {
    let text = match brokers.get_ref() {
        Brokers::Text(text) => text.clone(),
        Brokers::List(list) => list.join(","),
    };
    let is_address = |address: &&str| {
        let is_host =
            |host: &str| !host.is_empty() && host.chars().all(|c| c.is_alphanumeric() || "._-[]:%".contains(c));
        address
            .rsplit_once(':')
            .is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok_and(|port| port > 0))
    };
    let addresses: Vec<_> = text.split(',').map(str::trim).collect();
    match addresses.iter().all(is_address) {
        true => Ok(addresses.join(",")),
        false => Err(Fault::new(
            brokers.span(),
            "`brokers` must be hosts with their ports, like \"kafka-1:9092,kafka-2:9092\"",
        )),
    }
}
