//! A record, or a page of a scan, as far as it is yet to be read.

use std::collections::VecDeque;

use bytes::Bytes;
use tidegate_event::codec::Malformed;
use tidegate_event::{Epoch, RegionName, Run, Time};

use crate::{Commit, Place};

#[derive(Debug)]
pub(super) enum ChunkOf {
    Record { epoch: Epoch, index: u64, destroyed: Option<(RegionName, u64)> },
    Page { next: Option<Place> },
}

#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) of: ChunkOf,
    /// When it was committed; of a page, when the oldest change that it stands for was.
    pub(super) time: Time,
    pub(super) runs: VecDeque<Run>,
}

impl Chunk {
    /// A record without its first `read` changes.
    pub(super) fn record(index: u64, payload: &Bytes, read: u32) -> Result<Self, Malformed> {
        let mut commit = Commit::decode(index, payload)?;
        if read > 0 {
            commit.skip(read)?;
        }
        let Commit { info, runs, .. } = commit;
        let of = ChunkOf::Record { epoch: info.epoch, index, destroyed: info.destroyed };
        Ok(Self { of, time: info.time, runs: runs.into() })
    }

    pub(super) fn index(&self) -> Option<u64> {
        if let ChunkOf::Record { index, .. } = self.of { Some(index) } else { None }
    }

    pub(super) fn destroyed(&self) -> Option<&(RegionName, u64)> {
        if let ChunkOf::Record { destroyed, .. } = &self.of { destroyed.as_ref() } else { None }
    }
}
