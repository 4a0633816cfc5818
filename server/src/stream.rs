//! Long answers: event streams, and the snapshots that they and dumps are made of.
//!
//! Each stream reads the log for itself, at its own pace. Writers never know of it, so it cannot slow them;
//! if it falls off the log, it says `reset`.

mod feed;
mod format;
mod id;
mod outlet;

pub(crate) use feed::{Feed, Start};
pub(crate) use format::Format;
pub(crate) use id::StreamId;
pub(crate) use outlet::{Interruption, Outlet};
