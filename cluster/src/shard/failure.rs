//! The first fault that stopped a shard. A stopped shard stays so until the member restarts.

use std::fmt::Display;
use std::sync::{Arc, OnceLock};

use tokio_util::sync::CancellationToken;

use crate::{ShardError, ShardId};

#[derive(Debug)]
pub(crate) struct Failure {
    shard: ShardId,
    cause: OnceLock<Arc<str>>,
    stopped: CancellationToken,
}

impl Failure {
    pub(super) fn new(shard: ShardId) -> Self {
        Self { shard, cause: OnceLock::new(), stopped: CancellationToken::new() }
    }

    /// Stops the shard. The error names the first cause, since later ones only follow from it.
    pub(crate) fn set(&self, cause: impl Display) -> ShardError {
        self.stop(|| {
            tracing::error!(shard = %self.shard, "the shard has stopped: {cause}");
            cause.to_string().into()
        })
    }

    pub(crate) fn close(&self) {
        self.stop(|| "the member has closed its copy".into());
    }

    pub(super) fn check(&self) -> Result<(), ShardError> {
        self.cause.get().map_or(Ok(()), |cause| Err(ShardError::Stopped { shard: self.shard, cause: cause.clone() }))
    }

    pub(super) async fn wait(&self) -> ShardError {
        self.stopped.cancelled().await;
        self.stop(Arc::default)
    }

    fn stop(&self, cause: impl FnOnce() -> Arc<str>) -> ShardError {
        let cause = self.cause.get_or_init(cause).clone();
        self.stopped.cancel();
        ShardError::Stopped { shard: self.shard, cause }
    }
}
