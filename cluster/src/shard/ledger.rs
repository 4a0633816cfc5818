//! A shard's replicated state apart from its entries. It is saved with each checkpoint.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_event::{Epoch, RegionName};
use tidegate_queue::log::RecordId;
use tidegate_queue::{Bookmark, Commit, Cursor, Position, QueueName};
use tidegate_region::Checkpoint;

use super::receipts::{Receipt, Receipts};
use crate::Catalog;
use crate::raft::Holders;

/// A stream cannot resume from further back than this many restarts and elections.
const KEPT_EPOCHS: usize = 1024;

/// The data records of one epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Reign {
    epoch: Epoch,
    first: u64,
    last: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub(crate) applied: Option<RecordId>,
    pub(crate) holders: Option<(RecordId, Holders)>,
    /// After the last data record.
    pub(super) head: Cursor,
    reigns: VecDeque<Reign>,
    pub(super) bookmarks: BTreeMap<QueueName, Bookmark>,
    pub(super) receipts: Receipts,
    /// For each region ever destroyed, the version of the catalog that last did so.
    pub(super) destroyed: BTreeMap<RegionName, u64>,
    /// In the catalog's shard, its latest version.
    pub(super) catalog: Option<Catalog>,
}

/// What a data record holds for the ledger alone.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Annex {
    pub(super) receipts: Vec<Receipt>,
    pub(super) catalog: Option<Catalog>,
}

impl Ledger {
    pub(crate) fn of(checkpoint: &Checkpoint) -> Result<Self, Malformed> {
        if checkpoint.note().is_empty() { Ok(Self::default()) } else { codec::decode(checkpoint.note()) }
    }

    /// Gives the catalog, if the record has a new one.
    pub(super) fn enter(&mut self, commit: Commit) -> Result<Option<Catalog>, Malformed> {
        let Commit { index, info, runs } = commit;
        let Annex { receipts, catalog } = codec::decode(&info.annex)?;
        runs.iter().for_each(|run| self.head.tally.add(&run.context.source, run.count));
        (self.head.position, self.head.time) = (Position::after(index), info.time);
        self.bookmarks.extend(info.bookmarks);
        self.destroyed.extend(info.destroyed);
        self.receipts.enter(receipts, info.time);
        if catalog.is_some() {
            self.catalog.clone_from(&catalog);
        }
        match self.reigns.back_mut() {
            Some(reign) if reign.epoch == info.epoch => reign.last = index,
            _ => self.reigns.push_back(Reign { epoch: info.epoch, first: index, last: index }),
        }
        if self.reigns.len() > KEPT_EPOCHS {
            self.reigns.pop_front();
        }
        Ok(catalog)
    }

    pub(super) fn epoch_at(&self, index: u64) -> Option<Epoch> {
        self.reigns.iter().rfind(|reign| (reign.first..=reign.last).contains(&index)).map(|reign| reign.epoch)
    }
}
