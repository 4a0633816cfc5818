//! Bridges to and from Kafka. librdkafka's calls block, so each client has a thread of its own.

mod client;
mod registry;
mod sink;
mod source;

use std::path::Path;

use tidegate_avro::Schema;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::sink::{check_sink, open_sink};
pub(crate) use self::source::drive;
pub use self::source::{check_source, replay_source};

/// The headers of a record.
mod header {
    pub(super) const OP: &str = "tidegate-op";
    pub(super) const ID: &str = "tidegate-id";
    pub(super) const REGION: &str = "tidegate-region";
    pub(super) const SITE: &str = "tidegate-site";
    pub(super) const VIA: &str = "tidegate-via";
    pub(super) const META: &str = "tidegate-meta";
    pub(super) const SCHEMA: &str = "tidegate-schema";
}

/// The text of the schema that a key gives or, if there is a folder for its path to start at, names.
pub fn read_schema(given: &str, folder: Option<&Path>) -> Result<String, String> {
    let schema = match folder {
        _ if given.trim_start().starts_with(['{', '[', '"']) => Schema::parse(given),
        Some(folder) => Schema::read(&folder.join(given)),
        None => Err("a request cannot name a file; give the schema's text".into()),
    };
    schema.map(|schema| schema.text().into())
}

/// The client of the writes that come from a topic. It stays with them to every site, and none sends them back there.
fn client_name(topic: &str, cluster: &str) -> String {
    format!("kafka:{topic:.200}@{:08x}", xxh3_64(format!("{topic}@{cluster}").as_bytes()) as u32)
}

/// As the header has it.
fn fingerprint(schema: &Schema) -> String {
    format!("{:016x}", u64::from_be_bytes(schema.fingerprint()))
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let work = tidegate_task::watched_blocking(work);
    let thread = std::thread::Builder::new().name(name.into()).stack_size(tidegate_avro::STACK_BYTES).spawn(work);
    thread.map(drop).map_err(|cause| format!("a thread cannot be started: {cause}"))
}
