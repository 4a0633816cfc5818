//! Sending dead letters again.

use std::collections::BTreeSet;

use tidegate_cluster::{SenderDefinition, ShardError, Shards};
use tidegate_event::{CLEAR_KEY, Entry, Run, Version};
use tidegate_queue::{Letter, Replayed};
use tidegate_wire::Manifest;

use crate::peer::Peer;
use crate::{Dialler, LinkError};

/// Sends the chosen letters of a sender, each key's in order, and removes those that the remote site takes.
/// That site merges them as it does any change, so they undo no later write.
pub async fn replay(
    shards: &Shards,
    dialler: &Dialler,
    name: &str,
    is_chosen: impl Fn(&Letter) -> bool,
) -> Result<Replayed, LinkError> {
    let sender = shards.sender(name)?;
    let (mut letters, mut connection, mut replayed) =
        (shards.letters(&sender.queue_name(name))?, None, Replayed::default());
    while let Some(all) = letters.next_page().await? {
        let settings = shards.sender(name)?;
        let mut page = Vec::new();
        let mut superseded = Vec::new();
        for letter in all.into_iter().filter(&is_chosen) {
            if may_carry(shards, &settings, &letter).await? { page.push(letter) } else { superseded.push(letter.id) }
        }
        replayed.superseded += superseded.len() as u64;
        letters.discard(superseded, false).await?;
        let peer = match &mut connection {
            _ if page.is_empty() => continue,
            Some(peer) => peer,
            none => none.insert(Peer::reach(shards, dialler, name, &sender).await?),
        };
        // This site may have given the region up since, so no epoch vouches for them.
        let runs = page.iter().flat_map(|letter| letter.body.iter().copied()).collect();
        let rejected = peer.push(Manifest::default(), runs).await?;
        let ids: BTreeSet<_> = rejected.iter().map(|letter| &letter.id).collect();
        let delivered: Vec<_> = page.into_iter().map(|letter| letter.id).filter(|id| !ids.contains(id)).collect();
        replayed.delivered += delivered.len() as u64;
        replayed.rejected += ids.len() as u64;
        replayed.reason = rejected.last().map(|letter| letter.reason.clone()).or(replayed.reason);
        letters.discard(delivered, true).await?;
    }
    Ok(replayed)
}

/// Whether the sender's present settings let a letter through. A letter may have been made under a wider filter, so a
/// filtered sender sends it only if it holds just what the sender would send of its key now. Repair brings the rest.
async fn may_carry(shards: &Shards, sender: &SenderDefinition, letter: &Letter) -> Result<bool, ShardError> {
    let Some(region) = letter.region.as_ref().filter(|region| sender.sends(region)) else { return Ok(false) };
    if !sender.filters(region) {
        return Ok(true);
    }
    let runs = Run::split(&letter.body)?;
    let Some(version) = runs.first().and_then(|run| run.items::<Version<'_>>().next()).transpose()? else {
        return Ok(false);
    };
    if version.key == CLEAR_KEY {
        return Ok(true);
    } else if !shards.catalog().definitions().regions.contains_key(region) {
        return Ok(false);
    }
    let state = shards.key_state(region, version.key).await?;
    let Some(entry) = state.entry.as_deref().map(Entry::decode).transpose()?.and_then(Entry::into_shareable) else {
        return Ok(false);
    };
    let lens = shards.lens(&sender.queue.lens).map_err(ShardError::Conflict)?;
    let lent = lens.lend(region.as_str(), version.key, &entry, sender.site.as_str()).map_err(ShardError::Conflict)?;
    Ok(Entry::decode(&lent)?.siblings == Entry::decode(version.entry)?.siblings)
}
