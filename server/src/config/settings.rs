//! A sender's, a listener's or a source's settings as JSON, with the keys of its table.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tidegate_cluster::{
    Catalog, KafkaDefinition, ListenerDefinition, Secret, SenderDefinition, SinkDefinition, SourceDefinition,
};
use tidegate_connector::is_secret_property;
use tidegate_event::{ListenerName, RegionName, SiteName, SourceName};
use tidegate_queue::{QueueDefinition, Regions};
use tidegate_region::{Address, StoreDefinition};
use toml::Spanned;

use super::bridge::{CURSOR_TOPIC, Origin, check_source};
use super::error::Fault;
use super::queue::{check_listener, check_sender};
use super::store::of_store;

/// Stands for a secret in an answer, and is refused in a request, so that settings which are read and written back
/// do not lose their secrets unnoticed.
pub(super) const HIDDEN: &str = "(hidden)";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Secrets {
    Shown,
    Hidden,
}

impl Secrets {
    fn show(self, secret: &Secret) -> &str {
        if self == Self::Shown { &secret.0 } else { HIDDEN }
    }
}

pub(crate) fn of_sender(sender: &SenderDefinition) -> Value {
    let own = json!({
        "site": sender.site,
        "addresses": sender.addresses,
        "repair-interval": duration(sender.repair_interval),
        "deltas": sender.sends_deltas,
        "bandwidth": sender.bandwidth.map(|rate| format!("{rate}B/s")),
    });
    joined([own, of_queue(&sender.queue)])
}

pub(crate) fn of_listener(listener: &ListenerDefinition, secrets: Secrets) -> Value {
    let show = |secret| secrets.show(secret);
    let sink = match &listener.sink {
        SinkDefinition::Webhook(webhook) => json!({
            "webhook": if secrets == Secrets::Shown { webhook.url.0.clone() } else { public_url(&webhook.url) },
            "timeout": duration(webhook.timeout),
            "headers": (!webhook.headers.is_empty()).then(|| webhook.headers.iter().map(|(name, value)| (name, show(value))).collect::<BTreeMap<_, _>>()),
            "secret": webhook.secret.as_ref().map(show),
            "ca-file": webhook.ca_file,
        }),
        SinkDefinition::File(file) => json!({
            "file": file.path,
            "rotate-size": file.rotate_bytes.map(|bytes| format!("{bytes}B")),
            "keep-files": file.kept_files,
        }),
        SinkDefinition::Kafka(kafka) => json!({ "kafka": of_kafka(kafka, secrets) }),
        SinkDefinition::Custom(name) => json!({ "custom": name }),
        SinkDefinition::Store(_, store) => json!({ "store": of_store(store, secrets) }),
    };
    joined([
        sink,
        json!({ "start": listener.start, "expiry-events": listener.takes_expiry }),
        of_queue(&listener.queue),
    ])
}

pub(crate) fn of_source(source: &SourceDefinition, secrets: Secrets) -> Value {
    let SourceDefinition { region, kafka, key, start, is_paused } = source;
    joined([
        json!({ "region": region, "kafka": of_kafka(kafka, secrets), "key": key, "start": start, "paused": is_paused }),
    ])
}

pub(crate) fn topic(kafka: &KafkaDefinition) -> String {
    format!("topic {} at {}", kafka.topic, kafka.brokers)
}

/// Where a region's rows are, in a few words that hold no secret.
pub(crate) fn place_of(region: &RegionName, store: &StoreDefinition) -> String {
    match &store.database.address {
        custom @ Address::Custom(_) => custom.to_string(),
        address => format!("table {} at {address}", store.layout.table_of(region)),
    }
}

/// Where a listener's events go, in a few words that hold no secret.
pub(crate) fn destination(sink: &SinkDefinition) -> String {
    match sink {
        SinkDefinition::Webhook(webhook) => public_url(&webhook.url),
        SinkDefinition::File(file) => file.path.display().to_string(),
        SinkDefinition::Kafka(kafka) => topic(kafka),
        SinkDefinition::Store(region, store) => place_of(region, store),
        SinkDefinition::Custom(name) => format!("the program's {name}"),
    }
}

pub(crate) fn sender(name: &str, json: &[u8], here: &SiteName, catalog: &Catalog) -> Result<SenderDefinition, String> {
    let name = Spanned::new(0..0, name.parse::<SiteName>().map_err(|cause| cause.to_string())?);
    read(json, |table| check_sender(&name, table, here, &catalog.definitions().regions))
}

pub(crate) fn listener(
    name: &str,
    json: &[u8],
    folder: &Path,
    catalog: &Catalog,
) -> Result<ListenerDefinition, String> {
    if let Ok((ListenerDefinition { sink: SinkDefinition::Store(region, _), .. }, _)) = catalog.listener(name) {
        return Err(format!("listener {name} belongs to region {region}; change the region's `store`"));
    }
    ListenerName::check(name).map_err(|cause| cause.to_string())?;
    read(json, |table| check_listener(0..0, table, Origin::Request(folder), &catalog.definitions().regions))
}

pub(crate) fn source(name: &str, json: &[u8], folder: &Path, catalog: &Catalog) -> Result<SourceDefinition, String> {
    SourceName::check(name).map_err(|cause| cause.to_string())?;
    read(json, |table| check_source(table, Origin::Request(folder), &catalog.definitions().regions))
}

/// The JSON is made into a table of a file, so that both are checked alike. It reads no environment variable.
fn read<Table: DeserializeOwned, T>(json: &[u8], check: impl FnOnce(Table) -> Result<T, Fault>) -> Result<T, String> {
    let table: toml::Table = serde_json::from_slice(json)
        .map_err(|cause| format!("the settings must be an object of keys and values: {cause}"))?;
    let text: String =
        table.iter().map(|(key, value)| format!("\n{} = {value}", toml::Value::from(&key[..]))).collect();
    if text.contains(HIDDEN) {
        return Err(format!(
            "{HIDDEN:?} only stands for a secret; give the secret itself, or use PATCH to leave it as it is"
        ));
    }
    toml::from_str(&text).map_err(Fault::from).and_then(check).map_err(|fault| fault.by_key(&text))
}

fn of_kafka(kafka: &KafkaDefinition, secrets: Secrets) -> Value {
    let show = |(name, value): (&String, &Secret)| {
        (name.clone(), Value::from(if is_secret_property(name) { secrets.show(value) } else { &value.0 }))
    };
    let registry = kafka.registry.as_ref().map(|registry| {
        json!({
            "registry": registry.url,
            "registry-username": registry.username,
            "registry-password": registry.password.as_ref().map(|password| secrets.show(password)),
            "registry-ca-file": registry.ca_file,
            "subject": registry.subject,
        })
    });
    let own = json!({
        "brokers": kafka.brokers,
        "topic": kafka.topic,
        "format": kafka.format,
        "properties": (!kafka.properties.is_empty()).then(|| kafka.properties.iter().map(show).collect::<Value>()),
        "schema": kafka.schema,
        "exactly-once": kafka.cursor_topic.as_ref().map(|_| true),
        "cursor-topic": kafka.cursor_topic.as_ref().filter(|topic| *topic != CURSOR_TOPIC),
    });
    joined([own, registry.unwrap_or_default()])
}

fn of_queue(queue: &QueueDefinition) -> Value {
    json!({
        "regions": if let Regions::Only(regions) = &queue.regions { Some(regions) } else { None },
        "mode": queue.mode,
        "order": queue.lanes.order,
        "dispatchers": queue.lanes.count,
        "batch-size": queue.batch_size,
        "batch-delay": duration(queue.batch_delay),
        "conflate": queue.conflates,
        "where": queue.lens.condition,
        "select": queue.lens.select,
        "filter": queue.lens.filter,
        "substitute": queue.lens.substitute,
        "paused": queue.is_paused,
    })
}

/// The keys of all the objects, but for those that are null.
fn joined<const N: usize>(objects: [Value; N]) -> Value {
    let keys = objects.iter().filter_map(Value::as_object).flatten().filter(|(_, value)| !value.is_null());
    keys.map(|(key, value)| (key.clone(), value.clone())).collect()
}

fn duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// Many services put a key in the path or the query.
fn public_url(url: &Secret) -> String {
    let start = url.0.find("://").map_or(0, |at| at + 3);
    match url.0[start..].find(['/', '?', '#']).map(|at| url.0.split_at(start + at)) {
        Some((origin, rest)) if rest != "/" => format!("{origin}/{HIDDEN}"),
        _ => url.0.clone(),
    }
}
