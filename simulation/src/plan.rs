//! The sites and links that a seed draws.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use tidegate_cluster::{Definitions, Partition, RegionDefinition, RegionKind, SenderDefinition};
use tidegate_conflict::Rule;
use tidegate_event::{RegionName, SiteName};
use tidegate_query::LensDefinition;
use tidegate_queue::{Lanes, Mode, Order, QueueDefinition};
use tidegate_region::{Charter, Eviction, Ranking};

const SCRIPT: &str = "fn resolve(key, candidates) {
    if candidates.len() > 2 { throw \"too many\" }
    if candidates[0].destroyed || candidates[1].destroyed { candidates[0] } else { #{ value: candidates.map(|c| c.time) } }
}";

pub(crate) const CACHED: u64 = 2;

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) sites: usize,
    pub(crate) links: BTreeSet<(usize, usize)>,
    pub(crate) resolver: Rule,
    pub(crate) keys: Vec<String>,
    /// Whether sites also lose data or are given up on: restores, wipes, destroyed regions, clears and retirement.
    pub(crate) is_wild: bool,
    /// Whether values are large enough to go as deltas.
    pub(crate) is_padded: bool,
    /// One more site, which writes nothing, and which the first feeds through this lens. It may have a link back.
    pub(crate) outpost: Option<LensDefinition>,
    /// Whether that site is a cache instead, linked both ways with the first and the last. The others must not notice.
    pub(crate) has_cache: bool,
    /// Whether some writes have a time to live. Clocks then stay within a second or two, since each site goes by its own.
    pub(crate) is_mortal: bool,
}

pub(crate) fn region() -> RegionName {
    "r".parse().expect("it is a name")
}

pub(crate) fn name(site: usize) -> SiteName {
    char::from(b'a' + site as u8).to_string().parse().expect("it is a name")
}

impl Plan {
    pub(crate) fn draw(dice: &mut Rng) -> Self {
        let sites = dice.usize(2..=5);
        let pairs = (0..sites).flat_map(|from| (0..sites).map(move |to| (from, to))).filter(|(from, to)| from != to);
        let (shape, last) = (dice.u8(..8), sites - 1);
        let is_linked = |&(from, to): &(usize, usize)| match shape {
            0 => from.abs_diff(to) == 1,
            1 => to == (from + 1) % sites,
            2 => from == 0 || to == 0,
            3 => true,
            // A diamond, and the same with a way back.
            4 | 5 => {
                (from == 0 && (to < last || sites == 2))
                    || (to == last && from > 0)
                    || (shape == 5 && (from, to) == (last, 0))
            }
            6 => to == from + 1,
            _ => to == (from + 1) % sites || dice.bool(),
        };
        let mut links: BTreeSet<_> = pairs.filter(is_linked).collect();
        let keys = (0..dice.usize(1..12))
            .map(|key| if key % 4 == 3 { format!("{{t}}{key}") } else { format!("k{key}") })
            .collect();
        let (resolver, is_wild) = (Self::draw_resolver(dice), dice.u8(..3) > 0);
        // A filtered link cannot take back a write that its origin has lost.
        let outpost = (!is_wild && dice.bool()).then(|| Self::draw_lens(dice));
        if outpost.is_some() {
            links.insert((0, sites));
            links.extend(dice.bool().then_some((sites, 0)));
        }
        let mut plan = Self {
            sites,
            links,
            resolver,
            keys,
            is_wild,
            is_padded: dice.bool(),
            outpost,
            has_cache: false,
            is_mortal: dice.u8(..4) == 0,
        };
        plan.has_cache = !is_wild && plan.outpost.is_none() && plan.is_connected() && dice.bool();
        if plan.has_cache {
            plan.links.extend([0, last].into_iter().flat_map(|site| [(site, sites), (sites, site)]));
        }
        plan
    }

    pub(crate) fn draw_lens(dice: &mut Rng) -> LensDefinition {
        let condition = [None, Some("n > 40"), Some("x > 30 OR y > 30")][dice.usize(..3)].map(String::from);
        let select = [None, None, Some("n, x, pad"), Some("y")][dice.usize(..4)].map(String::from);
        LensDefinition { condition, select, ..LensDefinition::default() }
    }

    /// With the outpost or the cache.
    pub(crate) fn all_sites(&self) -> usize {
        self.sites + usize::from(self.outpost.is_some() || self.has_cache)
    }

    pub(crate) fn draw_resolver(dice: &mut Rng) -> Rule {
        match dice.u8(..9) {
            0 | 1 => Rule::LastWriteWins,
            2 | 3 => Rule::MergeFields,
            4 | 5 => Rule::SitePriority(vec![name(1), name(0)]),
            6 | 7 => Rule::Highest("n".into()),
            _ => Rule::Script(SCRIPT.into()),
        }
    }

    /// Sites differ in how they spread their keys.
    pub(crate) fn definitions(&self, site: usize, dice: &mut Rng) -> Definitions {
        let kind = if dice.u8(..5) == 0 { RegionKind::Replicate } else { RegionKind::Partition };
        let partition = Partition { tags: ["t".into()].into(), members: "m".parse().into_iter().collect() };
        let partitions = (dice.u8(..5) == 0).then(|| ("p".into(), partition)).into_iter().collect();
        let senders = self.links.iter().filter(|(from, _)| *from == site).map(|&(_, to)| {
            // Sites that lose nothing must converge without the periodic repair.
            let repair_interval = Duration::from_secs(if self.is_wild || to == self.sites { 40 } else { 3600 });
            let sender = SenderDefinition::new(name(to), vec![to.to_string()]);
            let lens = self.outpost.clone().filter(|_| to == self.sites).unwrap_or_default();
            (
                name(to).to_string(),
                SenderDefinition {
                    queue: QueueDefinition { lens, ..Self::draw_queue(dice) },
                    repair_interval,
                    ..sender
                },
            )
        });
        let bound = Eviction { ranking: Ranking::Lru, max_entries: Some(CACHED), max_bytes: None, destroys: true };
        let charter =
            Charter { eviction: (self.has_cache && site == self.sites).then_some(bound), ..Charter::default() }.into();
        let regions = [(
            region(),
            RegionDefinition { kind, resolver: self.resolver.clone(), charter, ..RegionDefinition::default() },
        )]
        .into();
        Definitions { regions, senders: senders.collect(), partitions, ..Definitions::default() }
    }

    fn draw_queue(dice: &mut Rng) -> QueueDefinition {
        let (mode, order) = match dice.u8(..8) {
            0 => (Mode::Serial, Order::Key),
            1 => (Mode::Serial, Order::Total),
            _ => (Mode::Parallel, Order::Key),
        };
        QueueDefinition {
            mode,
            lanes: Lanes { order, count: if order == Order::Key && dice.u8(..5) == 0 { 2 } else { 1 } },
            batch_size: dice.usize(1..5),
            batch_delay: Duration::from_millis(if dice.u8(..4) == 0 { dice.u64(..500) } else { 0 }),
            conflates: dice.u8(..3) == 0,
            ..QueueDefinition::default()
        }
    }

    /// The sites that get all of a site's changes, and itself.
    pub(crate) fn reach(&self, site: usize) -> BTreeSet<usize> {
        (0..self.sites).fold([site].into(), |reached: BTreeSet<_>, _| {
            let next =
                self.links.iter().filter(|(from, to)| reached.contains(from) && *to < self.sites).map(|(_, to)| *to);
            next.chain(reached.iter().copied()).collect()
        })
    }

    pub(crate) fn is_connected(&self) -> bool {
        (0..self.sites).all(|site| self.reach(site).len() == self.sites)
    }
}
