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

/// What the receiver is to do with the versions of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Manner {
    #[default]
    Merge,
    /// Merge them, and take their form of a write even if it is a lesser one. A filter has changed.
    Recast,
    /// Drop these entries, which a filtered link has left without a value.
    Release,
}

/// What goes with a batch. Places count its versions from 0, and rise.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// One in which the sending site holds the versions.
    pub epoch: Epoch,
    pub manner: Manner,
    /// The places of the versions that have a [`Delta`](tidegate_event::Delta) for an entry.
    pub deltas: Vec<u32>,
    /// The places of those that must be written only after all before them.
    pub fences: Vec<u32>,
    /// The places of conflicts that a filter has resolved for the receiver. If nothing else feeds their region there,
    /// they are recast.
    pub verdicts: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Hello(Hello),
    /// The receiver accepts the connection.
    Welcome(Founding),
    /// The receiver will take nothing more on this connection, for this reason.
    Refusal(String),
    Heartbeat,
    /// Runs of [`Version`](tidegate_event::Version)s.
    Batch(Sequence, Manifest, #[serde(skip)] Bytes),
    /// This batch and all before it are on disk at the receiver, but for what it has rejected.
    Ack(Sequence),
    /// Runs of versions that the receiver cannot apply, and why. It comes before their batch is acknowledged.
    Rejected(String, #[serde(skip)] Bytes),
    Request(Request),
    Response(Timing, Response),
    /// A delta cannot be applied. The receiver has given up the batches that it has not acknowledged.
    Resend,
    /// The batches that follow begin again after the last that was acknowledged.
    Rewound,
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
