//! What the two ends say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, SiteName};

use crate::{Request, Response, Timing};

/// Numbers the batches of one connection, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sequence(pub u64);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Drawn when a site's data is first made, so it tells two sites of one name apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Founding(pub u64);

/// A sender's first message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub from: SiteName,
    pub founding: Founding,
    /// The site the sender means to reach, so that a wrong address never feeds the wrong site.
    pub to: SiteName,
    /// The sender's shard whose changes this connection carries; none for requests and repairs.
    pub shard: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Hello(Hello),
    /// The receiver accepts the connection.
    Welcome(Founding),
    /// The receiver will take nothing more on this connection, for this reason.
    Refusal(String),
    Heartbeat,
    /// Runs of [`Version`](tidegate_event::Version)s, and an epoch in which the sending site holds them.
    Batch(Sequence, Epoch, #[serde(skip)] Bytes),
    /// This batch and all before it are on disk at the receiver, but for what it has rejected.
    Ack(Sequence),
    /// Runs of versions that the receiver cannot apply, and why. It comes before their batch is acknowledged.
    Rejected(String, #[serde(skip)] Bytes),
    Request(Request),
    Response(Timing, Response),
}

impl Message {
    /// The part that follows the message in its frame, compressed.
    pub(crate) fn bulk(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Batch(.., bulk) | Self::Rejected(_, bulk) | Self::Response(_, Response::Outlines(_, bulk)) => {
                Some(bulk)
            }
            _ => None,
        }
    }
}
