//! What the two ends say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::SiteName;

/// Numbers the batches of one connection, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sequence(pub u64);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A sender's first message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub from: SiteName,
    /// The site the sender means to reach, so that a wrong address never feeds the wrong site.
    pub to: SiteName,
    /// The sender's shard whose changes this connection carries.
    pub shard: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Hello(Hello),
    /// The receiver accepts the connection.
    Welcome,
    /// The receiver will take nothing more on this connection, for this reason.
    Refusal(String),
    Heartbeat,
    /// Runs of [`Version`](tidegate_event::Version)s. They follow the message in its frame, uncopied.
    Batch(Sequence, #[serde(skip)] Bytes),
    /// This batch and all before it are on disk at the receiver.
    Ack(Sequence),
}
