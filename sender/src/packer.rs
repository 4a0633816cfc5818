//! Turning changes into what a link carries: no more than its lens lets through, and deltas where they pay.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tidegate_event::{CLEAR_KEY, Context, Delta, Entry, Epoch, Group, Op, RunsBuilder, SiteName, Version};
use tidegate_query::Lens;
use tidegate_queue::{Item, Stall};
use tidegate_wire::Manifest;

/// After this long without a mismatch, the next one is taken for a first.
const FORGIVENESS: Duration = Duration::from_secs(10);
const LONGEST_PENALTY: u64 = 4096;

#[derive(Debug)]
pub(crate) struct Packer {
    lens: Arc<Lens>,
    site: SiteName,
    /// Whether this is the only sender to that site.
    is_sole: bool,
    sends_deltas: bool,
    /// Whether the remote site must apply records in their order, whatever their shards.
    is_ordered: bool,
    runs: RunsBuilder,
    manifest: Manifest,
    /// The shard and the record of the last change.
    record: Option<(usize, u64)>,
    /// How many batches are still to go without deltas.
    whole_batches: u64,
    /// How many went so after the last mismatch, and when that was.
    penalty: Option<(u64, Instant)>,
}

impl Packer {
    pub(crate) fn new(
        lens: Arc<Lens>,
        (site, is_sole): (SiteName, bool),
        sends_deltas: bool,
        is_ordered: bool,
    ) -> Self {
        let (runs, manifest, record, whole_batches, penalty) = Default::default();
        Self { lens, site, is_sole, sends_deltas, is_ordered, runs, manifest, record, whole_batches, penalty }
    }

    #[inline]
    pub(crate) fn push(&mut self, item: Item<'_>) -> Result<(), Stall> {
        let (version, region) = (item.change.version, item.context.source.region.as_str());
        let entry = if version.key == CLEAR_KEY || (self.lens.is_clear_for(region) && Entry::is_plain(version.entry)) {
            Cow::Borrowed(version.entry)
        } else if let Some(entry) = Entry::decode(version.entry)?.into_shareable() {
            self.lens.lend(region, version.key, &entry, self.site.as_str())?.into()
        } else {
            return Ok(());
        };
        let (place, record) = (self.runs.items() as u32, item.spot.map(|spot| (item.shard, spot.index)));
        if self.is_ordered && std::mem::replace(&mut self.record, record) != record {
            self.manifest.fences.push(place);
        }
        // A mismatch would leave half of an atomic group applied.
        let has_base = item.op == Some(Op::Update) && !item.follows_gap && version.group == Group::Alone;
        let may_differ = self.sends_deltas && self.whole_batches == 0 && has_base && Delta::suits(&entry);
        let delta = match may_differ.then(|| item.change.old()).flatten() {
            Some(old) => Delta::between(&self.lens.show(region, version.key, &old)?, &entry),
            None => None,
        };
        self.manifest.deltas.extend(delta.as_ref().map(|_| place));
        let lent = (!self.lens.is_clear_for(region))
            .then(|| Entry::decode(&entry))
            .transpose()?
            .filter(|lent| !lent.is_whole());
        let is_verdict =
            self.is_sole && version.group == Group::Alone && lent.as_ref().is_some_and(|lent| lent.siblings.len() > 1);
        self.manifest.verdicts.extend(is_verdict.then_some(place));
        match lent.is_some_and(|lent| lent.value().is_none()) {
            // Who has made a write that does not pass, and why, stays here as well.
            true => self.runs.enter(&Context::of(item.context.source.clone())),
            false => self.runs.enter(item.context),
        }
        self.runs.push(&Version { entry: delta.as_deref().unwrap_or(&entry), ..version });
        Ok(())
    }

    pub(crate) fn finish(&mut self, epoch: Epoch) -> (Manifest, Bytes) {
        self.whole_batches = self.whole_batches.saturating_sub(1);
        (Manifest { epoch, ..std::mem::take(&mut self.manifest) }, self.runs.take().finish())
    }

    /// Gives up the batch that is being filled.
    pub(crate) fn clear(&mut self) {
        (self.runs, self.manifest, self.record) = Default::default();
    }

    /// One of so many batches had a delta that did not fit. They go again whole, and more do if that keeps happening.
    pub(crate) fn handle_mismatch(&mut self, batches: u64, now: Instant) {
        let recent = self.penalty.filter(|(_, at)| now < *at + FORGIVENESS).map_or(0, |(batches, _)| batches);
        self.whole_batches = batches.max(2 * recent).clamp(1, LONGEST_PENALTY);
        self.penalty = Some((self.whole_batches, now));
    }
}
