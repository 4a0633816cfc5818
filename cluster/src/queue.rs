//! What a queue's dispatcher needs of a shard: its stored cursor, its backlog, and changes to deliver.

mod catch_up;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, RegionName, Time};
use tidegate_queue::{
    Bookmark, Continuity, Cursor, Letter, LetterCounts, Need, QueueName, QueueState, Report, Selection, Supply,
};

use crate::shards::Led;
use crate::state::{Errand, Ledger, State};
use crate::{ShardError, ShardId};

/// The state of a queue, on one shard or on several.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueStatus {
    pub state: QueueState,
    /// Why the state is not connected.
    pub problem: Option<String>,
    /// Changes that are not acknowledged. None if some shard cannot be asked.
    pub pending: Option<u64>,
    /// The age of the oldest of them.
    pub lag: Duration,
    /// Changes that the consumer has taken.
    pub delivered: u64,
    pub letters: LetterCounts,
}

impl QueueStatus {
    /// Of a queue on no shards.
    pub(crate) fn idle() -> Self {
        let (lag, delivered, letters) = Default::default();
        Self { state: QueueState::Connected, problem: None, pending: Some(0), lag, delivered, letters }
    }

    pub(crate) fn unknown(cause: &ShardError) -> Self {
        Self { state: QueueState::Stopped, problem: Some(cause.to_string()), pending: None, ..Self::idle() }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.pending = self.pending.zip(other.pending).map(|(ours, theirs)| ours + theirs);
        self.lag = self.lag.max(other.lag);
        self.delivered += other.delivered;
        self.letters.add(other.letters);
        if other.state > self.state {
            (self.state, self.problem) = (other.state, other.problem);
        }
    }
}

/// What a queue's driver has last said.
#[derive(Debug, Default)]
pub(crate) struct Driver {
    /// With the selection that its counts are of.
    report: Option<(Arc<Selection>, Report)>,
    /// The latest cursor, which may not be stored yet.
    moved: Option<(Epoch, Bookmark)>,
}

/// How far a queue has got on one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) regions: BTreeSet<RegionName>,
    /// How many changes have ever been for the queue.
    pub(crate) due: u64,
    pub(crate) passed: u64,
    /// None until a driver has reported.
    pub(crate) continuity: Option<Continuity>,
}

impl State {
    pub(crate) fn progress(&self, ledger: &Ledger, name: &QueueName, selection: Selection) -> Progress {
        let report = self.report_of(name, &selection);
        Progress {
            due: ledger.head.tally.selected(&selection),
            passed: report.as_ref().map_or(0, |report| report.passed),
            continuity: report.map(|report| report.continuity),
            regions: selection.regions,
        }
    }

    fn report_of(&self, name: &QueueName, selection: &Selection) -> Option<Report> {
        let drivers = self.drivers.lock();
        drivers.get(name)?.report.as_ref().filter(|(taken, _)| **taken == *selection).map(|(_, report)| report.clone())
    }
}

/// One queue on one shard that this member leads. Clones share it.
#[derive(Clone, Debug)]
pub struct Queue {
    shard: Arc<dyn Led>,
    epoch: Epoch,
    name: Arc<QueueName>,
    selection: Arc<Selection>,
    is_paused: bool,
}

/// Equal handles are of the same term of leadership, so whoever drives one can go on with the other.
impl PartialEq for Queue {
    fn eq(&self, other: &Self) -> bool {
        (self.epoch, &self.name, &self.selection, self.is_paused)
            == (other.epoch, &other.name, &other.selection, other.is_paused)
    }
}

impl Queue {
    /// Every queue on a shard.
    pub(crate) fn all(shard: &Arc<dyn Led>, epoch: Epoch) -> Vec<Self> {
        let catalog = shard.state().surroundings.catalog();
        let queue = |(name, selection): (QueueName, Selection)| {
            let is_paused = catalog.is_paused(&name);
            Self { shard: shard.clone(), epoch, name: name.into(), selection: selection.into(), is_paused }
        };
        catalog.queues().map(queue).collect()
    }

    pub fn shard(&self) -> ShardId {
        self.shard.state().id
    }

    pub fn name(&self) -> &str {
        self.name.name()
    }

    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// The epoch in which the shard holds whatever the log says after this record. A destroyed region is the only
    /// thing that it gives up without a change to say so.
    pub fn epoch_after(&self) -> (Epoch, u64) {
        (self.epoch, self.shard.state().ledger().last_destroy)
    }

    /// The latest cursor. A queue that has none starts before the first change ever made.
    pub fn cursor(&self) -> Cursor {
        let state = self.shard.state();
        let moved = state.drivers.lock().get(&self.name).and_then(|driver| driver.moved.clone());
        let moved = moved.filter(|(epoch, _)| *epoch == self.epoch).map(|(_, bookmark)| bookmark);
        let bookmark = moved.or_else(|| state.ledger().bookmarks.get(&self.name).cloned());
        let cursor = bookmark.and_then(|bookmark| bookmark.resume(&self.selection));
        cursor.unwrap_or_else(|| Cursor { time: self.shard.wall(), ..Cursor::default() })
    }

    /// Has the cursor stored soon. Until it is, a crash repeats what it has passed.
    pub fn move_cursor(&self, cursor: Cursor) {
        let bookmark = Bookmark { selection: Selection::clone(&self.selection), cursor };
        self.shard.state().drivers.lock().entry(self.name.clone()).or_default().moved =
            Some((self.epoch, bookmark.clone()));
        self.shard.move_cursor(QueueName::clone(&self.name), bookmark);
    }

    /// Returns once the dead letters are on disk.
    pub async fn bury(self, letters: Vec<Letter>) -> Result<(), ShardError> {
        self.shard.run(Errand::Bury(self.name.to_string(), letters)).await
    }

    /// Takes the driver's latest report. True if its state is not that of the one before.
    pub fn report(&self, report: Report) -> bool {
        let (state, mut drivers) = (report.state, self.shard.state().drivers.lock());
        let before = drivers.entry(self.name.clone()).or_default().report.replace((self.selection.clone(), report));
        before.is_none_or(|(_, before)| before.state != state)
    }

    /// A write is pending from before it is acknowledged until its consumer has acknowledged it in turn.
    pub fn status(&self) -> QueueStatus {
        let unreported = || Report { passed: self.cursor().tally.selected(&self.selection), ..Report::default() };
        let report = self.shard.state().report_of(&self.name, &self.selection).unwrap_or_else(unreported);
        let (Report { state, problem, passed, oldest, .. }, ledger) = (report, self.shard.state().ledger());
        let pending = ledger.head.tally.selected(&self.selection).saturating_sub(passed);
        let letters = ledger.letters.get(&self.name.to_string()).copied().unwrap_or_default();
        let age = |oldest: Time| self.shard.wall().since(oldest);
        let (state, problem) = if self.is_paused { (QueueState::Paused, None) } else { (state, problem) };
        QueueStatus {
            state,
            problem,
            pending: Some(pending),
            lag: oldest.filter(|_| pending > 0).map_or(Duration::ZERO, age),
            delivered: passed.saturating_sub(letters.undelivered()),
            letters,
        }
    }

    pub async fn supply(self, need: Need) -> Result<Supply, ShardError> {
        let state = self.shard.state().clone();
        let supply = match need {
            Need::Records { from } => self.shard.commits(from).await?.map_or(Supply::Gone, Supply::Records),
            Need::Checkpoint => {
                self.shard.save().await?;
                Supply::Checkpoint(Ledger::of(&state.store.checkpoint())?.head)
            }
            Need::Page { since, after } => {
                let (state, selection) = (state.clone(), self.selection.clone());
                self.shard.offload(move || catch_up::page(&state, &selection, since, after)).await?
            }
        };
        // Its driver is about to be replaced, and a write made after the pause must not get past it meanwhile.
        if !self.is_paused && state.surroundings.catalog().is_paused(&self.name) {
            let mut catalogs = state.surroundings.catalogs.subscribe();
            let _ = catalogs.wait_for(|catalog| !catalog.is_paused(&self.name)).await.map(drop);
        }
        Ok(supply)
    }
}
