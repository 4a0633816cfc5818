//! One shard's entries, and the write path that decides what happens to them.
//!
//! A [`Draft`] turns requests into changes; the [`Store`] only copies changes that the log has committed.
//! Changed entries stay in memory until a [`Checkpoint`] takes them to redb. Calls here may block on the disk.

mod checkpoint;
mod digest;
mod draft;
mod error;
mod memory;
mod store;
mod view;
mod write;

pub use checkpoint::{Checkpoint, Exported};
pub use digest::Leaf;
pub use draft::{Author, Draft};
pub use error::StoreError;
pub use memory::{Row, Unsaved};
pub use store::{Store, StoreLimits};
pub use view::View;
pub use write::{Action, Condition, Request, Tags, Verdict, Write};

#[cfg(test)]
mod tests;
