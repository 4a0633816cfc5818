//! What a sender tells about itself.

use std::time::Duration;

use tidegate_event::{SiteName, Time};

/// From best to worst. A sender is in the worst state of any of its shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum LinkState {
    Connected,
    /// The backlog outgrew the log, so entries are being sent in place of their changes.
    CatchingUp,
    /// The first attempt is under way.
    #[default]
    Connecting,
    Disconnected,
    /// The receiver can be reached, but does not take what it is sent.
    Refused,
    /// The shard has stopped.
    Stopped,
}

impl LinkState {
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

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SenderStatus {
    pub site: SiteName,
    pub state: LinkState,
    /// Why the state is not connected.
    pub problem: Option<String>,
    /// Changes that the remote site has not acknowledged.
    pub pending: u64,
    /// The age of the oldest of them.
    pub lag: Duration,
}

/// One shard's part of the status.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    pub(crate) state: LinkState,
    pub(crate) problem: Option<String>,
    /// How many changes have ever been acknowledged.
    pub(crate) delivered: u64,
    pub(crate) oldest: Option<Time>,
}
