//! The protocol between a sender and a receiver: greeting, frames, compression and liveness.
//!
//! It has no socket and no clock. What the messages mean is for the `sender` and `receiver` crates.

mod channel;
mod error;
mod frame;
mod message;

pub use channel::{Channel, HEARTBEAT_INTERVAL, SILENCE_LIMIT};
pub use error::WireError;
pub use message::{Hello, Message, Sequence};
