//! What a queue's driver tells about one shard.

use serde::{Deserialize, Serialize};
use tidegate_event::Time;

/// From best to worst. A queue is in the worst state of any of its shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum QueueState {
    Connected,
    /// The backlog outgrew the log, so entries are being sent in place of their changes.
    CatchingUp,
    /// The first attempt is under way.
    #[default]
    Connecting,
    Disconnected,
    /// The consumer can be reached, but does not take what it is sent.
    Refused,
    /// The shard has stopped, or has no leader.
    Stopped,
}

impl QueueState {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::CatchingUp => "catching-up",
            Self::Connecting => "connecting",
            Self::Disconnected => "disconnected",
            Self::Refused => "refused",
            Self::Stopped => "stopped",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub state: QueueState,
    /// Why the state is not connected.
    pub problem: Option<String>,
    /// How many changes have ever been acknowledged.
    pub delivered: u64,
    /// When the oldest change that is not acknowledged was committed.
    pub oldest: Option<Time>,
}
