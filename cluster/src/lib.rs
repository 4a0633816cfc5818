//! A site's shards, each a Raft group over a log and a store, and the routing of keys to them.
//!
//! openraft's types stay inside this crate: they appear in no file and in no signature.

mod cluster;
mod error;
mod identity;
mod keeper;
mod raft;
mod room;
mod settings;
mod shard;
mod writes;

pub use cluster::Cluster;
pub use error::{OpenError, ShardError};
pub use identity::DataFolder;
pub use settings::{DEFAULT_SHARDS, Settings};
pub use shard::{Queue, Shard, ShardId, Snapshot};
pub use writes::Writes;
