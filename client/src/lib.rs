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
//! let client = Client::new("http://127.0.0.1:7070")?;
//! let mut events = client.events("orders", Start::Now).await?;
//! client.put("orders", "o-1", &json!({ "total": 40 })).await?;
//! let order: Option<Value> = client.get("orders", "o-1").await?;
//! while let Some(event) = events.try_next().await? {
//!     println!("{:?} {:?}", event.op, event.key);
//! }
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod backup;
mod batch;
mod client;
mod connector;
mod convergence;
mod error;
mod event;
mod function;
mod interest;
mod lines;
mod lock;
mod operation;
mod query;
mod queue;
mod status;
mod store;
mod transaction;
mod version;

pub use backup::Backup;
pub use batch::Batch;
pub use client::Client;
pub use convergence::{Candidate, Conflict, KnownSite, RepairLine, Resolver};
pub use error::{Error, Problem};
pub use event::{Entry, Event, Op, Start};
pub use function::{FunctionCode, FunctionLine, FunctionSummary, Venue};
pub use interest::{Delivery, Interest, OpenStream, Subscription, SubscriptionStatus};
pub use lines::Lines;
pub use lock::{Lease, Lock};
pub use operation::{Change, Move, Placement, Region, RegionType};
pub use query::{Index, Query, QueryLine, Trace};
pub use queue::{DeadLetter, Letters, Queue, Replayed};
pub use status::{
    CopyStatus, ListenerStatus, MemberStatus, RepairStatus, RunningRepair, SenderStatus, ShardStatus, SourceStatus,
    StateChange, Status,
};
pub use store::{Load, StoreStatus};
pub use transaction::Transaction;
pub use version::{KeyPage, Version, Versioned};
