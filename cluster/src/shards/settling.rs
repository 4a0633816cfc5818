//! The rule by which tombstones go, as a function of what the sites have told each other. No clock enters it.
//!
//! A write is *settled* here once every site that it can reach has seen it, and this site has seen all that those
//! sites had by then, if they can reach it. Nothing concurrent with it can arrive any more. It is *forgotten* once it
//! is settled wherever this site's writes go, so that a key written anew need not name its tombstone.

use std::collections::{BTreeMap, BTreeSet};

use tidegate_event::{Marks, RegionName, SiteName};
use tidegate_wire::{Atlas, RegionNotice};

/// Writes that are settled once this site has seen `needs`.
#[derive(Debug)]
struct Candidate {
    writes: Marks,
    needs: Marks,
    holders: BTreeSet<SiteName>,
}

/// One region's candidates, by the site that made the writes. They are kept from round to round, since under a
/// steady load a site never has all that the others have now.
#[derive(Debug, Default)]
pub(super) struct Settling(BTreeMap<SiteName, Candidate>);

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Step {
    pub(super) settled: Marks,
    pub(super) forgotten: Marks,
    /// The sites that hold back the rest.
    pub(super) awaited: BTreeSet<SiteName>,
}

/// The links that carry one region.
struct Map<'a> {
    atlas: &'a Atlas,
    here: &'a SiteName,
    region: &'a RegionName,
}

/// A site that has not been heard of has no notice.
type Reach<'a> = BTreeMap<&'a SiteName, Option<&'a RegionNotice>>;

impl<'a> Map<'a> {
    /// The sites that get a site's changes, and itself. Retired sites and those without the region do not count.
    fn reach(&self, from: &'a SiteName) -> Reach<'a> {
        let (mut reached, mut next) = (Reach::new(), vec![from]);
        while let Some(site) = next.pop() {
            let notice = self.atlas.0.get(site).map(|notice| notice.regions.get(self.region));
            let is_out = matches!(notice, Some(None)) || (site != self.here && self.atlas.is_retired(site));
            if !is_out && reached.insert(site, notice.flatten()).is_none() {
                next.extend(notice.flatten().into_iter().flat_map(|notice| &notice.targets));
            }
        }
        reached
    }
}

impl Settling {
    /// `atlas` holds this site's own notice as it is now.
    pub(super) fn step(&mut self, atlas: &Atlas, here: &SiteName, region: &RegionName) -> Step {
        let (map, mut step) = (Map { atlas, here, region }, Step::default());
        let reach = map.reach(here);
        let Some(Some(own)) = reach.get(here).copied() else { return step };
        #[cfg(feature = "simulation")]
        if tidegate_conflict::sabotage::Sabotage::DropEarly.is_planted() {
            return Step { settled: own.seen.clone(), forgotten: own.seen.clone(), ..step };
        }
        for origin in own.seen.beyond(&own.settled).sites() {
            let mut holders = map.reach(origin);
            holders.extend(&reach);
            let (mut writes, mut needs) = (own.seen.of(origin), Marks::default());
            for (&site, notice) in &holders {
                // A site with another resolver may show the write that this one takes for beaten by a tombstone.
                let seen = notice.filter(|notice| notice.resolver == own.resolver).map(|notice| &notice.seen);
                let needed = seen.filter(|_| map.reach(site).contains_key(here));
                if seen.is_none_or(|seen| !seen.includes(&own.seen.of(origin)))
                    || needed.is_some_and(|needed| !own.seen.includes(needed))
                {
                    step.awaited.insert(site.clone());
                }
                writes = seen.map(|seen| writes.meet(seen)).unwrap_or_default();
                needed.into_iter().for_each(|needed| needs.join(needed));
            }
            let fresh = Candidate { writes, needs, holders: holders.keys().copied().cloned().collect() };
            // What a site has lost, as by a restore, will never arrive.
            let kept = self.0.remove(origin).filter(|kept| {
                kept.holders == fresh.holders
                    && fresh.needs.includes(&kept.needs)
                    && fresh.writes.includes(&kept.writes)
            });
            for candidate in kept.into_iter().chain([fresh]) {
                if own.seen.includes(&candidate.needs) {
                    step.settled.join(&candidate.writes);
                } else {
                    self.0.entry(origin.clone()).or_insert(candidate);
                }
            }
        }
        step.settled.join(&own.settled);
        step.forgotten = step.settled.clone();
        for (site, notice) in reach.into_iter().filter(|(site, _)| *site != here) {
            if notice.is_none_or(|notice| !notice.settled.includes(&step.settled)) {
                step.awaited.insert(site.clone());
            }
            step.forgotten = notice.map(|notice| step.forgotten.meet(&notice.settled)).unwrap_or_default();
        }
        step
    }
}

#[cfg(test)]
mod tests;
