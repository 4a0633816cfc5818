//! The keys of a sender's and a listener's table, as flags. The site checks them.

use super::kafka::KafkaSettings;
use std::collections::BTreeMap;

use serde::{Serialize, Serializer};

#[derive(clap::Args, Serialize)]
#[serde(rename_all = "kebab-case")]
#[command(next_help_heading = "Queue settings")]
pub(crate) struct QueueSettings {
    /// The regions that feed it [default: all]
    #[arg(long, value_delimiter = ',')]
    regions: Option<Vec<String>>,
    #[arg(long, value_parser = ["parallel", "serial"])]
    mode: Option<String>,
    /// Which events a serial queue keeps in order
    #[arg(long, value_parser = ["key", "client", "partition", "total"])]
    order: Option<String>,
    /// How many lanes deliver at once
    #[arg(long, value_name = "N")]
    dispatchers: Option<u32>,
    /// A batch leaves at this size
    #[arg(long, value_name = "N")]
    batch_size: Option<u32>,
    /// Or after this wait
    #[arg(long, value_name = "DURATION")]
    batch_delay: Option<String>,
    /// Collapse a key's waiting updates into the newest
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    conflate: Option<bool>,
    /// Carry only the entries that match: a condition for every region, or SELECT * FROM /REGION WHERE … for one
    #[arg(long, value_name = "OQL")]
    r#where: Option<String>,
    /// Carry only these fields
    #[arg(long, value_name = "FIELDS", value_delimiter = ',')]
    select: Option<Vec<String>>,
    /// A filter that the embedding program has registered
    #[arg(long, value_name = "NAME")]
    filter: Option<String>,
    /// A substitution that it has registered
    #[arg(long, value_name = "NAME")]
    substitute: Option<String>,
    /// Deliver nothing until it is resumed
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    paused: Option<bool>,
}

#[derive(clap::Args, Serialize)]
#[serde(rename_all = "kebab-case")]
#[command(next_help_heading = "Sender settings")]
pub(crate) struct SenderSettings {
    /// The remote site's receivers
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    addresses: Option<Vec<String>>,
    /// The remote site [default: the sender's name]
    #[arg(long)]
    site: Option<String>,
    /// How long after one repair the next begins
    #[arg(long, value_name = "DURATION")]
    repair_interval: Option<String>,
    /// Send small changes to large values as deltas [default: true]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    deltas: Option<bool>,
    /// The most to send, such as 10MiB/s
    #[arg(long, value_name = "RATE")]
    bandwidth: Option<String>,
}

#[derive(clap::Args, Serialize)]
#[serde(rename_all = "kebab-case")]
#[command(next_help_heading = "Listener settings")]
pub(crate) struct ListenerSettings {
    /// POST arrays of events here
    #[arg(long, value_name = "URL")]
    webhook: Option<String>,
    /// How long the webhook may take to answer
    #[arg(long, value_name = "DURATION")]
    timeout: Option<String>,
    /// A header for the webhook; may be repeated
    #[arg(long = "header", value_name = "NAME: VALUE", value_parser = header)]
    #[serde(serialize_with = "as_object")]
    headers: Option<Vec<(String, String)>>,
    /// Sign the webhook's requests with this
    #[arg(long, env = "TIDEGATE_WEBHOOK_SECRET", hide_env_values = true)]
    secret: Option<String>,
    /// The certificates to trust for https, in a file at the members
    #[arg(long, value_name = "PATH")]
    ca_file: Option<String>,
    /// Append events to this .ndjson file, at the members
    #[arg(long, value_name = "PATH")]
    file: Option<String>,
    /// Begin a new file at this size
    #[arg(long, value_name = "SIZE")]
    rotate_size: Option<String>,
    /// How many rotated files stay [default: all]
    #[arg(long, value_name = "N")]
    keep_files: Option<u32>,
    /// A listener that the embedding program has registered
    #[arg(long, value_name = "NAME")]
    custom: Option<String>,
    /// What a new listener is given first
    #[arg(long, value_parser = ["now", "snapshot"])]
    start: Option<String>,
    /// Deliver the expiry and eviction of entries [default: true]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    expiry_events: Option<bool>,
    #[command(flatten)]
    kafka: KafkaSettings,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as \"Name: value\"")?;
    Ok((name.trim().into(), value.trim().into()))
}

pub(super) fn as_object<S: Serializer>(
    pairs: &Option<Vec<(String, String)>>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    pairs.as_ref().map(|pairs| pairs.iter().cloned().collect::<BTreeMap<_, _>>()).serialize(serializer)
}
