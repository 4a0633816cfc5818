//! The payload of a data record: what a shard's leader decided during one sync.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::codec::Item as _;
use tidegate_event::codec::{self, Malformed};
use tidegate_event::{Change, Epoch, RegionName, Run, Time};

use crate::{Bookmark, QueueName};

/// What follows the runs of a data record. It comes last because deciding the runs adds to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitInfo {
    pub epoch: Epoch,
    /// The leader's time when the record was begun.
    pub time: Time,
    /// Cursor moves that ride along. None forgets a queue that has been removed, and its dead letters.
    pub bookmarks: Vec<(QueueName, Option<Bookmark>)>,
    /// A region whose entries are all removed, and the version of the catalog that destroyed it.
    pub destroyed: Option<(RegionName, u64)>,
    pub cleared: Option<Cleared>,
    /// The shard's own bookkeeping, which no queue reads.
    pub annex: Bytes,
}

/// The news that a clear has removed a region's entries from every shard. Only the region's first shard records it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cleared {
    pub region: RegionName,
    /// For each of the region's shards, a record after which it had no entry; none if some entry was left.
    pub empty_after: Option<Vec<u64>>,
}

impl CommitInfo {
    /// The bytes that end the record: this, and then its length.
    pub fn trailer(&self) -> Vec<u8> {
        let mut trailer = codec::encode(self);
        trailer.extend_from_slice(&(trailer.len() as u32).to_le_bytes());
        trailer
    }
}

/// A data record, decoded as far as its runs of [`Change`]s.
#[derive(Clone, Debug)]
pub struct Commit {
    pub index: u64,
    pub info: CommitInfo,
    pub runs: Vec<Run>,
}

impl Commit {
    pub fn decode(index: u64, payload: &Bytes) -> Result<Self, Malformed> {
        let parts = (payload.split_last_chunk()).and_then(|(rest, length)| {
            rest.split_at_checked(rest.len().checked_sub(u32::from_le_bytes(*length) as usize)?)
        });
        let (runs, info) = parts.ok_or_else(|| Malformed("a record is shorter than its trailer".into()))?;
        Ok(Self { index, info: codec::decode(info)?, runs: Run::split(&payload.slice_ref(runs))? })
    }

    /// The region that it clears or destroys.
    pub fn wiped(&self) -> Option<&RegionName> {
        let CommitInfo { cleared, destroyed, .. } = &self.info;
        cleared.as_ref().map(|cleared| &cleared.region).or(destroyed.as_ref().map(|(region, _)| region))
    }

    /// Drops the first `count` changes, or all if there are no more.
    pub fn skip(&mut self, count: u32) -> Result<(), Malformed> {
        Run::skip(&mut self.runs, count, |rest| Change::take(rest).map(drop))?;
        self.runs.retain(|run| run.count > 0);
        Ok(())
    }
}
