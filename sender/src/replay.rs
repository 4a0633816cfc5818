//! Sending dead letters again.

use std::collections::BTreeSet;

use tidegate_cluster::Shards;
use tidegate_queue::{Letter, Replayed};
use tidegate_wire::Manifest;

use crate::peer::Peer;
use crate::{Dialler, LinkError};

/// Sends the chosen letters of a sender, each key's in order, and removes those that the remote site takes.
pub async fn replay(
    shards: &Shards,
    dialler: &Dialler,
    name: &str,
    is_chosen: impl Fn(&Letter) -> bool,
) -> Result<Replayed, LinkError> {
    let sender = shards.sender(name)?;
    let (mut letters, mut connection, mut replayed) =
        (shards.letters(&sender.queue_name(name))?, None, Replayed::default());
    while let Some(mut page) = letters.next_page().await? {
        page.retain(&is_chosen);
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
