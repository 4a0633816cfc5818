//! What a shard's leader knows of queues: their bookmarks, and what their drivers have said in this term.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, RegionName, Time};
use tidegate_queue::{
    Bookmark, Continuity, Cursor, Lanes, Mark, Mode, QueueDefinition, QueueKind, QueueName, QueueState, Regions,
    Report, Selection,
};

use super::{Ledger, State};
use crate::catalog::Start;
use crate::{Catalog, QueueStatus, ShardError, ShardId};

/// A serial queue's driver repeats its report more often than this.
const STALE: Duration = Duration::from_secs(6);

/// Names one run of the driver of one lane. The last to open the lane is the only one that is listened to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) queue: QueueName,
    pub(crate) selection: Selection,
    pub(crate) lanes: Lanes,
    pub(crate) lane: usize,
    pub(crate) run: u64,
}

/// What a driver says about one shard. Statements can overtake each other, so they are numbered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Statement {
    pub(crate) number: u64,
    pub(crate) mark: Mark,
    pub(crate) report: Report,
}

/// Where a lane starts in one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opening {
    pub mark: Mark,
    pub head: Cursor,
    /// For each region ever destroyed, the version of the catalog that last did so, and the record of that.
    pub destroyed: BTreeMap<RegionName, (u64, u64)>,
}

/// How far a queue has got on one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) regions: Regions,
    /// How many changes have ever been for the queue.
    pub(crate) due: u64,
    /// The consumer has this many of the first of them, or later states of their keys.
    pub(crate) covered: u64,
    /// Whether it is owed something that is not a change.
    pub(crate) is_owing: bool,
    /// The last turn for which every lane has stored that it has stopped.
    pub(crate) turn: u64,
    /// Of each lane. None until all have reported.
    pub(crate) continuity: Option<Vec<Continuity>>,
}

/// One queue, in one term.
#[derive(Debug)]
pub(super) struct Driven {
    epoch: Epoch,
    bookmark: Bookmark,
    /// Whether it differs enough from the stored one to be stored.
    has_moved: bool,
    lanes: BTreeMap<usize, Lane>,
}

#[derive(Clone, Debug)]
struct Lane {
    run: u64,
    number: u64,
    /// With the time at which it came.
    report: Option<(Report, Time)>,
}

/// A queue as it stands, fitted to its latest definition.
struct Standing {
    bookmark: Bookmark,
    /// By lane.
    reports: Vec<Option<(Report, Time)>>,
}

impl Standing {
    fn is_owing(&self) -> bool {
        self.bookmark.marks.iter().any(|mark| mark.scan.is_some())
            || self.reports.iter().flatten().any(|(report, _)| report.is_held)
    }
}

impl State {
    pub(crate) fn open_lane(&self, epoch: Epoch, ticket: &Ticket) -> Result<Opening, ShardError> {
        let fits = |queue: &QueueDefinition| queue.lanes == ticket.lanes && queue.regions == ticket.selection.regions;
        self.surroundings
            .catalog()
            .definition_of(&ticket.queue)
            .filter(|queue| fits(queue))
            .ok_or(ShardError::Overtaken)?;
        let (ledger, mut queues) = (self.ledger(), self.queues.lock());
        let driven = Driven::of(&mut queues, &ledger, epoch, &ticket.queue)?;
        if !driven.fits(ticket) {
            driven.bookmark.conform(&ticket.selection, ticket.lanes);
            (driven.has_moved, driven.lanes) = (true, BTreeMap::new());
        }
        driven.lanes.insert(ticket.lane, Lane { run: ticket.run, number: 0, report: None });
        let mark = driven.bookmark.marks[ticket.lane].clone();
        Ok(Opening { mark, head: ledger.head.clone(), destroyed: ledger.destroyed.clone() })
    }

    /// True if the bookmark is now worth storing, and was not.
    pub(crate) fn hear(
        &self,
        epoch: Epoch,
        wall: Time,
        ticket: &Ticket,
        statement: Statement,
    ) -> Result<bool, ShardError> {
        let Statement { number, mark, report } = statement;
        if self.queues.lock().get(&ticket.queue).is_none_or(|driven| driven.epoch != epoch) {
            let ledger = self.ledger();
            Driven::of(&mut self.queues.lock(), &ledger, epoch, &ticket.queue)?;
        }
        let mut queues = self.queues.lock();
        let driven = queues.get_mut(&ticket.queue).filter(|driven| driven.fits(ticket)).ok_or(ShardError::Overtaken)?;
        // A serial queue's driver outlasts the terms of the shards that it reads.
        let lane = driven.lanes.entry(ticket.lane).or_insert(Lane { run: ticket.run, number, report: None });
        let stored = &mut driven.bookmark.marks[ticket.lane];
        if lane.run != ticket.run || mark.turn < stored.turn {
            return Err(ShardError::Overtaken);
        } else if number < lane.number {
            return Ok(false);
        }
        let is_news = !driven.has_moved && mark.is_news_to(stored);
        (lane.number, lane.report, *stored) = (number, Some((report, wall)), mark);
        driven.has_moved |= is_news;
        Ok(is_news)
    }

    /// The first record that some listener which mirrors the region has yet to pass.
    pub(super) fn unmirrored_from(&self, region: &RegionName) -> u64 {
        let (catalog, ledger) = (self.surroundings.catalog(), self.ledger());
        let mirrors = catalog
            .listeners()
            .filter(|(_, listener)| listener.sink.is_mirror() && listener.queue.regions.contains(region));
        let bookmarks =
            mirrors.filter_map(|(name, _)| ledger.bookmarks.get(&catalog.queue_name(QueueKind::Listener, name).ok()?));
        bookmarks.map(|bookmark| bookmark.slowest().cursor.position.next_index()).min().unwrap_or(u64::MAX)
    }

    /// Where a subscription stands, once it has a bookmark.
    pub(crate) fn subscriber(&self, epoch: Epoch, queue: &QueueName) -> Option<Mark> {
        let (ledger, mut queues) = (self.ledger(), self.queues.lock());
        Driven::of(&mut queues, &ledger, epoch, queue).ok().map(|driven| driven.bookmark.marks[0].clone())
    }

    /// Moves a subscription on, and never back. True if the bookmark is now worth storing.
    pub(crate) fn advance(
        &self,
        epoch: Epoch,
        queue: &QueueName,
        turn: u64,
        cursor: &Cursor,
    ) -> Result<bool, ShardError> {
        let (ledger, mut queues) = (self.ledger(), self.queues.lock());
        let driven = Driven::of(&mut queues, &ledger, epoch, queue)?;
        let (before, stored) = (driven.bookmark.marks[0].clone(), &mut driven.bookmark.marks[0]);
        stored.turn = stored.turn.max(turn);
        let is_further = cursor.position.rank() > stored.cursor.position.rank();
        if is_further {
            stored.cursor.clone_from(cursor);
        }
        driven.has_moved |= stored.is_news_to(&before);
        if is_further {
            driven.note_oldest(Some(cursor.time));
        }
        Ok(driven.has_moved)
    }

    /// Says when the first change was committed that a subscription is still owed.
    pub(crate) fn note_oldest(&self, queue: &QueueName, oldest: Option<Time>) {
        self.queues.lock().get_mut(queue).into_iter().for_each(|driven| driven.note_oldest(oldest));
    }

    /// The bookmarks that have moved in this term since the last call.
    pub(crate) fn take_moves(&self, epoch: Epoch) -> Vec<(QueueName, Option<Bookmark>)> {
        let (catalog, mut queues) = (self.surroundings.catalog(), self.queues.lock());
        queues.retain(|name, driven| driven.epoch == epoch && catalog.definition_of(name).is_some());
        let taken = |(name, driven): (&QueueName, &mut Driven)| {
            std::mem::take(&mut driven.has_moved).then(|| (name.clone(), Some(driven.bookmark.clone())))
        };
        queues.iter_mut().filter_map(taken).collect()
    }

    /// What the next record must say for the shard to have a bookmark for each queue, and for no other. So a new
    /// listener starts at the first change that a leader makes once it knows of it.
    pub(super) fn new_and_old_queues(&self, now: Time) -> Vec<(QueueName, Option<Bookmark>)> {
        let catalog = self.surroundings.catalog();
        if self.queues_match.load(Ordering::Relaxed) == catalog.version {
            return Vec::new();
        }
        let ledger = self.ledger();
        let new = catalog.queues().filter(|(name, _)| !ledger.bookmarks.contains_key(name));
        let new = new.map(|(name, queue)| (name.clone(), Some(first_bookmark(&catalog, &ledger, &name, queue, now))));
        let is_old =
            |name, bookmark: &Bookmark| bookmark.known_in < catalog.version && catalog.definition_of(name).is_none();
        let old = ledger.bookmarks.iter().filter(|(name, bookmark)| is_old(name, bookmark));
        let sources = ledger
            .intakes
            .iter()
            .filter(|(name, intake)| intake.known_in < catalog.version && !catalog.has_queue(name));
        let old = old.map(|(name, _)| name).chain(sources.map(|(name, _)| name));
        let changes: Vec<_> = new.chain(old.map(|name| (name.clone(), None))).collect();
        if changes.is_empty() {
            self.queues_match.store(catalog.version, Ordering::Relaxed);
        }
        changes
    }

    /// A write is pending from before it is acknowledged until its consumer has acknowledged it in turn.
    pub(crate) fn queue_status(&self, epoch: Epoch, wall: Time) -> Vec<(QueueName, QueueStatus)> {
        let (catalog, ledger) = (self.surroundings.catalog(), self.ledger());
        let status = |(name, queue): (QueueName, &QueueDefinition)| {
            let standing = self.standing(&catalog, &ledger, epoch, &name, queue);
            let Standing { bookmark, reports } = &standing;
            let changes = ledger.head.tally.selected(&bookmark.selection).saturating_sub(bookmark.passed());
            let is_turning = self.id == ShardId::CATALOG && catalog.is_turning(&name);
            let pending = match bookmark.marks[0].turn < catalog.turn_of(&name) {
                true => u64::from(self.id == ShardId::CATALOG),
                false => changes + u64::from(is_turning || standing.is_owing()),
            };
            let (letters, counts) =
                (ledger.letters.get(&name.letter_box()).copied().unwrap_or_default(), bookmark.counts());
            let mut status = QueueStatus {
                pending: Some(pending),
                delivered: counts.given.saturating_sub(letters.undelivered()),
                conflated: counts.conflated,
                letters,
                ..QueueStatus::idle()
            };
            for (mark, report) in bookmark.marks.iter().zip(reports) {
                let unheard = match name.kind() {
                    QueueKind::Subscription => Report { state: QueueState::Connected, ..Report::default() },
                    _ => Report { oldest: Some(mark.cursor.time), ..Report::default() },
                };
                let fresh =
                    report.as_ref().filter(|(_, heard)| queue.mode == Mode::Parallel || wall.since(*heard) < STALE);
                let Report { state, problem, oldest, failures, .. } =
                    fresh.map_or(unheard, |(report, _)| report.clone());
                // A lane that has stopped for a turn no longer looks at its backlog.
                let oldest = oldest.or(catalog.is_turning(&name).then_some(mark.cursor.time));
                let lag = oldest.filter(|_| pending > 0).map_or(Duration::ZERO, |oldest| wall.since(oldest));
                // Each shard of a serial queue is told of the same failures.
                let failures = if queue.mode == Mode::Serial && self.id != ShardId::CATALOG { 0 } else { failures };
                status.add(QueueStatus { state, problem, lag, failures, ..QueueStatus::idle() });
            }
            let is_latest =
                |turn| is_turning && catalog.listener(name.name()).is_ok_and(|(_, turns)| turns.number == turn);
            if let Some((_, report)) = self.turn_reports.lock().get(name.name()).filter(|(turn, _)| is_latest(*turn)) {
                status.add(QueueStatus { state: report.state, problem: report.problem.clone(), ..QueueStatus::idle() });
            }
            let is_isolated = name.kind() != QueueKind::Subscription && catalog.is_isolated(&self.surroundings.site);
            if queue.is_paused || is_isolated {
                (status.state, status.problem) = (QueueState::Paused, None);
            }
            (name, status)
        };
        catalog.queues().map(status).chain(self.source_status(&catalog, &ledger, epoch, wall)).collect()
    }

    pub(super) fn progress(&self, catalog: &Catalog, ledger: &Ledger, epoch: Epoch) -> BTreeMap<QueueName, Progress> {
        let progress = |(name, queue): (QueueName, &QueueDefinition)| {
            let standing = self.standing(catalog, ledger, epoch, &name, queue);
            let Standing { bookmark: Bookmark { selection, marks, .. }, reports } = &standing;
            let covered = marks.iter().zip(reports).map(|(mark, report)| {
                report
                    .as_ref()
                    .and_then(|(report, _)| report.covered)
                    .unwrap_or_else(|| mark.cursor.tally.selected(selection))
            });
            let stored = ledger.bookmarks.get(&name).into_iter().flat_map(|bookmark| &bookmark.marks);
            let progress = Progress {
                regions: selection.regions.clone(),
                due: ledger.head.tally.selected(selection),
                covered: covered.min().unwrap_or(0),
                is_owing: catalog.is_turning(&name) || standing.is_owing(),
                turn: stored.map(|mark| mark.turn).min().unwrap_or(0),
                continuity: reports.iter().map(|report| Some(report.as_ref()?.0.continuity.clone())).collect(),
            };
            (name, progress)
        };
        catalog.queues().filter(|(name, _)| name.kind() != QueueKind::Subscription).map(progress).collect()
    }

    fn standing(
        &self,
        catalog: &Catalog,
        ledger: &Ledger,
        epoch: Epoch,
        name: &QueueName,
        queue: &QueueDefinition,
    ) -> Standing {
        let (queues, selection) = (self.queues.lock(), name.selection(queue));
        let driven = queues.get(name).filter(|driven| driven.epoch == epoch);
        let bookmark = driven.map(|driven| &driven.bookmark).or(ledger.bookmarks.get(name)).cloned();
        let mut bookmark = bookmark.unwrap_or_else(|| first_bookmark(catalog, ledger, name, queue, ledger.head.time));
        let is_kept = name.kind() == QueueKind::Subscription
            || (bookmark.selection == selection && bookmark.lanes == queue.lanes);
        let driven = driven.filter(|_| is_kept);
        bookmark.conform(&selection, queue.lanes);
        let reports = (0..queue.lanes.count).map(|lane| driven?.lanes.get(&lane)?.report.clone()).collect();
        Standing { bookmark, reports }
    }
}

impl Driven {
    fn of<'a>(
        queues: &'a mut BTreeMap<QueueName, Self>,
        ledger: &Ledger,
        epoch: Epoch,
        name: &QueueName,
    ) -> Result<&'a mut Self, ShardError> {
        if queues.get(name).is_none_or(|driven| driven.epoch != epoch) {
            let bookmark = ledger.bookmarks.get(name).ok_or(ShardError::Overtaken)?.clone();
            queues.insert(name.clone(), Self { epoch, bookmark, has_moved: false, lanes: BTreeMap::new() });
        }
        queues.get_mut(name).ok_or(ShardError::Overtaken)
    }

    /// A subscription has no driver to report it.
    fn note_oldest(&mut self, oldest: Option<Time>) {
        let report = Report { state: QueueState::Connected, oldest, ..Report::default() };
        self.lanes.insert(0, Lane { run: 0, number: 0, report: Some((report, Time::default())) });
    }

    fn fits(&self, ticket: &Ticket) -> bool {
        self.bookmark.lanes == ticket.lanes && self.bookmark.selection == ticket.selection
    }
}

/// A sender starts before the first change ever made.
fn first_bookmark(
    catalog: &Catalog,
    ledger: &Ledger,
    name: &QueueName,
    queue: &QueueDefinition,
    now: Time,
) -> Bookmark {
    let mut mark = Mark { doubts_before: Some(0), ..Mark::default() };
    if let (QueueKind::Listener, Ok((listener, _))) = (name.kind(), catalog.listener(name.name())) {
        mark.cursor.clone_from(&ledger.head);
        if listener.start == Start::Snapshot {
            mark.owe_snapshot(Regions::All, false);
        }
    }
    if name.kind() == QueueKind::Subscription {
        mark.cursor.clone_from(&ledger.head);
    }
    mark.cursor.time = now;
    Bookmark::new(catalog.version, name.selection(queue), queue.lanes, mark)
}
