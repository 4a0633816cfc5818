//! Sending a listener's dead letters again, without undoing what has been written since.
//!
//! A letter is sent only if it still tells the state of its key. That is judged, and the letter is sent, while the
//! listener's lanes are held back, so the event of a write that races the replay arrives after it.

mod freshness;

use std::collections::HashMap;

use tidegate_cluster::{ShardError, Shards, SinkDefinition};
use tidegate_event::{Line, Time};
use tidegate_queue::{Letter, QueueKind, Replayed};

use self::freshness::Freshness;
use crate::batch::{Batch, Origin};
use crate::sink::Carrier;
use crate::{Failure, Sink, Sinks};

/// Letters are removed this many at a time.
const REMOVED_AT_ONCE: usize = 1000;

/// What has come of one letter.
pub(crate) enum Outcome {
    Delivered,
    Superseded,
    Kept(String),
}

/// Sends the chosen letters, a transaction's together, and removes those that are taken or superseded.
pub async fn replay(
    shards: &Shards,
    sinks: &Sinks,
    name: &str,
    is_chosen: impl Fn(&Letter) -> bool,
) -> Result<Replayed, ShardError> {
    let catalog = shards.serving()?;
    let sink = sinks.open(&catalog.listener(name)?.0.sink, Carrier::of(shards, None)).map_err(ShardError::Conflict)?;
    let mut letters = shards.letters(&catalog.queue(QueueKind::Listener, name)?.0)?;
    let mut replayed = Replayed::default();
    while let Some(mut chosen) = letters.next_shard().await? {
        chosen.retain(&is_chosen);
        for parts in into_transactions(chosen).chunks(REMOVED_AT_ONCE) {
            let mut outcomes = Vec::new();
            let sending = async {
                for part in parts {
                    outcomes.extend(part.iter().zip(send(shards, &*sink, name, part).await?));
                }
                Ok::<_, ShardError>(())
            };
            let ending = sending.await;
            let mut delivered = Vec::new();
            let mut superseded = Vec::new();
            for (letter, outcome) in outcomes {
                match outcome {
                    Outcome::Delivered => delivered.push(letter.id.clone()),
                    Outcome::Superseded => superseded.push(letter.id.clone()),
                    Outcome::Kept(reason) => replayed.reject(reason),
                }
            }
            replayed.delivered += delivered.len() as u64;
            replayed.superseded += superseded.len() as u64;
            letters.discard(delivered, true).await?;
            letters.discard(superseded, false).await?;
            ending?;
        }
    }
    Ok(replayed)
}

/// Puts one shard's letters in the order of their writes. Each part is a transaction's letters, or a letter alone.
fn into_transactions(mut letters: Vec<Letter>) -> Vec<Vec<Letter>> {
    // An id ends in the event's place in its record, and as text 10 sorts before 2.
    letters.sort_by_cached_key(|letter| (letter.committed(), letter.id.len()));
    group(letters.into_iter().map(|letter| (letter.text("transaction").map(String::from), letter)))
}

/// Gathers the items that share a name, in the order in which they come. An item with no name is a group of its own.
pub(crate) fn group<T>(items: impl IntoIterator<Item = (Option<String>, T)>) -> Vec<Vec<T>> {
    let mut groups: Vec<Vec<T>> = Vec::new();
    let mut places = HashMap::new();
    for (name, item) in items {
        let place = name.map_or(groups.len(), |name| *places.entry(name).or_insert(groups.len()));
        match groups.get_mut(place) {
            Some(group) => group.push(item),
            None => groups.push(vec![item]),
        }
    }
    groups
}

/// Sends those of the letters that are current in one batch. Gives an outcome for each letter.
async fn send(shards: &Shards, sink: &dyn Sink, name: &str, letters: &[Letter]) -> Result<Vec<Outcome>, ShardError> {
    let catalog = shards.serving()?;
    let keys = letters.iter().filter_map(|letter| Some((letter.region.clone()?, letter.text("key")?.into_owned())));
    let keys = keys.filter(|(region, _)| catalog.definitions().regions.contains_key(region)).collect();
    let judge_and_send = async {
        let mut outcomes = Vec::new();
        let mut events = Vec::new();
        for letter in letters {
            outcomes.push(match freshness::judge(shards, name, letter).await? {
                Freshness::Current(event) => {
                    events.push(event);
                    Outcome::Delivered
                }
                Freshness::Superseded => Outcome::Superseded,
                Freshness::Unknown(reason) => Outcome::Kept(reason),
            });
        }
        let is_transaction = letters.iter().any(|letter| letter.text("transaction").is_some());
        if let Some(reason) = deliver(sink, name, events, is_transaction).await? {
            let sent = outcomes.iter_mut().filter(|outcome| matches!(outcome, Outcome::Delivered));
            sent.for_each(|outcome| *outcome = Outcome::Kept(reason.clone()));
        }
        Ok(outcomes)
    };
    let outcomes = shards.holding_back(name, keys, judge_and_send).await?;
    // The region may have loaded a row that the replay has just replaced. It cannot evict a key that is held back.
    if let SinkDefinition::Store(region, _) = &catalog.listener(name)?.0.sink {
        let stored = letters.iter().zip(&outcomes).filter(|(_, outcome)| matches!(outcome, Outcome::Delivered));
        for key in stored.filter_map(|(letter, _)| letter.text("key")) {
            shards.unload(region, &key).await?;
        }
    }
    Ok(outcomes)
}

/// Gives the reason if the consumer rejects the events.
async fn deliver(
    sink: &dyn Sink,
    name: &str,
    mut events: Vec<Vec<u8>>,
    is_transaction: bool,
) -> Result<Option<String>, ShardError> {
    let Some(last) = events.last_mut() else { return Ok(None) };
    if is_transaction {
        Line::end_transaction(last);
    }
    let mut batch = Batch::default();
    for event in events {
        batch.push(Origin { shard: 0, region: None, time: Time::default() }, true, |out| out.extend(event));
    }
    match sink.deliver(batch.lines(0..batch.len(), true)).await {
        Ok(()) => Ok(None),
        Err(Failure::Rejected(reason)) => Ok(Some(reason)),
        Err(Failure::Busy(cause, _) | Failure::Unreachable(cause)) => {
            Err(ShardError::NotServing(format!("listener {name} takes nothing now: {cause}")))
        }
    }
}
