//! Listeners, which are queues whose consumer takes events as JSON, sources, which feed a region from Kafka, and the
//! stores behind regions.
//!
//! Each `lane` has one batch in flight, which a `courier` takes to a [`Sink`] until that has accepted or rejected each
//! event. The `usher` tells the consumer of a `reset` or a `clear` while all lanes stand still.

mod batch;
mod courier;
mod duties;
mod file;
#[cfg_attr(not(feature = "kafka"), path = "no_kafka.rs")]
mod kafka;
mod lane;
mod replay;
mod sink;
mod store;
mod usher;
mod web;
mod webhook;

pub use duties::run;
pub use file::FILE_RECORDS;
pub use kafka::{check_source, read_schema, replay_source};
pub use replay::replay;
pub use sink::{Failure, Sink, Sinks, is_secret_property};
pub use store::{Backend, Databases, Outcome, StoreTotals, check_postgres_url};
pub use webhook::{check_header, check_url};
