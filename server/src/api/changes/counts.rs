//! Counting what another filter, or other regions, would do to the entries that a queue's consumer has.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use serde::Serialize;
use tidegate_cluster::{Definitions, ShardError, Subject};
use tidegate_event::RegionName;
use tidegate_query::Lens;
use tidegate_queue::QueueDefinition;
use tokio::time::{Instant, timeout_at};

use crate::site::Site;

/// How long the entries are read for one change. The counts are then of those that have been read.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Debug, Serialize)]
pub(super) struct FilterCounts {
    region: RegionName,
    /// How many entries have been read.
    entries: u64,
    /// How many the consumer would get that it does not get now.
    added: u64,
    /// How many it gets now and would no longer get.
    withdrawn: u64,
    /// How many it would get with other fields.
    altered: u64,
    /// Whether all of the region's entries have been read.
    complete: bool,
}

impl fmt::Display for FilterCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { region, entries, added, withdrawn, altered, complete } = self;
        let which = if *complete { "the" } else { "the first" };
        write!(
            f,
            "of {which} {entries} in region {region}, {added} are added, {withdrawn} withdrawn and {altered} altered"
        )
    }
}

/// One for each region that the queue would carry otherwise. Empty for any other kind of change.
pub(super) async fn of_change(
    site: &Site,
    subject: &Subject,
    present: &Definitions,
    wanted: &Definitions,
) -> Vec<FilterCounts> {
    let Some((before, after)) = queue_of(subject, present).zip(queue_of(subject, wanted)) else { return Vec::new() };
    let shards = site.cluster.shards();
    let (Ok(old_lens), Ok(new_lens)) = (shards.lens(&before.lens), shards.lens(&after.lens)) else { return Vec::new() };
    let deadline = Instant::now() + PATIENCE;
    let mut all = Vec::new();
    for region in present.regions.keys() {
        let old = before.regions.contains(region).then_some(&old_lens);
        let new = after.regions.contains(region).then_some(&new_lens);
        if old.is_some() != new.is_some() || (old.is_some() && before.lens != after.lens) {
            let mut counts = FilterCounts {
                region: region.clone(),
                entries: 0,
                added: 0,
                withdrawn: 0,
                altered: 0,
                complete: false,
            };
            counts.complete = timeout_at(deadline, count(site, old, new, &mut counts)).await == Ok(Ok(()));
            all.push(counts);
        }
    }
    all
}

fn queue_of<'a>(subject: &Subject, site: &'a Definitions) -> Option<&'a QueueDefinition> {
    match subject {
        Subject::Sender(name) => site.senders.get(name).map(|sender| &sender.queue),
        Subject::Listener(name) => site.listeners.get(name).map(|listener| &listener.queue),
        _ => None,
    }
}

/// A lens is absent if the queue does not carry the region.
async fn count(
    site: &Site,
    old: Option<&Lens>,
    new: Option<&Lens>,
    counts: &mut FilterCounts,
) -> Result<(), ShardError> {
    let region = counts.region.clone();
    for shard in site.cluster.shards_of(&region).await? {
        let mut snapshot = site.cluster.snapshot(shard, vec![region.clone()]).await?;
        let mut tally = |_, key: &str, value: &[u8]| {
            counts.entries += 1;
            match [old, new].map(|lens| shown(lens?, region.as_str(), key, value)) {
                [None, Some(_)] => counts.added += 1,
                [Some(_), None] => counts.withdrawn += 1,
                [before, after] => counts.altered += u64::from(before != after),
            }
        };
        while snapshot.next_page(&mut tally).await? {}
    }
    Ok(())
}

/// An entry for which the embedding program's code fails is not delivered, so it counts as left out.
fn shown<'a>(lens: &Lens, region: &str, key: &str, value: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    lens.passes(region, key, value).ok()?.then(|| lens.show(region, key, value).ok())?
}
