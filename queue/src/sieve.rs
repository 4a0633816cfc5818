//! Which of a queue's selected changes its consumer gets, and as what.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidegate_event::{Body, CLEAR_KEY, Change, Context, Entry, Op, RegionName, SiteName};
use tidegate_query::Lens;

use crate::{Call, Position, Selection, Stall, Wipe};

#[derive(Debug)]
pub enum Consumer {
    /// It takes versions, also those that make no event.
    Site,
    /// It takes what each key's row should be, and is never told of a clear or a reset.
    Store {
        /// The one site whose writes it takes, if not all.
        only: Option<SiteName>,
    },
    /// It takes events.
    Listener {
        takes_expiry: bool,
        /// Whether it keeps the latest of each key, and so can catch up from the entries and tombstones that have changed.
        is_mirror: bool,
        told: BTreeMap<RegionName, Wipe>,
        /// For each shard, the version of the catalog that last destroyed each region, and the record of that.
        destroyed: Vec<BTreeMap<RegionName, (u64, u64)>>,
    },
}

#[derive(Debug)]
pub struct Sieve {
    pub selection: Selection,
    pub lens: Arc<Lens>,
    pub consumer: Consumer,
}

pub(crate) enum Fate {
    Skip,
    /// The queue cannot go on until the consumer has been told this.
    Halt(Box<Call>),
    /// With the op that the consumer sees. To a listener, none is a line of a snapshot.
    Take(Option<Op>),
}

/// Where a change stands, as far as its fate depends on that.
#[derive(Clone, Copy)]
pub(crate) struct Whence {
    pub(crate) shard: usize,
    /// Its record, unless it is from a scan.
    pub(crate) index: Option<u64>,
    pub(crate) reveals_through: u64,
    /// Whether it is from a scan that stands for records which are gone.
    pub(crate) is_in_place_of_log: bool,
}

impl Sieve {
    #[inline]
    pub(crate) fn judge(&self, whence: Whence, context: &Context, change: &Change<'_>) -> Result<Fate, Stall> {
        let (region, is_clear) = (&context.source.region, change.version.key == CLEAR_KEY);
        if let Consumer::Store { only } = &self.consumer {
            return if is_clear { Ok(Fate::Skip) } else { judge_row(only.as_ref(), whence, change) };
        }
        let Consumer::Listener { takes_expiry, told, destroyed, .. } = &self.consumer else {
            if is_clear || self.lens.is_clear_for(region.as_str()) {
                return Ok(Fate::Take(change.op));
            }
            let Some(entry) = Entry::decode(change.version.entry)?.into_shareable() else { return Ok(Fate::Skip) };
            // The site has what it has written itself, whether or not that passes.
            let is_known =
                entry.dots().any(|dot| self.selection.except.as_ref().is_some_and(|site| site.as_str() == dot.site));
            let op = self.lens.transition(region.as_str(), change, entry.value())?.or(is_known.then_some(Op::Destroy));
            return Ok(op.map_or(Fate::Skip, |op| Fate::Take(Some(op))));
        };
        let (told, entry) = (told.get(region), Entry::decode(change.version.entry)?);
        let is_destroyed = |told: &Wipe| {
            let last = destroyed[whence.shard].get(region).zip(whence.index);
            last.is_some_and(|(&(version, at), index)| version == told.destroyed && index < at)
        };
        let is_cleared = |dot| told.is_some_and(|told| told.cleared.covers(dot));
        if told.is_some_and(is_destroyed) {
            return Ok(Fate::Skip);
        } else if is_clear && !entry.dots().all(is_cleared) {
            let wipe = Wipe { destroyed: told.map_or(0, |told| told.destroyed), cleared: entry.dots().collect() };
            return Ok(Fate::Halt(Call::wipe(region, wipe).into()));
        }
        let is_shown = match change.op {
            None => !is_clear && whence.index.is_none_or(|index| index <= whence.reveals_through),
            Some(op) => op != Op::Expire || *takes_expiry,
        };
        if !is_shown || told.is_some_and(|told| entry.is_cleared_by(&told.cleared)) {
            return Ok(Fate::Skip);
        }
        let seen = self.lens.transition(region.as_str(), change, entry.value())?;
        Ok(match seen {
            Some(op) => Fate::Take(change.op.and(Some(op))),
            // The consumer may hold an earlier value.
            None if whence.is_in_place_of_log => Fate::Take(Some(Op::Destroy)),
            None => Fate::Skip,
        })
    }

    /// Whether a listener at this position needs more than entries and tombstones to catch up.
    pub(crate) fn would_miss(&self, untraced: &[(RegionName, u64)], position: Position) -> bool {
        matches!(self.consumer, Consumer::Listener { .. })
            && untraced
                .iter()
                .any(|(region, index)| *index >= position.next_index() && self.selection.regions.contains(region))
    }

    /// What the consumer must be told before the queue passes a record that destroys a region.
    pub(crate) fn judge_destroy(&self, (region, version): &(RegionName, u64)) -> Option<Call> {
        let Consumer::Listener { told, .. } = &self.consumer else { return None };
        (self.selection.regions.contains(region) && told.get(region).is_none_or(|told| told.destroyed < *version))
            .then(|| Call::wipe(region, Wipe { destroyed: *version, ..Wipe::default() }))
    }
}

/// It goes by the entry and not by the event, since a value also goes by expiry and eviction. To a store every value
/// is an update, so that conflation thins out creates too.
#[inline]
fn judge_row(only: Option<&SiteName>, whence: Whence, change: &Change<'_>) -> Result<Fate, Stall> {
    let entry = Entry::decode(change.version.entry)?;
    let is_news = change.op.is_some() || whence.index.is_none_or(|index| index <= whence.reveals_through);
    let is_wanted = |site: &SiteName| match entry.shown_by(entry.outcome).1 {
        Some(winner) => entry.siblings[winner].dot.site == site.as_str(),
        None => entry.siblings.iter().any(|write| write.dot.site == site.as_str()),
    };
    Ok(match entry.storable().filter(|_| is_news && only.is_none_or(is_wanted)) {
        Some(Body::Value(_)) => Fate::Take(Some(Op::Update)),
        // A first snapshot adds the entries that the region had before its store, and deletes nothing.
        Some(Body::Destroyed) if whence.index.is_some() || whence.is_in_place_of_log => Fate::Take(Some(Op::Destroy)),
        _ => Fate::Skip,
    })
}
