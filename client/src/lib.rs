//! The Rust client for Tidegate's HTTP API.
//!
//! Values are anything serde can write or read. To keep JSON exactly as written, with the order of its
//! fields and the digits of its numbers, use [`serde_json::value::RawValue`].
//!
//! ```no_run
//! use futures_util::TryStreamExt;
//! use serde_json::{Value, json};
//! use tidegate_client::{Client, Start};
//!
//! # async fn example() -> Result<(), tidegate_client::Error> {
//! let client = Client::of_members(["http://10.0.0.1:7070", "http://10.0.0.2:7070"])?;
//! let mut events = client.events("orders", Start::Now).await?;
//! client.put("orders", "o-1", &json!({ "total": 40 })).await?;
//! let order: Option<Value> = client.get("orders", "o-1").await?;
//! while let Some(event) = events.try_next().await? {
//!     println!("{:?} {:?}", event.op, event.key);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A [near cache](Client::with_near_cache) answers repeated reads from memory, and a [`QueryCache`] holds all that matches
//! a condition.
//!
//! ```no_run
//! use tidegate_client::{Client, NearCacheSettings};
//!
//! # async fn example() -> Result<(), tidegate_client::Error> {
//! let client = Client::new("http://127.0.0.1:7070")?.with_near_cache("prices", NearCacheSettings::default())?;
//! let price: Option<f64> = client.get("prices", "tea").await?;
//! println!("{:?}", client.near_cache_stats("prices"));
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod amend;
mod backup;
mod batch;
mod choice;
mod client;
mod closing_line;
mod convergence;
mod drained;
mod error;
mod event;
mod file;
mod function;
mod interest;
mod lines;
mod lock;
mod members;
mod near;
mod operation;
mod pool;
mod query;
mod query_cache;
mod queue;
mod settings;
mod status;
mod store;
mod transaction;
mod version;
mod view;

pub use backup::Backup;
pub use batch::Batch;
pub use choice::{InitialResults, OnDataLoss, OnExisting, OnFailover};
pub use client::Client;
pub use convergence::{Candidate, Conflict, KnownSite, RepairLine, Resolver};
pub use error::{Error, Problem};
pub use event::{Entry, Event, Op, Start};
pub use function::{FunctionCode, FunctionLine, FunctionSummary, FunctionTarget};
pub use interest::{Delivery, Interest, OpenStream, Subscription, SubscriptionStatus};
pub use lines::Lines;
pub use lock::{Lease, Lock};
pub use near::NearCacheStats;
pub use operation::{ConfigChange, FilterCounts, Move, Placement, Region, RegionType};
pub use query::{Index, Query, QueryLine, Trace};
pub use query_cache::{ListenerId, QueryCache, QueryCacheStatus};
pub use queue::{DeadLetter, DeadLetterFilter, Queue, Replayed};
pub use settings::{EvictionPolicy, NearCacheFormat, NearCacheSettings, QueryCacheSettings};
pub use status::{
    CopyStatus, ListenerStatus, MemberStatus, RepairStatus, RunningRepair, SenderStatus, ShardStatus, SourceStatus,
    StateChange, Status,
};
pub use store::{LoadStatus, StoreStatus};
pub use transaction::Transaction;
pub use version::{KeyPage, Version, Versioned};
