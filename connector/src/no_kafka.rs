//! Stands in for `kafka` in a build without that feature, whose site may still have members with it.

use std::path::Path;
use std::sync::Arc;

use tidegate_cluster::{KafkaDefinition, ShardError, Shards, Source, SourceReport};
use tidegate_queue::{Letter, QueueState, Replayed};
use tokio_util::sync::CancellationToken;

use crate::Sink;
use crate::sink::Carrier;

const ABSENT: &str = "this build of Tidegate lacks the feature `kafka`";

pub fn read_schema(_: &str, _: Option<&Path>) -> Result<String, String> {
    Err(ABSENT.into())
}

pub fn check_source(_: &KafkaDefinition, _: &Path) -> Result<(), String> {
    Err(ABSENT.into())
}

pub(crate) fn check_sink(_: &KafkaDefinition, _: &Path) -> Result<(), String> {
    Err(ABSENT.into())
}

pub(crate) fn open_sink(_: &KafkaDefinition, _: &Path, _: Carrier) -> Result<Arc<dyn Sink>, String> {
    Err(ABSENT.into())
}

pub(crate) async fn drive(source: &Source, _: &Path, stop: &CancellationToken) {
    source.report(SourceReport { state: QueueState::Stopped, problem: Some(ABSENT.into()), ..SourceReport::default() });
    stop.cancelled().await;
}

pub async fn replay_source(_: &Shards, _: &Path, _: &str, _: impl Fn(&Letter) -> bool) -> Result<Replayed, ShardError> {
    Err(ShardError::Conflict(ABSENT.into()))
}
