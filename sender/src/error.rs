//! Why work on a link did not get done.

use tidegate_cluster::ShardError;
use tidegate_event::codec::Malformed;
use tidegate_wire::WireError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// The remote site cannot be reached, or does not go on.
    #[error("{0}")]
    Lost(String),
    /// It answers, but does not take what it is sent.
    #[error("{0}")]
    Rejected(String),
    #[error(transparent)]
    Shard(#[from] ShardError),
}

impl From<WireError> for LinkError {
    fn from(error: WireError) -> Self {
        Self::Lost(error.to_string())
    }
}

impl From<std::io::Error> for LinkError {
    fn from(error: std::io::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

impl From<Malformed> for LinkError {
    fn from(error: Malformed) -> Self {
        Self::Lost(error.to_string())
    }
}
