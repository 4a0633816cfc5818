//! Listeners: queues whose consumer takes events, as JSON.
//!
//! Each `lane` has one batch in flight, which a `courier` takes to a [`Sink`] until that has accepted or rejected each
//! event. The `usher` tells the consumer of a `reset` or a `clear` while all lanes stand still.

mod batch;
mod courier;
mod file;
mod lane;
mod listeners;
mod replay;
mod sink;
mod usher;
mod webhook;

pub use listeners::run;
pub use replay::replay;
pub use sink::{Failure, Sink, Sinks};
pub use webhook::{check_header, check_url};
