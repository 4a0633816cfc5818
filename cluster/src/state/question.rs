//! What a shard's leader can be asked about its state, and how it answers.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Branch, Digests, Entry, Epoch, Leaf, RegionName, codec};
use tidegate_queue::{LetterCounts, QueueName};
use tidegate_region::{Checkpoint, History, Row, Rows, Table};

use super::vouchers::Vouchers;
use super::{Board, Errand, Post, State};
use crate::ShardError;
use crate::queue::Progress;

/// About how much one answer holds, or how much is looked at for it.
const ANSWER_BYTES: usize = 1 << 20;

/// Less, since pages of every shard are held at once to be merged.
const ROWS_BYTES: usize = 128 << 10;

/// So that even a slow script is through them before the request is given up.
const RESOLVED_AT_ONCE: usize = 256;

/// A region of a shard, no older than it was after one record. If the shard has since changed hands or lost the
/// region, reading fails, for a key's absence would be taken to mean that it was destroyed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Frozen {
    pub(crate) region: RegionName,
    pub(crate) epoch: Epoch,
    pub(crate) index: u64,
}

/// What a sweep of a region goes by.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sweep {
    pub(super) epoch: Epoch,
    pub(super) clears: u64,
    pub(super) resolver: String,
}

/// An encoded entry, or its outline.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stored {
    pub key: String,
    pub entry: Bytes,
    /// Whether it has changed since the survey that it is read for.
    pub is_later: bool,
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
    Digests(Frozen, Vec<Branch>),
    Outlines(Frozen, Vec<Leaf>),
    Entries(Frozen, Vec<String>),
    Sweep(RegionName),
    /// The next keys whose entries should be reviewed.
    Due(RegionName, Option<String>),
    Rows(Table, Option<String>),
    /// Only has a checkpoint taken.
    Save,
    Errand(Errand),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Done,
    Survey(ShardSurvey),
    Board(Board),
    Digests(Vec<Digests>),
    /// How many of the leaves or keys are answered, and what they hold.
    Stored(usize, Vec<Stored>),
    Sweep(Sweep),
    /// With the key to go on after.
    Due(Vec<String>, Option<String>),
    Rows(Vec<(String, Bytes)>, Option<String>),
}

impl Question {
    /// Whether answering it never waits for the disk.
    pub(crate) fn is_quick(&self) -> bool {
        matches!(self, Self::Survey | Self::Board(_))
    }
}

impl State {
    /// Whether a checkpoint must be taken before the question is answered.
    pub(crate) fn must_save_for(&self, question: &Question) -> bool {
        let is_wanted = match question {
            Question::Digests(frozen, _) | Question::Outlines(frozen, _) | Question::Entries(frozen, _) => {
                self.store.checkpoint().index() < frozen.index
            }
            question => matches!(question, Question::Save),
        };
        is_wanted && !self.store.is_saved()
    }

    /// Answers as the leader in `epoch`. An errand is the leader's task's to run, and is only acknowledged here.
    pub(crate) fn answer(&self, epoch: Epoch, question: Question) -> Result<Answer, ShardError> {
        Ok(match question {
            Question::Save | Question::Errand(_) => Answer::Done,
            Question::Survey => Answer::Survey(self.survey(epoch)),
            Question::Board(post) => {
                let mut board = self.board.lock();
                board.take(post, &self.surroundings.site, epoch);
                Answer::Board(board.clone())
            }
            Question::Digests(frozen, branches) => {
                Answer::Digests(self.thaw(epoch, &frozen)?.digests(&frozen.region, &branches)?)
            }
            Question::Outlines(frozen, leaves) => {
                let mut outlines = Vec::new();
                let count = self.thaw(epoch, &frozen)?.visit_leaves(&frozen.region, &leaves, ANSWER_BYTES, |row| {
                    let outline = codec::encode(&Entry::decode(row.contents())?.outline());
                    let bytes = row.name().len() + outline.len();
                    outlines.push(frozen.stored(&row, outline.into()));
                    Ok(bytes)
                })?;
                Answer::Stored(count, outlines)
            }
            Question::Entries(frozen, keys) => self.entries(epoch, &frozen, &keys)?,
            Question::Sweep(region) => Answer::Sweep(self.sweep(epoch, &region)),
            Question::Due(region, after) => self.due(epoch, &region, after.as_deref())?,
            Question::Rows(table, after) => {
                let page = self.store.page(&table, Rows::All, after.as_deref(), ROWS_BYTES)?;
                let rows = page.rows.iter().map(|row| (row.name().to_owned(), Bytes::copy_from_slice(row.contents())));
                Answer::Rows(rows.collect(), page.next)
            }
        })
    }

    pub(crate) fn survey(&self, epoch: Epoch) -> ShardSurvey {
        let (catalog, ledger) = (self.surroundings.catalog(), self.ledger());
        let queues = catalog.queues().map(|(name, selection)| (name.clone(), self.progress(&ledger, &name, selection)));
        ShardSurvey {
            epoch,
            head: ledger.head.position.index,
            histories: ledger.histories.clone(),
            vouchers: ledger.vouchers.clone(),
            queues: queues.collect(),
            letters: ledger.letters.clone(),
        }
    }

    pub(super) fn sweep(&self, epoch: Epoch, region: &RegionName) -> Sweep {
        let terms = self.terms(region);
        let resolver = terms.resolver.map(|resolver| resolver.name().to_owned()).unwrap_or_default();
        Sweep { epoch, clears: terms.history.clears, resolver }
    }

    fn thaw(&self, epoch: Epoch, frozen: &Frozen) -> Result<Arc<Checkpoint>, ShardError> {
        let saved = self.store.checkpoint();
        let is_intact = epoch == frozen.epoch && self.ledger().last_destroy <= frozen.index;
        if is_intact { Ok(saved) } else { Err(ShardError::Overtaken) }
    }

    fn entries(&self, epoch: Epoch, frozen: &Frozen, keys: &[String]) -> Result<Answer, ShardError> {
        let (saved, table) = (self.thaw(epoch, frozen)?, Table::entries(&frozen.region));
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (done, key) in keys.iter().enumerate() {
            if bytes >= ANSWER_BYTES {
                return Ok(Answer::Stored(done, found));
            } else if let Some(row) = saved.row(&table, key)? {
                bytes += key.len() + row.contents().len();
                found.push(frozen.stored(&row, Bytes::copy_from_slice(row.contents())));
            }
        }
        Ok(Answer::Stored(keys.len(), found))
    }

    fn due(&self, epoch: Epoch, region: &RegionName, after: Option<&str>) -> Result<Answer, ShardError> {
        let (sweep, history) = (self.sweep(epoch, region), self.terms(region).history);
        let (is_clearing, is_resolving) =
            (history.swept < history.clears, !history.resolved_by.agrees_with(&sweep.resolver));
        let which = if is_clearing { Rows::All } else { Rows::Irregular };
        let (page, mut keys) = (self.store.page(&Table::entries(region), which, after, ANSWER_BYTES)?, Vec::new());
        for row in &page.rows {
            if is_resolving && keys.len() == RESOLVED_AT_ONCE {
                let last = keys.last().cloned();
                return Ok(Answer::Due(keys, last));
            }
            let entry = Entry::decode(row.contents())?;
            if history.past.can_drop(&entry)
                || (is_clearing && entry.siblings.iter().any(|write| history.past.cleared.covers(write.dot)))
                || (is_resolving && entry.siblings.len() > 1)
            {
                keys.push(row.name().to_owned());
            }
        }
        Ok(Answer::Due(keys, page.next))
    }
}

impl Frozen {
    fn stored(&self, row: &Row, entry: Bytes) -> Stored {
        Stored { key: row.name().to_owned(), entry, is_later: row.index() > self.index }
    }
}
