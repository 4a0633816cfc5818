//! What a shard's leader can be asked about its state, and how it answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Branch, Digests, Entry, Epoch, Leaf, RegionName, Time};
use tidegate_queue::{LetterCounts, Mark, Need, QueueName, Regions, Supply};
use tidegate_region::{History, Lease, Ranking, Rows, Table};
use tokio::time::Instant;

use super::vouchers::Vouchers;
use super::{
    Board, Cold, Errand, Frozen, HoldStep, Intake, KeyState, Listed, LockQuery, Opening, Post, Progress, SourceReport,
    State, Statement, Ticket,
};
use crate::subscription::Inquiry;
use crate::{Pending, QueueStatus, ShardError, Stored};

/// About how much one answer holds, or how much is looked at for it.
pub(super) const ANSWER_BYTES: usize = 1 << 20;

/// Less, since pages of every shard are held at once to be merged.
const ROWS_BYTES: usize = 128 << 10;

/// So that even a slow script is through them before the request is given up.
const RESOLVED_AT_ONCE: usize = 256;
/// How far a sender may run ahead of its bandwidth.
const BURST: Duration = Duration::from_millis(100);

/// What a sweep of a region goes by.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sweep {
    pub(super) epoch: Epoch,
    pub(super) clears: u64,
    pub(super) resolver: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ShardSurvey {
    pub(crate) epoch: Epoch,
    pub(crate) head: u64,
    pub(crate) histories: BTreeMap<RegionName, Arc<History>>,
    pub(crate) vouchers: Arc<Vouchers>,
    pub(crate) queues: BTreeMap<QueueName, Progress>,
    pub(crate) letters: BTreeMap<String, LetterCounts>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    Survey,
    Board(Post),
    Queues,
    Epoch,
    /// Has a listener deliver what waits, without its delay.
    Hurry(QueueName),
    /// For keys with a hash of a value or none, whether their rows should now be something else.
    Superseded(RegionName, Vec<(String, Option<u64>)>),
    /// The time of the last record.
    Time,
    Open(Ticket),
    Supply(Need),
    /// With whether the answer must wait until the mark is stored.
    Report(Ticket, Box<Statement>, bool),
    /// How long a sender must wait before it sends bytes that take this long at its bandwidth.
    Draw(String, Duration),
    Digests(Frozen, Vec<Branch>),
    /// What the entries after a key add to the digests of their leaves, for a sight that has none stored.
    Shares(Frozen, Option<String>),
    Outlines(Frozen, Vec<Leaf>),
    Entries(Frozen, Vec<String>),
    /// The entries of these regions that transactions may have joined to a key.
    Kin(Frozen, Regions, String),
    /// Up to so many keys that have a prefix, after one.
    Keys(RegionName, String, Option<String>, usize),
    /// An entry and its last use. This is no use of it.
    Peek(RegionName, String),
    Coldest(RegionName, Ranking, usize),
    Leases(LockQuery),
    Sweep(RegionName),
    /// The next keys whose entries should be reviewed. The tombstones of the given keys are held back.
    Due(RegionName, Option<String>, Arc<BTreeSet<String>>),
    Rows(Table, Option<String>),
    /// Only has a checkpoint taken.
    Save,
    Errand(Errand),
    Indexes,
    Subscriber(QueueName, Inquiry),
    /// What the shard has taken in from a source.
    Intake(QueueName),
    /// What a source's driver has last said, with the time.
    Source(QueueName),
    KeyState(RegionName, String),
    /// When some of a queue's dead letters were stored.
    LetterTimes(String, Vec<String>),
    /// A step of the replay's hold with this id.
    Hold(u64, HoldStep),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Done,
    Survey(ShardSurvey),
    Board(Board),
    Queues(Vec<(QueueName, QueueStatus)>),
    Epoch(Epoch),
    Superseded(Vec<bool>),
    Time(Time),
    Opening(Box<Opening>),
    Supply(Supply),
    Wait(Duration),
    Digests(Vec<Digests>),
    /// With the key to go on after.
    Shares(Vec<(Leaf, u64)>, Option<String>),
    /// How many of the leaves or keys are answered, and what they hold.
    Stored(usize, Vec<Stored>),
    Kin(Vec<(RegionName, Stored)>),
    /// With the key to go on after.
    Keys(Vec<Listed>, Option<String>),
    Peeked(Option<Bytes>, Option<Time>),
    Coldest(Vec<Cold>),
    Leases(Vec<Lease>),
    Sweep(Sweep),
    /// With the key to go on after, and whether a listener holds some tombstone back.
    Due(Vec<String>, Option<String>, bool),
    Intake(Box<Intake>),
    Source(Time, SourceReport),
    Rows(Vec<(String, Bytes)>, Option<String>),
    /// Those that can be searched.
    Indexes(Vec<(RegionName, u64)>),
    Mark(Box<Mark>),
    Pending(Pending),
    KeyState(KeyState),
    LetterTimes(Vec<Option<Time>>),
}

impl Question {
    /// Whether answering it never waits for the disk.
    pub(crate) fn is_quick(&self) -> bool {
        matches!(
            self,
            Self::Survey
                | Self::Board(_)
                | Self::Time
                | Self::Epoch
                | Self::Hurry(_)
                | Self::Draw(..)
                | Self::Leases(_)
        )
    }
}

impl State {
    /// Whether a checkpoint must be taken before the question is answered.
    pub(crate) fn must_save_for(&self, question: &Question) -> bool {
        let is_wanted = match question {
            Question::Digests(frozen, _)
            | Question::Shares(frozen, _)
            | Question::Outlines(frozen, _)
            | Question::Kin(frozen, ..)
            | Question::Entries(frozen, _) => self.store.checkpoint().index() < frozen.index,
            question => matches!(question, Question::Save),
        };
        is_wanted && !self.store.is_saved()
    }

    /// Answers as the leader in `epoch`. What needs the log or the leader's task is only acknowledged here.
    pub(crate) fn answer(&self, epoch: Epoch, now: Time, question: Question) -> Result<Answer, ShardError> {
        Ok(match question {
            Question::Save
            | Question::Errand(_)
            | Question::Queues
            | Question::Subscriber(..)
            | Question::Source(_)
            | Question::KeyState(..)
            | Question::LetterTimes(..)
            | Question::Hold(..)
            | Question::Open(_)
            | Question::Supply(_)
            | Question::Report(..) => Answer::Done,
            Question::Epoch => Answer::Epoch(epoch),
            Question::Hurry(queue) => {
                let _ = self.surroundings.hurries.send(queue);
                Answer::Done
            }
            Question::Superseded(region, rows) => Answer::Superseded(self.superseded(&region, &rows)?),
            Question::Time => Answer::Time(self.ledger().head.time),
            Question::Draw(sender, cost) => Answer::Wait(self.draw(sender, cost)),
            Question::Shares(frozen, after) => self.shares(epoch, &frozen, after.as_deref())?,
            Question::Indexes => Answer::Indexes(self.store.ready_indexes()),
            Question::Intake(source) => {
                Answer::Intake(self.ledger().intakes.get(&source).cloned().ok_or(ShardError::Overtaken)?.into())
            }
            Question::Survey => Answer::Survey(self.survey(epoch)),
            Question::Board(post) => {
                let mut board = self.board.lock();
                board.take(post, &self.surroundings.site, epoch);
                Answer::Board(board.clone())
            }
            Question::Digests(frozen, branches) => self.digests(epoch, &frozen, &branches)?,
            Question::Outlines(frozen, leaves) => self.outlines(epoch, &frozen, &leaves)?,
            Question::Entries(frozen, keys) => self.entries(epoch, &frozen, &keys)?,
            Question::Kin(frozen, regions, key) => self.shown_kin(epoch, &frozen, &regions, &key)?,
            Question::Keys(region, prefix, after, most) => {
                let (keys, next) = self.keys(&region, &prefix, after, most, now)?;
                Answer::Keys(keys, next)
            }
            Question::Peek(region, key) => {
                let row = self.store.get(&Table::entries(&region), &key)?;
                Answer::Peeked(row.map(|row| Bytes::copy_from_slice(row.contents())), self.last_use(&region, &key)?)
            }
            Question::Coldest(region, ranking, most) => Answer::Coldest(self.coldest(&region, ranking, most)?),
            Question::Leases(query) => Answer::Leases(self.leases(query, now)),
            Question::Sweep(region) => Answer::Sweep(self.sweep(epoch, &region)),
            Question::Due(region, after, held) => self.due(epoch, &region, after.as_deref(), &held)?,
            Question::Rows(table, after) => {
                let page = self.store.page(&table, Rows::All, after.as_deref(), ROWS_BYTES)?;
                let rows = page.rows.iter().map(|row| (row.name().to_owned(), Bytes::copy_from_slice(row.contents())));
                Answer::Rows(rows.collect(), page.next)
            }
        })
    }

    pub(crate) fn survey(&self, epoch: Epoch) -> ShardSurvey {
        let (catalog, ledger) = (self.surroundings.catalog(), self.ledger());

        ShardSurvey {
            epoch,
            head: ledger.head.position.index,
            histories: ledger.histories.clone(),
            vouchers: ledger.vouchers.clone(),
            queues: self.progress(&catalog, &ledger, epoch),
            letters: ledger.letters.clone(),
        }
    }

    fn draw(&self, sender: String, cost: Duration) -> Duration {
        let (now, mut spent) = (Instant::now(), self.spent.lock());
        spent.retain(|_, until| *until > now);
        let until = spent.entry(sender).or_insert(now);
        *until += cost;
        until.saturating_duration_since(now + BURST)
    }

    pub(super) fn sweep(&self, epoch: Epoch, region: &RegionName) -> Sweep {
        let terms = self.terms(region);
        let resolver = terms.resolver.map(|resolver| resolver.name().to_owned()).unwrap_or_default();
        Sweep { epoch, clears: terms.history.clears, resolver }
    }

    fn due(
        &self,
        epoch: Epoch,
        region: &RegionName,
        after: Option<&str>,
        held: &BTreeSet<String>,
    ) -> Result<Answer, ShardError> {
        let (sweep, history) = (self.sweep(epoch, region), self.terms(region).history);
        let (is_clearing, is_resolving) =
            (history.swept < history.clears, !history.resolved_by.agrees_with(&sweep.resolver));
        let which = if is_clearing { Rows::All } else { Rows::Irregular };
        let (page, mut keys) = (self.store.page(&Table::entries(region), which, after, ANSWER_BYTES)?, Vec::new());
        let (held_from, mut is_held) = (self.unmirrored_from(region).min(self.unloaded_from()), false);
        for row in &page.rows {
            if is_resolving && keys.len() == RESOLVED_AT_ONCE {
                let last = keys.last().cloned();
                return Ok(Answer::Due(keys, last, is_held));
            }
            let entry = Entry::decode(row.contents())?;
            let is_cleared = is_clearing
                && entry
                    .siblings
                    .iter()
                    .map(|write| write.dot)
                    .chain(entry.load().map(|load| load.dot))
                    .any(|dot| history.past.cleared.covers(dot));
            let is_spent = match entry.load() {
                Some(_) => entry.dots().next().is_some() && history.past.can_drop(&entry.unloaded()),
                None => history.past.can_drop(&entry),
            };
            if is_spent && !is_cleared && (row.index() >= held_from || held.contains(row.name())) {
                is_held = true;
            } else if is_spent || is_cleared || (is_resolving && entry.siblings.len() > 1) {
                keys.push(row.name().to_owned());
            }
        }
        Ok(Answer::Due(keys, page.next, is_held))
    }
}
