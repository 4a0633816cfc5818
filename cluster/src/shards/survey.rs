//! The shards' marks and positions, put together into the site's.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tidegate_event::{Epoch, Marks, RegionName, SiteName, Time};
use tidegate_queue::{Continuity, LetterCounts, QueueName};
use tidegate_region::History;

use crate::state::ShardSurvey;
use crate::{Catalog, ShardId};

#[derive(Clone, Debug)]
pub struct Survey {
    pub(super) catalog: Arc<Catalog>,
    pub(super) shards: BTreeMap<ShardId, ShardSurvey>,
}

#[derive(Clone, Debug, Default)]
pub struct RegionCounts {
    pub entries: u64,
    pub bytes: u64,
    pub invalid: u64,
    pub tombstones: u64,
    /// How many there have ever been.
    pub conflicts: u64,
    pub resolver_failures: u64,
    /// Why the resolver failed for the latest conflict of some shard.
    pub failure: Option<String>,
}

/// While two surveys give the same, a queue's consumer has taken every change to a region that the queue has passed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delivery(Vec<(Epoch, Vec<(u64, u64)>)>);

impl Survey {
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub(crate) fn heads(&self) -> BTreeMap<ShardId, u64> {
        self.shards.iter().map(|(id, shard)| (*id, shard.head)).collect()
    }

    pub fn epochs(&self) -> BTreeSet<Epoch> {
        self.shards.values().map(|shard| shard.epoch).collect()
    }

    /// An epoch that ends if the site is put back from a copy, or loses a region.
    pub fn epoch(&self) -> Epoch {
        self.shards.get(&ShardId::CATALOG).map(|shard| shard.epoch).unwrap_or_default()
    }

    /// The writes that the site has seen. Those that a shard made itself concern no other shard.
    pub fn seen(&self, region: &RegionName) -> Marks {
        let mut seen = self.meet(region, |history| &history.past.learned);
        seen.join(&self.join(region, |history| &history.past.authored));
        seen
    }

    /// Of the writes that it has seen, those that it can hand on. A changed filter may have taken others back.
    pub fn held(&self, region: &RegionName, seen: &Marks) -> Marks {
        seen.apart_from(&self.join(region, |history| &history.past.recast))
    }

    pub fn settled(&self, region: &RegionName) -> Marks {
        self.meet(region, |history| &history.past.settled)
    }

    /// The writes whose tombstones some shard may have dropped.
    pub fn forgotten(&self, region: &RegionName) -> Marks {
        self.join(region, |history| &history.past.forgotten)
    }

    /// The writes that it has seen and may never have had.
    pub fn gaps(&self, region: &RegionName) -> Marks {
        self.join(region, |history| &history.past.gaps)
    }

    /// The writes that it may lack though nothing has replaced them.
    pub fn unvouched(&self, region: &RegionName) -> Marks {
        let mut marks = self.gaps(region);
        marks.join(&self.join(region, |history| &history.past.evicted));
        marks
    }

    pub fn cleared(&self, region: &RegionName) -> Marks {
        self.join(region, |history| &history.past.cleared)
    }

    pub fn counts(&self, region: &RegionName) -> RegionCounts {
        self.histories(region).fold(RegionCounts::default(), |sum, (_, history)| RegionCounts {
            entries: sum.entries + history.entries,
            bytes: sum.bytes + history.bytes,
            invalid: sum.invalid + history.invalid,
            tombstones: sum.tombstones + history.tombstones,
            conflicts: sum.conflicts + history.conflicts,
            resolver_failures: sum.resolver_failures + history.failures,
            failure: sum.failure.or_else(|| history.failure.clone()),
        })
    }

    pub(crate) fn was_never_written(&self, region: &RegionName) -> bool {
        self.histories(region).all(|(_, history)| history.written == Time::default())
    }

    /// None unless the site has the region, and the queue takes it and is being driven on every shard.
    pub fn delivery(&self, queue: &QueueName, region: &RegionName) -> Option<Delivery> {
        self.catalog().definitions.regions.get(region)?;
        let of = |shard: &ShardSurvey| {
            let progress = shard.queues.get(queue).filter(|progress| progress.regions.contains(region))?;
            let lane = |lane: &Continuity| (lane.run, lane.rejected.get(region).copied().unwrap_or(0));
            Some((shard.epoch, progress.continuity.as_ref()?.iter().map(lane).collect()))
        };
        self.shards.values().map(of).collect::<Option<_>>().map(Delivery)
    }

    /// How many of the changes that were for the queue at `earlier` it has yet to pass. None if that cannot be told,
    /// as when it has been given other regions since.
    pub fn behind(&self, earlier: &Self, queue: &QueueName) -> Option<u64> {
        let of = |(id, then): (&ShardId, &ShardSurvey)| {
            let (then, now) = (then.queues.get(queue)?, self.shards.get(id)?.queues.get(queue)?);
            (then.regions == now.regions).then(|| then.due.saturating_sub(now.covered))
        };
        earlier.shards.iter().map(of).sum()
    }

    /// What has become of the queue's dead letters, over all shards.
    pub fn letters(&self, queue: &QueueName) -> LetterCounts {
        let name = queue.letter_box();
        let mut counts = LetterCounts::default();
        self.shards.values().filter_map(|shard| shard.letters.get(&name)).for_each(|own| counts.add(*own));
        counts
    }

    /// The consumers that the queue's drivers have last reached.
    pub fn consumers(&self, queue: &QueueName) -> BTreeSet<u64> {
        let lanes = self.shards.values().filter_map(|shard| shard.queues.get(queue)?.continuity.as_ref());
        lanes.flatten().filter_map(|lane| lane.consumer).collect()
    }

    /// Whether every lane of a listener has stored that it has stopped for this turn.
    pub fn has_stopped(&self, queue: &QueueName, turn: u64) -> bool {
        self.shards.values().all(|shard| shard.queues.get(queue).is_some_and(|progress| progress.turn >= turn))
    }

    /// Whether the queue's consumer is owed something that is not a change.
    pub(crate) fn is_owing(&self, queue: &QueueName) -> bool {
        self.shards.values().any(|shard| shard.queues.get(queue).is_none_or(|progress| progress.is_owing))
    }

    /// Whether every change since `earlier` that is not sent to a site is known to be there in one of these epochs.
    pub fn is_vouched_for(&self, earlier: &Self, site: &SiteName, epochs: &BTreeSet<Epoch>) -> bool {
        let since = |id| earlier.shards.get(id).map_or(0, |shard| shard.head);
        self.shards.iter().all(|(id, shard)| shard.vouchers.are_among(site, epochs, since(id)))
    }

    /// The history of each of the region's shards.
    pub(super) fn histories(&self, region: &RegionName) -> impl Iterator<Item = (ShardId, Arc<History>)> {
        let shards = self.catalog.kind_of(region.as_str()).into_iter().flat_map(|kind| self.catalog.shards_of(kind));
        shards.filter_map(|id| Some((id, self.shards.get(&id)?.histories.get(region).cloned().unwrap_or_default())))
    }

    pub(super) fn join(&self, region: &RegionName, marks: impl Fn(&History) -> &Marks) -> Marks {
        let mut joined = Marks::default();
        self.histories(region).for_each(|(_, history)| joined.join(marks(&history)));
        joined
    }

    pub(super) fn meet(&self, region: &RegionName, marks: impl Fn(&History) -> &Marks) -> Marks {
        let all = self.histories(region).map(|(_, history)| marks(&history).clone());
        all.reduce(|met, next| met.meet(&next)).unwrap_or_default()
    }
}
