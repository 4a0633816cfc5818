//! A site's members and shards. Each shard is a Raft group over a log and a store; the catalog says who holds which.
//!
//! [`Cluster`] is what the rest of a member sees: it takes any request to the leader of its shard. A lone
//! member runs the same code with no network. openraft's types appear in no file, message or signature.

mod backup;
mod bulletins;
mod catalog;
mod cluster;
mod error;
mod function;
mod id;
mod identity;
mod inspection;
mod meters;
mod network;
mod node;
mod overview;
mod queue;
mod raft;
mod room;
mod search;
mod settings;
mod shard;
mod shards;
#[cfg(feature = "simulation")]
pub mod simulation;
mod snapshot;
mod source;
mod state;
mod stint;
mod store;
mod streams;
mod subscription;
mod tail;
mod usage;
mod writes;

pub use backup::{Backup, BackupSummary, RestoreError, check_replacement, is_backup, recover, restore, verify_backup};
pub use bulletins::{Bulletin, BulletinReader};
pub use catalog::{
    Action, Catalog, Change, Connectivity, Consent, Definitions, FileDefinition, FunctionDefinition, Grant, Interest,
    KafkaDefinition, KafkaFormat, ListenerDefinition, LoadOrder, LoadProgress, LoadStep, Loading, Move, Obstacle,
    Operation, Partition, Policy, Profile, RegionDefinition, RegionKind, RegistryDefinition, Review, Revision, Rights,
    Role, Secret, SenderDefinition, SinkDefinition, SourceDefinition, SourceStart, Standing, Start, Subject,
    Subscription, SubscriptionDefinition, SubscriptionStep, TokenDefinition, TurnStep, WebhookDefinition,
    store_listener,
};
pub use cluster::{Cluster, Consistency, Seat};
pub use error::{OpenError, ShardError};
pub use function::{Commission, Return, Venue};
pub use id::ShardId;
pub use identity::DataFolder;
pub use inspection::{Inspection, inspect};
pub use meters::{LinkMeters, Meters, QueueTotals, RegionTotals, seconds};
pub use node::Run;
pub use overview::{CopyOverview, MemberOverview, Overview, ShardOverview};
pub use queue::{Feed, Queue, QueueStatus};
pub use search::Searcher;
pub use settings::Settings;
pub use shards::{Comparison, Conflicts, Delivery, KeyPage, Letters, RegionCounts, Shards, Survey};
pub use snapshot::Snapshot;
pub use source::{Arrival, Claim, Source};
pub use state::{
    Board, CustomResolvers, KeyState, Latch, LinkNotice, Offsets, Opening, RepairProgress, Sight, SourceReport,
    Standpoint, StoreNotice, Stored,
};
pub use stint::Stint;
pub use store::{Guard, Returned, RowChange, Rows, StoreFailure, StoreOf, Stores};
pub use streams::{Listing, StreamCounts, StreamOf, StreamStatus};
pub use subscription::Pending;
pub use tail::Tail;
pub use usage::{CopyUsage, Usage};
pub use writes::Writes;
