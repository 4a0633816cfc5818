//! The payload of a data record: what a shard's leader decided during one sync.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_event::{Change, Epoch, Run, Time};

use crate::{Bookmark, QueueName};

/// What precedes the runs of a data record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitHeader {
    pub epoch: Epoch,
    /// This site's time when the record was begun.
    pub time: Time,
    /// Cursor moves that ride along.
    pub bookmarks: Vec<(QueueName, Bookmark)>,
}

/// A data record, decoded as far as its runs of [`Change`]s.
#[derive(Clone, Debug)]
pub struct Commit {
    pub index: u64,
    pub header: CommitHeader,
    pub runs: Vec<Run>,
}

impl Commit {
    pub fn decode(index: u64, payload: &Bytes) -> Result<Self, Malformed> {
        let mut rest = &payload[..];
        let header = codec::take(&mut rest)?;
        Ok(Self { index, header, runs: Run::split(&payload.slice_ref(rest))? })
    }

    /// Drops the first `count` changes, or all if there are no more.
    pub fn skip(&mut self, mut count: u32) -> Result<(), Malformed> {
        for run in &mut self.runs {
            let (skipped, mut rest) = (count.min(run.count), &run.body[..]);
            for _ in 0..skipped {
                codec::take::<Change<'_>>(&mut rest)?;
            }
            run.advance(skipped, run.body.len() - rest.len());
            count -= skipped;
        }
        self.runs.retain(|run| run.count > 0);
        Ok(())
    }
}
