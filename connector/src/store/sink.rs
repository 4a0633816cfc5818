//! Writing behind: a store as the consumer of its region's listener.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use tidegate_cluster::{Queue, RowChange, ShardError, Shards, StoreFailure, StoreOf, Stores};
use tidegate_event::json;

use super::Databases;
use crate::{Failure, Sink};

pub(crate) struct StoreSink {
    pub(crate) of: StoreOf,
    pub(crate) databases: Arc<Databases>,
    pub(crate) shards: Shards,
    /// None for dead letters.
    pub(crate) lane: Option<Queue>,
}

impl StoreSink {
    async fn store(&self, lines: Bytes) -> Result<(), Failure> {
        let unreachable = |cause: ShardError| Failure::Unreachable(cause.to_string());
        let ends = memchr::memchr_iter(b'\n', &lines)
            .scan(0, |start, end| Some(&lines[std::mem::replace(start, end + 1)..end]));
        let events = ends
            .map(key_and_value)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| Failure::Rejected("an event names no key".into()))?;
        let mut changes =
            Vec::from_iter(events.iter().map(|(key, value)| RowChange { of: &self.of, key, value: *value }));
        // A later write of a key can have got to the store first, if that was written through.
        let is_overtaken = self.lane.is_some() && self.of.store.writes_through();
        let _latch =
            OptionFuture::from(self.lane.as_ref().filter(|_| is_overtaken).map(|lane| lane.latch(&changes))).await;
        if is_overtaken {
            let mut flags = self.shards.superseded(&changes).await.map_err(unreachable)?.into_iter();
            changes.retain(|_| flags.next() == Some(false));
        }
        let guard = async {
            match OptionFuture::from(self.lane.as_ref().map(Queue::is_confirmed)).await {
                Some(false) => Err(StoreFailure::Unavailable("this member may no longer lead the shard".into())),
                _ => Ok(()),
            }
        };
        self.databases.store(&changes, false, guard.boxed()).await.map(drop).map_err(|failure| match failure {
            StoreFailure::Unavailable(cause) => Failure::Unreachable(cause),
            StoreFailure::Rejected(cause) => Failure::Rejected(cause),
        })
    }
}

impl Sink for StoreSink {
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>> {
        self.store(lines).boxed()
    }
}

/// An event has its value, if any, right after its key.
fn key_and_value(line: &[u8]) -> Option<(Cow<'_, str>, Option<&[u8]>)> {
    let mut fields = json::members(line).skip_while(|(name, _)| *name != b"\"key\"");
    let key = json::unquote(fields.next()?.1)?;
    Some((key, fields.next().filter(|(name, _)| *name == b"\"value\"").map(|(_, value)| value)))
}
