//! A shard's replicated state apart from its entries. It is saved with each checkpoint.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::codec::{self, Malformed};
use tidegate_event::{Epoch, RegionName, SiteName};
use tidegate_queue::log::RecordId;
use tidegate_queue::{Bookmark, Commit, Cursor, LetterCounts, Position, QueueKind, QueueName};
use tidegate_region::{Checkpoint, Effect, History, Locks};

use super::errand::Note;
use super::intakes::{Intake, Taken};
use super::receipts::{Receipt, Receipts};
use super::vouchers::Vouchers;
use crate::Catalog;
use crate::meters::Reading;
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
    pub(crate) head: Cursor,
    reigns: VecDeque<Reign>,
    pub(crate) bookmarks: BTreeMap<QueueName, Bookmark>,
    pub(super) intakes: BTreeMap<QueueName, Intake>,
    pub(super) receipts: Receipts,
    /// For each region ever destroyed, the version of the catalog that last did so, and the record of that.
    pub(crate) destroyed: BTreeMap<RegionName, (u64, u64)>,
    /// The last record that destroyed a region.
    pub(crate) last_destroy: u64,
    pub(super) locks: Arc<Locks>,
    pub(crate) histories: BTreeMap<RegionName, Arc<History>>,
    pub(super) vouchers: Arc<Vouchers>,
    /// By queue.
    pub(crate) letters: BTreeMap<String, LetterCounts>,
    /// In the catalog's shard, its latest version.
    pub(crate) catalog: Option<Catalog>,
}

/// What a data record holds for the ledger alone.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Annex {
    pub(super) receipts: Vec<Receipt>,
    pub(crate) catalog: Option<Catalog>,
    pub(super) effects: BTreeMap<RegionName, Effect>,
    pub(super) vouchers: BTreeSet<(SiteName, Epoch)>,
    pub(super) taken: BTreeMap<QueueName, Taken>,
    pub(super) note: Option<Note>,
}

impl Annex {
    pub(crate) fn of(catalog: Catalog) -> Self {
        Self { catalog: Some(catalog), ..Self::default() }
    }
}

impl Ledger {
    pub(crate) fn of(checkpoint: &Checkpoint) -> Result<Self, Malformed> {
        if checkpoint.note().is_empty() { Ok(Self::default()) } else { codec::decode(checkpoint.note()) }
    }

    pub(super) fn history_mut(&mut self, region: &RegionName) -> &mut History {
        Arc::make_mut(self.histories.entry(region.clone()).or_default())
    }

    /// Moves the head past a data record.
    pub(super) fn enter(&mut self, commit: Commit, receipts: Vec<Receipt>) {
        let Commit { index, info, runs } = commit;
        runs.iter().for_each(|run| self.head.tally.add(&run.context.source, run.count));
        (self.head.position, self.head.time) = (Position::after(index), info.time);
        for (queue, bookmark) in info.bookmarks {
            match bookmark {
                Some(bookmark) => drop(self.bookmarks.insert(queue, bookmark)),
                None => drop((self.bookmarks.remove(&queue), self.intakes.remove(&queue))),
            }
        }
        if let Some((region, version)) = info.destroyed {
            self.histories.remove(&region);
            self.destroyed.insert(region, (version, index));
            self.last_destroy = index;
        }
        self.receipts.enter(receipts, info.time);
        match self.reigns.back_mut() {
            Some(reign) if reign.epoch == info.epoch => reign.last = index,
            _ => self.reigns.push_back(Reign { epoch: info.epoch, first: index, last: index }),
        }
        if self.reigns.len() > KEPT_EPOCHS {
            self.reigns.pop_front();
        }
    }

    /// The first record that a queue holds. One whose bookmark is not of this turn holds none.
    pub(crate) fn wanted_from(&self, queue: &QueueName, turn: u64) -> u64 {
        match self.bookmarks.get(queue).map(Bookmark::slowest) {
            None => 0,
            Some(mark) if mark.turn < turn => u64::MAX,
            Some(mark) => mark.cursor.position.next_index(),
        }
    }

    /// For each region, the last record by which entries have gone that no tombstone tells of.
    pub(crate) fn untraced(&self) -> Vec<(RegionName, u64)> {
        let destroyed = self.destroyed.iter().map(|(region, (_, index))| (region.clone(), *index));
        let others = self.histories.iter().map(|(region, history)| (region.clone(), history.untraced));
        destroyed.chain(others).filter(|(_, index)| *index > 0).collect()
    }

    pub(crate) fn reading(&self) -> Reading {
        let regions = self
            .histories
            .iter()
            .map(|(region, history)| (region, [history.conflicts, history.failures, history.expired, history.evicted]));
        let queues = self.bookmarks.iter().take_while(|(queue, _)| queue.kind() != QueueKind::Subscription).map(
            |(queue, bookmark)| {
                let letters = Some(&self.letters)
                    .filter(|letters| !letters.is_empty())
                    .and_then(|letters| letters.get(&queue.letter_box()));
                (
                    queue.clone(),
                    [
                        bookmark.counts().given,
                        letters.map_or(0, |letters| letters.undelivered()),
                        bookmark.counts().conflated,
                    ],
                )
            },
        );
        Reading {
            regions: regions
                .filter(|(_, counts)| *counts != [0; 4])
                .map(|(region, counts)| (region.clone(), counts))
                .collect(),
            queues: queues
                .chain(self.intakes.iter().map(|(source, intake)| (source.clone(), [intake.written, 0, 0])))
                .collect(),
        }
    }

    pub(crate) fn epoch_at(&self, index: u64) -> Option<Epoch> {
        self.reigns.iter().rfind(|reign| (reign.first..=reign.last).contains(&index)).map(|reign| reign.epoch)
    }
}
