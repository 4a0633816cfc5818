//! One shard's entries, and the write path that decides what happens to them.
//!
//! A [`Draft`] turns requests into changes; the [`Store`] only copies changes that the log has committed.
//! Changed entries stay in memory until a [`Checkpoint`] takes them to redb. Calls here may block on the disk.

mod ahead;
mod backing;
mod charter;
mod checkpoint;
mod conflict;
mod draft;
mod error;
mod history;
mod locks;
mod memory;
mod page;
mod postings;
mod residence;
mod search;
mod store;
mod table;
mod timetable;
mod touches;
mod view;
mod write;

pub use backing::{Address, Database, InitialLoad, Layout, StoreDefinition, Writing};
pub use charter::{Charter, Eviction, Ranking};
pub use checkpoint::{Checkpoint, Exported};
pub use conflict::{Conflict, Logged};
pub use draft::{Author, Custody, Draft, Intent, MAX_TRANSACTION_OPS, Terms};
pub use error::StoreError;
pub use history::{Effect, History, ResolvedBy};
pub use locks::{Lease, LockName, Locks};
pub use memory::{Row, Unsaved};
pub use page::{Page, Rows};
pub use search::Search;
pub use store::{Store, StoreLimits};
pub use table::Table;
pub use touches::Touch;
pub use view::View;
pub use write::{Action, Basis, Condition, Reason, Refusal, Request, Tags, Ttl, Verdict, Write};

#[cfg(test)]
mod tests;
