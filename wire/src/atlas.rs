//! What sites tell each other about themselves. Each passes on all it has heard, both ways along every link.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, Marks, RegionName, SiteName};

/// Where one site stands with one region.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegionNotice {
    pub resolver: String,
    /// The sites that it sends all of the region to.
    pub targets: BTreeSet<SiteName>,
    /// Those that it sends a filtered part to. They hold no tombstone back.
    pub lends_to: BTreeSet<SiteName>,
    pub seen: Marks,
    pub settled: Marks,
}

impl RegionNotice {
    pub fn receivers(&self) -> impl Iterator<Item = &SiteName> {
        self.targets.union(&self.lends_to)
    }
}

/// Only the site itself makes its notice.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    /// The higher is the later. A site that meets a higher one of its own, as after a restart, goes on from that.
    pub version: (u64, Epoch),
    pub regions: BTreeMap<RegionName, RegionNotice>,
    /// The sites that it has retired.
    pub retired: BTreeSet<SiteName>,
    /// The state of its link to each site, for operators.
    pub links: BTreeMap<SiteName, String>,
}

/// The latest notice known of each site. It is never stored: not knowing one only makes a site wait.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Atlas(pub BTreeMap<SiteName, Notice>);

/// The notices that the other end of a connection lacks. Marks grow with a site's age, so of a notice marked as an
/// amendment only those that have risen are sent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct News(Vec<(SiteName, Notice, bool)>);

impl Atlas {
    /// Keeps the later of each site's notices.
    pub fn join(&mut self, other: &Self) {
        for (site, notice) in &other.0 {
            if self.0.get(site).is_none_or(|known| known.version < notice.version) {
                self.0.insert(site.clone(), notice.clone());
            }
        }
    }

    /// What `shared`, the atlas that both ends of a connection hold, lacks. It is taken to have it from now on.
    pub fn tell(&self, shared: &mut Self) -> News {
        let mut news = Vec::new();
        for (site, notice) in &self.0 {
            if shared.0.get(site).is_none_or(|known| known.version < notice.version) {
                let amendment = shared.0.insert(site.clone(), notice.clone()).and_then(|old| notice.amending(&old));
                news.push((site.clone(), amendment.clone().unwrap_or_else(|| notice.clone()), amendment.is_some()));
            }
        }
        News(news)
    }

    /// Brings the shared atlas up to the one that the other end has made of it.
    pub fn hear(&mut self, news: News) {
        for (site, mut notice, is_amendment) in news.0 {
            let old = self.0.remove(&site).filter(|_| is_amendment).unwrap_or_default();
            for (region, standing) in &mut notice.regions {
                if let Some(old) = old.regions.get(region) {
                    standing.seen.join(&old.seen);
                    standing.settled.join(&old.settled);
                }
            }
            self.0.insert(site, notice);
        }
    }

    /// Whether no site but `feeder` sends the region to `site`.
    pub fn is_sole_feeder(&self, feeder: &SiteName, site: &SiteName, region: &RegionName) -> bool {
        let others = self.0.iter().filter(|(other, _)| *other != feeder && !self.is_retired(other));
        others
            .filter_map(|(_, notice)| notice.regions.get(region))
            .flat_map(RegionNotice::receivers)
            .all(|to| to != site)
    }

    /// A site that takes changes to the region from `site`, and whose own reach `site` only through a filter.
    pub fn lender<'a>(&'a self, site: &'a SiteName, region: &RegionName) -> Option<&'a SiteName> {
        let reach = |from: &'a SiteName, takes_filters: bool| {
            let (mut reached, mut next) = (BTreeSet::new(), vec![from]);
            while let Some(at) = next.pop() {
                let notice = self.0.get(at).and_then(|notice| notice.regions.get(region));
                let links = notice
                    .into_iter()
                    .flat_map(|notice| notice.receivers().filter(|to| takes_filters || notice.targets.contains(*to)));
                next.extend(links.filter(|to| reached.insert(*to)));
            }
            reached
        };
        let lends = |other: &&'a SiteName| {
            *other != site && reach(other, true).contains(site) && !reach(other, false).contains(site)
        };
        reach(site, true).into_iter().filter(|other| !self.is_retired(other)).find(lends)
    }

    /// Whether any site has retired this one.
    pub fn is_retired(&self, site: &SiteName) -> bool {
        self.0.values().any(|notice| notice.retired.contains(site))
    }
}

impl Notice {
    /// None if some mark has fallen, as when the site was put back from a copy.
    fn amending(&self, old: &Self) -> Option<Self> {
        let mut amendment = self.clone();
        for (region, new) in &mut amendment.regions {
            if let Some(old) = old.regions.get(region) {
                if !new.seen.includes(&old.seen) || !new.settled.includes(&old.settled) {
                    return None;
                }
                (new.seen, new.settled) = (new.seen.beyond(&old.seen), new.settled.beyond(&old.settled));
            }
        }
        Some(amendment)
    }
}

#[cfg(test)]
mod tests {
    use tidegate_event::{Dot, Time, codec};

    use super::*;

    fn atlas(version: u64, epochs: u64) -> Atlas {
        let seen =
            (0..epochs).map(|epoch| Dot { time: Time::from_millis(1), site: "a", epoch: Epoch(epoch) }).collect();
        let regions = [("r".parse().unwrap(), RegionNotice { seen, ..RegionNotice::default() })].into();
        Atlas([("a".parse().unwrap(), Notice { version: (version, Epoch(0)), regions, ..Notice::default() })].into())
    }

    #[test]
    fn only_what_has_risen_is_sent_and_marks_that_fell_arrive_fallen() {
        let (mut near, mut far) = (Atlas::default(), Atlas::default());
        for (version, epochs, most_bytes) in [(1, 500, 10_000), (2, 501, 60), (2, 501, 1), (3, 2, 80)] {
            let news = atlas(version, epochs).tell(&mut near);
            assert!(codec::encode(&news).len() <= most_bytes);
            far.hear(news);
            assert_eq!(far, atlas(version, epochs));
        }
    }
}
