//! Taking a source's dead letters in again, without undoing what has been written since.
//!
//! A letter counts as made when it was stored. It is written only if its key has no later write, on the condition that
//! the key is still as it was found.

use std::path::Path;

use tidegate_cluster::{ShardError, Shards, SourceDefinition, Writes};
use tidegate_event::{Context, Entry, Source, Time};
use tidegate_queue::{Letter, QueueKind, Replayed};
use tidegate_region::{Action, Condition, Tags, Verdict, Write};

use super::decoder::Decoder;
use super::letter::{Reread, reread};
use crate::replay::{Outcome, group};

/// How often a letter is judged again whose key changes meanwhile.
const ATTEMPTS: usize = 5;
/// How many letters' times are asked for at once.
const TIMES_AT_ONCE: usize = 1000;

struct Replay<'a> {
    shards: &'a Shards,
    definition: &'a SourceDefinition,
    decoder: Decoder,
    counts: Replayed,
    written: Vec<String>,
    superseded: Vec<String>,
    /// The letters that stay, and that are later than one of their key which has been written.
    overtaken: Vec<String>,
}

/// A letter, and when it was stored if that is still known.
type Dated = (Letter, Option<Time>);

/// Decodes the chosen letters by the source's present settings, and removes those that are written or superseded.
pub async fn replay_source(
    shards: &Shards,
    folder: &Path,
    name: &str,
    is_chosen: impl Fn(&Letter) -> bool,
) -> Result<Replayed, ShardError> {
    let catalog = shards.serving()?;
    let definition = catalog.source(name)?;
    let source = catalog.queue_name(QueueKind::Source, name)?;
    let mut letters = shards.letters(&source)?;
    // A source keeps all of its letters in one shard.
    let Some(all) = letters.next_shard().await? else { return Ok(Replayed::default()) };
    let mut times = Vec::new();
    for page in all.chunks(TIMES_AT_ONCE) {
        times.extend(shards.letter_times(&source, page.iter().map(|letter| letter.id.clone()).collect()).await?);
    }
    let mut replay = Replay {
        shards,
        definition,
        decoder: Decoder::new(definition, folder, String::new()).map_err(ShardError::Conflict)?,
        counts: Replayed::default(),
        written: Vec::new(),
        superseded: Vec::new(),
        overtaken: Vec::new(),
    };
    let writing = async {
        for of_key in replay.group_by_key(all.into_iter().zip(times).collect()).await? {
            replay.write_newest(of_key, &is_chosen).await?;
        }
        Ok::<_, ShardError>(())
    };
    let ending = writing.await;
    let Replay { counts, written, superseded, overtaken, .. } = replay;
    let counts = Replayed { delivered: written.len() as u64, superseded: superseded.len() as u64, ..counts };
    // Otherwise the next replay would take this one's writes for later than they are.
    shards.renew_letters(&source, overtaken).await?;
    letters.discard(written, true).await?;
    letters.discard(superseded, false).await?;
    ending.map(|()| counts)
}

impl Replay<'_> {
    /// Each group has the letters of one key, oldest first. One that does not decode goes by its record's key.
    async fn group_by_key(&mut self, mut letters: Vec<Dated>) -> Result<Vec<Vec<Dated>>, ShardError> {
        letters.sort_by_key(|(_, stored)| *stored);
        let mut keyed = Vec::new();
        for (letter, stored) in letters {
            let decoded = reread(&mut self.decoder, &letter).await?.ok().map(|record| record.key);
            let key = decoded.or_else(|| letter.text("key").map(String::from));
            keyed.push((key, (letter, stored)));
        }
        Ok(group(keyed))
    }

    /// Writes the newest of a key's chosen letters that can be written, which supersedes the older ones.
    async fn write_newest(
        &mut self,
        of_key: Vec<Dated>,
        is_chosen: impl Fn(&Letter) -> bool,
    ) -> Result<(), ShardError> {
        let mut staying = Vec::new();
        let mut is_written = false;
        for (letter, stored) in of_key.into_iter().rev() {
            if !is_chosen(&letter) {
                staying.push(letter.id);
                continue;
            }
            let outcome = match reread(&mut self.decoder, &letter).await? {
                Ok(_) if is_written => Outcome::Superseded,
                Ok(record) => self.write(record, stored).await?,
                Err(reason) => Outcome::Kept(reason),
            };
            match outcome {
                Outcome::Delivered => {
                    is_written = true;
                    self.written.push(letter.id);
                    self.overtaken.append(&mut staying);
                }
                Outcome::Superseded => self.superseded.push(letter.id),
                Outcome::Kept(reason) => {
                    self.counts.reject(reason);
                    staying.push(letter.id);
                }
            }
        }
        Ok(())
    }

    async fn write(&self, record: Reread, stored: Option<Time>) -> Result<Outcome, ShardError> {
        let Reread { key, value, client, meta, has_kept_tombstone } = record;
        let region = &self.definition.region;
        let context = Context { source: Source::at(self.shards.site(), region), client, meta };
        for _ in 0..ATTEMPTS {
            let state = self.shards.key_state(region, &key).await?;
            let entry = state.entry.as_deref().map(Entry::decode).transpose()?;
            let last_write = entry.iter().flat_map(|entry| &entry.siblings).map(|write| write.dot.time).max();
            match (last_write.max(state.cleared_at), stored) {
                (Some(changed), Some(stored)) if changed > stored => return Ok(Outcome::Superseded),
                (Some(_), None) => {
                    return Ok(Outcome::Kept(format!(
                        "the log no longer tells whether the letter is older than the last change to key {key:?}; \
                         write the key yourself, or drop the letter"
                    )));
                }
                _ if last_write.is_none() && value.is_some() && !has_kept_tombstone => {
                    return Ok(Outcome::Kept(format!(
                        "the letter is from an earlier release, so the site cannot tell whether key {key:?} has been \
                         destroyed since; write the key yourself, or drop the letter"
                    )));
                }
                _ => {}
            }
            let condition = match entry.filter(|entry| entry.value_at(self.shards.wall()).is_some()) {
                Some(entry) => Condition { if_match: Some(Tags::OneOf(vec![entry.tag()])), if_none_match: None },
                None => Condition { if_match: None, if_none_match: Some(Tags::Any) },
            };
            let mut writes = Writes::default();
            writes.enter(&self.shards.serving()?, context.clone())?;
            let write = Write::new(&key, value.as_deref().map_or(Action::Destroy, Action::Put));
            writes.push(&Write { condition: Some(condition), ..write });
            match self.shards.write(writes).await? {
                Verdict::ConditionFailed => {}
                Verdict::Refused(refusal) => return Ok(Outcome::Kept(refusal.to_string())),
                _ => return Ok(Outcome::Delivered),
            }
        }
        Ok(Outcome::Kept(format!("key {key:?} keeps changing while its letter is replayed")))
    }
}
