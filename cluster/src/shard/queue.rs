//! What a queue's dispatcher needs of a shard: its stored cursor, its backlog, and changes to deliver.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{
    Body, Change, Context, Entry, Epoch, Group, RegionName, Run, RunsBuilder, SiteName, Source, Time, Version,
};
use tidegate_queue::{Bookmark, Cursor, Need, Place, QueueName, QueueState, Report, Selection, Supply};
use tidegate_region::Checkpoint;

use super::{Ledger, Shard, blocking};
use crate::{ShardError, ShardId};

/// How many bytes of entries one page of a catch-up looks at.
const PAGE_BYTES: usize = 1 << 20;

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
}

impl QueueStatus {
    /// Of a queue on no shards.
    pub(crate) const IDLE: Self =
        Self { state: QueueState::Connected, problem: None, pending: Some(0), lag: Duration::ZERO };

    pub(crate) fn unknown(cause: &ShardError) -> Self {
        Self { state: QueueState::Stopped, problem: Some(cause.to_string()), pending: None, lag: Duration::ZERO }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.pending = self.pending.zip(other.pending).map(|(ours, theirs)| ours + theirs);
        self.lag = self.lag.max(other.lag);
        if other.state > self.state {
            (self.state, self.problem) = (other.state, other.problem);
        }
    }
}

/// One queue on one shard that this member leads. Clones share it.
#[derive(Clone, Debug)]
pub struct Queue {
    shard: Shard,
    name: Arc<QueueName>,
    selection: Arc<Selection>,
    epoch: Option<Epoch>,
}

/// Equal handles are of the same term of leadership, so whoever drives one can go on with the other.
impl PartialEq for Queue {
    fn eq(&self, other: &Self) -> bool {
        (self.epoch, &self.name, &self.selection) == (other.epoch, &other.name, &other.selection)
    }
}

impl Queue {
    pub(crate) fn new(shard: Shard, name: QueueName, selection: Selection) -> Self {
        Self { epoch: shard.epoch(), shard, name: name.into(), selection: selection.into() }
    }

    pub fn shard(&self) -> ShardId {
        self.shard.id()
    }

    pub fn name(&self) -> &str {
        let QueueName::Sender { name, .. } = &*self.name;
        name
    }

    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    /// The durable cursor. A queue that has none starts before the first change ever made.
    pub fn cursor(&self) -> Cursor {
        let stored = self.shard.replica.ledger().bookmarks.get(&self.name).cloned();
        let cursor = stored.and_then(|bookmark| bookmark.resume(&self.selection));
        cursor.unwrap_or_else(|| Cursor { time: Time::now(), ..Cursor::default() })
    }

    /// Has the cursor stored soon. Until it is, a crash repeats what it has passed.
    pub fn move_cursor(&self, cursor: Cursor) {
        let bookmark = Bookmark { selection: Selection::clone(&self.selection), cursor };
        self.shard.leader.move_cursor(QueueName::clone(&self.name), bookmark);
    }

    /// Takes the driver's latest report. True if its state is not that of the one before.
    pub fn report(&self, report: Report) -> bool {
        let (state, mut reports) = (report.state, self.shard.reports.lock());
        let before = reports.insert(self.name.clone(), (self.selection.clone(), report));
        before.is_none_or(|(_, before)| before.state != state)
    }

    /// A write is pending from before it is acknowledged until its consumer has acknowledged it in turn.
    pub fn status(&self) -> QueueStatus {
        let reported = self.shard.reports.lock().get(&self.name).filter(|(taken, _)| *taken == self.selection).cloned();
        let unreported = || Report { delivered: self.cursor().tally.selected(&self.selection), ..Report::default() };
        let Report { state, problem, delivered, oldest } = reported.map_or_else(unreported, |(_, report)| report);
        let pending = self.shard.replica.ledger().head.tally.selected(&self.selection).saturating_sub(delivered);
        let lag = oldest.filter(|_| pending > 0).map_or(Duration::ZERO, |oldest| Time::now().since(oldest));
        QueueStatus { state, problem, pending: Some(pending), lag }
    }

    pub async fn supply(self, need: Need) -> Result<Supply, ShardError> {
        let replica = self.shard.replica.clone();
        match need {
            Need::Records { from } => {
                self.shard.reaches(from).await?;
                Ok(self
                    .shard
                    .records(from)
                    .await
                    .map(super::commits)
                    .transpose()?
                    .map_or(Supply::Gone, Supply::Records))
            }
            Need::Checkpoint => {
                replica.checkpoint().await?;
                Ok(Supply::Checkpoint(Ledger::of(&replica.store.checkpoint())?.head))
            }
            Need::Page { since, after } => {
                blocking(move || self.page(&replica.store.checkpoint(), &replica.surroundings.site, since, after)).await
            }
        }
    }

    /// Each page reads the latest checkpoint, so a slow link pins nothing. An entry may be newer than the
    /// catch-up's target; the log then repeats versions that it has seen, which merging ignores.
    fn page(
        &self,
        saved: &Checkpoint,
        site: &SiteName,
        since: u64,
        after: Option<Place>,
    ) -> Result<Supply, ShardError> {
        let (mut runs, mut bytes, mut next) = (RunsBuilder::default(), 0, None);
        let first = after.as_ref().map_or(Bound::Unbounded, |place| Bound::Included(&place.region));
        for region in self.selection.regions.range::<RegionName, _>((first, Bound::Unbounded)) {
            let resumed = after.as_ref().filter(|place| place.region == *region);
            let start = resumed.map_or(Bound::Unbounded, |place| Bound::Excluded(place.key.as_str()));
            let flow = saved.scan(region, start, |key, index, entry| {
                if index >= since {
                    // The site of a sole write has seen all of the entry. No other site is known to have.
                    let sole_writer = match Entry::decode(entry)?.siblings[..] {
                        [write] => write.site.parse().ok(),
                        _ => None,
                    };
                    let origin = sole_writer.unwrap_or_else(|| site.clone());
                    runs.enter(&Context::of(Source { region: region.clone(), origin, via: site.clone() }));
                    let version = Version { key, entry, group: Group::Alone };
                    runs.push(&Change { version, op: None, old: Body::Destroyed });
                }
                bytes += key.len() + entry.len();
                if bytes < PAGE_BYTES {
                    return Ok(ControlFlow::Continue(()));
                }
                next = Some(Place { region: region.clone(), key: key.to_owned() });
                Ok(ControlFlow::Break(()))
            })?;
            if flow.is_break() {
                break;
            }
        }
        Ok(Supply::Page { runs: Run::split(&runs.finish())?, next })
    }
}
