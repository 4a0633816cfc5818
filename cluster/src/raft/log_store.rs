//! A replica's log, as openraft uses it.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds, RangeInclusive};
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{Entry, EntryPayload, LogState, RaftLogReader};
use tidegate_queue::log::{Done, ReadError};
use tokio::sync::oneshot;

use super::{Types, entry, log_id, raft_vote, record, record_id, stored_vote};
use crate::shard::{Replica, blocking};

const READ_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct LogStore(pub(super) Arc<Replica>);

impl LogStore {
    /// The part of `range` that the log holds.
    fn held(&self, range: &impl RangeBounds<u64>) -> Range<u64> {
        let span = self.0.log.span();
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        start.max(span.start)..end.min(span.end)
    }

    /// The first entries of `range`, or none if they have been reclaimed.
    async fn read(&self, range: Range<u64>) -> io::Result<Vec<EntryOf<Types>>> {
        match self.0.read_log(range, READ_BYTES).await {
            Ok(records) => {
                records.into_iter().map(entry).collect::<Result<_, _>>().map_err(|cause| self.0.fail_io(cause))
            }
            Err(ReadError::Reclaimed) => Ok(Vec::new()),
            Err(ReadError::Storage(cause)) => Err(self.0.fail_io(cause)),
        }
    }

    async fn durably(&self, change: impl FnOnce(Done)) -> io::Result<()> {
        let (done, result) = oneshot::channel();
        change(Box::new(move |outcome| drop(done.send(outcome))));
        result.await.map_err(|cause| self.0.fail_io(cause))?.map_err(|cause| self.0.fail_io(cause))
    }
}

impl RaftLogReader<Types> for LogStore {
    /// Reads a piece at a time, so that recovery never holds the whole tail.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = &*self;
        let pieces = stream::try_unfold(self.held(&range), async move |rest| {
            let piece = log.read(rest.clone()).await?;
            let rest = rest.start + piece.len() as u64..rest.end;
            io::Result::Ok((!piece.is_empty()).then(|| (stream::iter(piece.into_iter().map(Ok)), rest)))
        });
        pieces.try_flatten()
    }

    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries_stream(range).await.try_collect().await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.read(start..end).await
    }

    async fn get_key_log_ids(&mut self, range: RangeInclusive<LogIdOf<Types>>) -> io::Result<Vec<LogIdOf<Types>>> {
        Ids(self.clone()).get_key_log_ids(range).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.log.vote().map(raft_vote))
    }
}

/// The log with every payload left out. A start searches it for where terms change, and must not be stopped by
/// damage to some old record that the search happens to touch.
struct Ids(LogStore);

impl RaftLogReader<Types> for Ids {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (replica, range) = (self.0.0.clone(), self.0.held(&range));
        let ids = blocking(move || {
            range.filter_map(|index| replica.log.id_at(index).transpose()).collect::<Result<Vec<_>, _>>()
        });
        let blank = |id| Entry { log_id: log_id(id), payload: EntryPayload::Blank };
        Ok(ids.await.map_err(|cause| self.0.0.fail_io(cause))?.into_iter().map(blank).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        self.0.read_vote().await
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = self.0.log.purged().map(log_id);
        let last = match self.0.log.span().next_back() {
            Some(index) => Ids(self.clone()).try_get_log_entries(index..=index).await?.pop().map(|entry| entry.log_id),
            None => None,
        };
        Ok(LogState { last_log_id: last.or(last_purged_log_id), last_purged_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.durably(|done| self.0.log.save_vote(stored_vote(vote), done)).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let (failure, meters) = (self.0.failure.clone(), &self.0.state.surroundings.meters);
        let (records, timer): (Vec<_>, _) = (entries.into_iter().map(record).collect(), meters.syncs.start_timer());
        meters.written.inc_by(records.iter().map(|record| record.payload.len() as u64).sum());
        let done = move |outcome: Result<(), _>| {
            timer.observe_duration();
            flushed.io_completed(outcome.map_err(|cause| io::Error::other(failure.set(cause))));
        };
        self.0.log.append(records, Box::new(done));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.durably(|done| self.0.log.truncate(last.map_or(0, |id| id.index + 1), done)).await
    }

    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        self.0.log.purge(record_id(&through));
        Ok(())
    }
}
