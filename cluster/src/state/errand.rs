//! Changes to a shard's bookkeeping: a leader turns an [`Errand`] into a [`Note`], which every copy applies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, Marks, RegionName, Time, codec};
use tidegate_queue::{Cleared, CommitInfo, Letter, LetterCounts, QueueKind, QueueName};
use tidegate_region::{Lease, ResolvedBy, Store, Table};

use super::{Annex, Intake, IntakeStep, Ledger, LockStep, State, Sweep};
use crate::ShardError;

/// Of one queue on one shard.
const MAX_LETTERS: u64 = 100_000;
const MAX_LETTER_BYTES: u64 = 64 << 20;

/// Marks for a region to rise to.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Teaching {
    pub(crate) learned: Marks,
    pub(crate) settled: Marks,
    pub(crate) forgotten: Marks,
    pub(crate) gaps: Marks,
}

/// Each can be repeated without harm.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Errand {
    /// Only waits until the record that is being decided has been applied.
    Wait,
    /// It is refused unless the shard is still in one of these epochs.
    Learn(BTreeSet<Epoch>, BTreeMap<RegionName, Teaching>),
    /// Every entry that was due has been reviewed.
    Swept(RegionName, Sweep),
    /// Every shard has swept up after this many of this one's clears.
    Announce(Cleared, u64),
    /// Stores the bookmarks that have moved. It is refused unless the shard is still in this epoch.
    Store(Epoch),
    Bury(QueueName, Vec<Letter>),
    /// For this run of a source's driver.
    Intake(QueueName, u64, IntakeStep),
    Lock(LockStep),
    /// Removes a queue's dead letters by id.
    Discard {
        queue: String,
        ids: Vec<String>,
        were_delivered: bool,
    },
    /// Stores a queue's dead letters again as they are, which gives them the time of a new record.
    RenewLetters {
        queue: String,
        ids: Vec<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Note {
    Learned(BTreeMap<RegionName, Teaching>),
    Swept {
        region: RegionName,
        clears: u64,
        resolver: String,
    },
    Announced(RegionName, u64),
    /// Rows to set or, if empty, to remove, and the counts afterwards.
    Letters(String, Vec<(String, Bytes)>, LetterCounts),
    Intake(QueueName, Box<Intake>),
    Leased(Lease),
    Released(u64),
}

impl State {
    /// The trailer of the record that carries the errand out; none if there is nothing to record.
    pub(crate) fn plan(&self, epoch: Epoch, wall: Time, errand: Errand) -> Result<Option<CommitInfo>, ShardError> {
        let history = |region: &RegionName| self.terms(region).history;
        let mut cleared = None;
        let note = match errand {
            Errand::Wait => None,
            Errand::Store(meant) if meant != epoch => return Err(ShardError::Overtaken),
            Errand::Store(_) => {
                let mut info = self.info(epoch, wall, &Annex::default());
                info.bookmarks.extend(self.take_moves(epoch));
                return Ok(Some(info).filter(|info| !info.bookmarks.is_empty()));
            }
            Errand::Learn(epochs, _) if !epochs.contains(&epoch) => return Err(ShardError::Overtaken),
            Errand::Learn(_, mut teachings) => {
                teachings.retain(|region, teaching| {
                    let past = &history(region).past;
                    *teaching = Teaching {
                        learned: teaching.learned.beyond(&past.learned),
                        settled: teaching.settled.beyond(&past.settled),
                        forgotten: teaching.forgotten.beyond(&past.forgotten),
                        gaps: teaching.gaps.beyond(&past.gaps),
                    };
                    !(teaching.learned.is_empty()
                        && teaching.settled.is_empty()
                        && teaching.forgotten.is_empty()
                        && teaching.gaps.is_empty())
                });
                (!teachings.is_empty()).then_some(Note::Learned(teachings))
            }
            Errand::Swept(region, sweep) => {
                let (history, now) = (history(&region), self.sweep(epoch, &region));
                if (sweep.epoch, &sweep.resolver) != (now.epoch, &now.resolver) {
                    return Err(ShardError::Overtaken);
                }
                let is_news = sweep.clears > history.swept || !history.resolved_by.agrees_with(&sweep.resolver);
                is_news.then_some(Note::Swept { region, clears: sweep.clears, resolver: sweep.resolver })
            }
            Errand::Announce(news, clears) => {
                let (region, history) = (news.region.clone(), history(&news.region));
                cleared = Some(news);
                (history.announced < clears && clears <= history.clears).then_some(Note::Announced(region, clears))
            }
            Errand::Lock(step) => self.plan_lock(step, wall)?,
            Errand::Bury(queue, letters) => self.bury(&queue, letters)?,
            Errand::Intake(source, run, step) => self.take_step(source, run, step)?,
            Errand::Discard { queue, ids, were_delivered } => self.discard(queue, ids, were_delivered)?,
            Errand::RenewLetters { queue, ids } => self.renew_letters(queue, ids)?,
        };
        let info = |note| self.info(epoch, wall, &Annex { note: Some(note), ..Annex::default() });
        Ok(note.map(|note| CommitInfo { cleared, ..info(note) }))
    }

    /// Repair makes up for a sender's letter that finds no room. Nothing would for any other, so that waits.
    fn bury(&self, name: &QueueName, letters: Vec<Letter>) -> Result<Option<Note>, ShardError> {
        let is_known = |ledger: &Ledger| ledger.bookmarks.contains_key(name) || ledger.intakes.contains_key(name);
        if !is_known(&self.ledger()) {
            return Err(ShardError::Overtaken);
        }
        let queue = name.letter_box();
        let before = self.ledger().letters.get(&queue).copied().unwrap_or_default();
        let (table, mut counts, mut rows) = (Table::Letters(queue.clone()), before, BTreeMap::new());
        for letter in letters {
            let row = codec::encode(&letter);
            if rows.contains_key(&letter.id) || self.store.get(&table, &letter.id)?.is_some() {
                continue;
            } else if counts.kept == MAX_LETTERS || counts.bytes + row.len() as u64 > MAX_LETTER_BYTES {
                if name.kind() != QueueKind::Sender {
                    return Err(ShardError::Conflict("there is no room for more; replay or drop some".into()));
                }
                counts.overflowed += 1;
            } else {
                (counts.kept, counts.bytes) = (counts.kept + 1, counts.bytes + row.len() as u64);
                rows.insert(letter.id, row.into());
            }
        }
        Ok((counts != before).then(|| Note::Letters(queue, rows.into_iter().collect(), counts)))
    }

    fn renew_letters(&self, queue: String, ids: Vec<String>) -> Result<Option<Note>, ShardError> {
        let counts = self.ledger().letters.get(&queue).copied().unwrap_or_default();
        let table = Table::Letters(queue.clone());
        let mut rows = Vec::new();
        for id in ids {
            if let Some(row) = self.store.get(&table, &id)? {
                rows.push((id, Bytes::copy_from_slice(row.contents())));
            }
        }
        Ok((!rows.is_empty()).then_some(Note::Letters(queue, rows, counts)))
    }

    fn discard(&self, queue: String, ids: Vec<String>, were_delivered: bool) -> Result<Option<Note>, ShardError> {
        let mut counts = self.ledger().letters.get(&queue).copied().unwrap_or_default();
        let (table, mut rows) = (Table::Letters(queue.clone()), Vec::new());
        for id in BTreeSet::from_iter(ids) {
            if let Some(row) = self.store.get(&table, &id)? {
                (counts.kept, counts.bytes) = (counts.kept - 1, counts.bytes - row.contents().len() as u64);
                counts.dropped += u64::from(!were_delivered);
                rows.push((id, Bytes::new()));
            }
        }
        Ok((!rows.is_empty()).then_some(Note::Letters(queue, rows, counts)))
    }
}

impl Note {
    pub(super) fn apply(self, ledger: &mut Ledger, store: &Store, time: Time) {
        match self {
            Self::Learned(teachings) => {
                for (region, Teaching { learned, settled, forgotten, gaps }) in teachings {
                    let past = &mut ledger.history_mut(&region).past;
                    past.learned.join(&learned);
                    past.settled.join(&settled);
                    past.forgotten.join(&forgotten);
                    past.gaps.join(&gaps);
                }
            }
            Self::Swept { region, clears, resolver } => {
                let history = ledger.history_mut(&region);
                (history.swept, history.resolved_by) = (history.swept.max(clears), ResolvedBy::Only(resolver));
            }
            Self::Intake(source, intake) => drop(ledger.intakes.insert(source, *intake)),
            Self::Leased(lease) => Arc::make_mut(&mut ledger.locks).enter(lease, time),
            Self::Released(token) => Arc::make_mut(&mut ledger.locks).release(token),
            Self::Announced(region, clears) => ledger.history_mut(&region).announced = clears,
            Self::Letters(queue, rows, counts) => {
                store.set(Table::Letters(queue.clone()), rows.iter().map(|(id, row)| (&id[..], &row[..])));
                ledger.letters.insert(queue, counts);
            }
        }
    }
}
