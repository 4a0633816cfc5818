//! What a queue's driver tells about one lane in one shard.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, Time};

/// From best to worst. A queue is in the worst state of any of its shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum QueueState {
    Connected,
    /// Entries are being sent in place of their changes, as when the backlog outgrew the log.
    CatchingUp,
    /// An operator has stopped the delivery.
    Paused,
    /// The first attempt is under way.
    #[default]
    Connecting,
    Disconnected,
    /// The consumer can be reached, but does not take what it is sent.
    Refused,
    /// The shard has stopped or has no leader, or the queue's own code has failed.
    Stopped,
}

impl QueueState {
    pub const ALL: [Self; 7] = [
        Self::Connected,
        Self::CatchingUp,
        Self::Paused,
        Self::Connecting,
        Self::Disconnected,
        Self::Refused,
        Self::Stopped,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::CatchingUp => "catching-up",
            Self::Paused => "paused",
            Self::Connecting => "connecting",
            Self::Disconnected => "disconnected",
            Self::Refused => "refused",
            Self::Stopped => "stopped",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub state: QueueState,
    /// Why the state is not connected.
    pub problem: Option<String>,
    /// While updates have been left out for others that are not acknowledged, how many selected changes came before.
    pub covered: Option<u64>,
    /// Whether the consumer must be told something that is not a change.
    pub is_held: bool,
    /// How many attempts at delivery have failed, since the driver began.
    pub failures: u64,
    /// When the oldest change that is not acknowledged was committed.
    pub oldest: Option<Time>,
    pub continuity: Continuity,
}

/// While this stays the same, the consumer has taken every change that the queue has passed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Continuity {
    /// Random for each run of the driver. It moves on when the queue falls off the log or reaches another consumer.
    pub run: u64,
    /// What identifies the consumer, once one has answered.
    pub consumer: Option<u64>,
    /// How many changes of each region have become dead letters.
    pub rejected: BTreeMap<RegionName, u64>,
}
