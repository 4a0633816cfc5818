//! Long answers: event streams, and the snapshots that they and dumps are made of.
//!
//! Each stream reads the log for itself, at its own pace, or lets the [`Hub`] do that while it keeps up. Writers never
//! know of it, so it cannot slow them; if it falls off the log, it says `reset`.

mod durable;
mod feed;
mod format;
mod hub;
mod id;
mod outlet;
mod pen;
mod reader;

pub(crate) use durable::acknowledge;
pub(crate) use feed::{Feed, Start};
pub(crate) use format::Format;
pub(crate) use hub::Hub;
pub(crate) use id::StreamId;
pub(crate) use outlet::{Interruption, Outlet};
pub(crate) use pen::Manner;
