//! The checks. They read the sites' logs, and work out for themselves which write had seen which: no version vector
//! and no mark is believed.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use tidegate_cluster::simulation::Image;
use tidegate_conflict::{Resolution, Resolver};
use tidegate_event::{CLEAR_KEY, Change, Dot, Entry, Epoch, Sibling, Time, codec};
use tidegate_query::{Lens, LensDefinition};

use crate::plan::{CACHED, name, region};
use crate::world::World;

/// A write, by the order in which they were made.
type Id = usize;

struct Write {
    key: String,
    /// An encoded [`Sibling`].
    sibling: Vec<u8>,
    /// The writes that its site had held before it, and those that they had seen.
    saw: BTreeSet<Id>,
}

/// One key in one site's log.
#[derive(Default)]
struct Life {
    held: BTreeSet<Id>,
    given_up: BTreeSet<Id>,
    value: Option<Vec<u8>>,
    /// Each change, for people.
    steps: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Judge {
    writes: Vec<Write>,
    ids: BTreeMap<(Epoch, Time), Id>,
    /// Writes that some site has held while it showed the key as destroyed.
    beaten: BTreeSet<Id>,
    /// How many writes were made before the last clear.
    before_clear: usize,
    /// The first of what must not happen while no site loses anything.
    irregularity: Option<String>,
}

impl Judge {
    pub(crate) fn note_clear(&mut self) {
        self.before_clear = self.writes.len();
    }

    /// Goes through a site's logs. It must be called after each write, before another site is read.
    pub(crate) fn read(&mut self, site: usize, image: &Image) -> Result<()> {
        self.lives(site, image).map(drop)
    }

    /// What must hold at every moment.
    pub(crate) fn check_histories(&mut self, world: &World) -> Result<()> {
        world.writers().iter().enumerate().try_for_each(|(number, site)| self.read(number, &site.image()))?;
        match &self.irregularity {
            Some(irregularity) if !world.plan.is_wild && world.plan.is_connected() => bail!("{irregularity}"),
            _ => Ok(()),
        }
    }

    /// What must hold once the sites have had time.
    pub(crate) async fn check_ending(&mut self, world: &World) -> Result<()> {
        let lives = (world.writers().iter().enumerate()).map(|(number, site)| self.lives(number, &site.image()));
        let (lives, none) = (lives.collect::<Result<Vec<_>>>()?, Life::default());
        for (from, to) in (0..lives.len()).flat_map(|from| world.plan.reach(from).into_iter().map(move |to| (from, to)))
        {
            for key in &world.plan.keys {
                let [source, target] = [from, to].map(|site| lives[site].get(key).unwrap_or(&none));
                let is_mutual = world.plan.reach(to).contains(&from);
                self.compare(source, target, is_mutual)
                    .with_context(|| format!("{key} from {} to {}", name(from), name(to)))?;
            }
        }
        for (site, lives) in world.writers().iter().zip(&lives) {
            let running = site.running.as_ref().context("a site is down")?;
            let (rows, counts) = (running.site.rows(&region())?, running.shards.survey().await?.counts(&region()));
            let stored: BTreeMap<_, _> = rows
                .iter()
                .filter_map(|row| Some((row.name(), Entry::decode(row.contents()).ok()?.value()?)))
                .collect();
            let logged = lives.iter().filter_map(|(key, life)| Some((key.as_str(), life.value.as_deref()?))).collect();
            ensure!(stored == logged, "a store differs from its log");
            ensure!(
                (counts.entries, counts.tombstones) == (stored.len() as u64, (rows.len() - stored.len()) as u64),
                "the counts are off"
            );
            ensure!(counts.tombstones == 0 || world.plan.is_wild, "{} tombstones are left", counts.tombstones);
        }
        if let Some(lens) = &world.plan.outpost {
            Self::check_outpost(world, lens, &lives[0])?;
        }
        if world.plan.has_cache {
            Self::check_cache(world, &lives[0])?;
        }
        if !world.plan.is_wild && world.plan.is_connected() {
            let resolver = Resolver::new(&world.plan.resolver, |_| None).map_err(anyhow::Error::msg)?;
            for key in &world.plan.keys {
                let shown = lives[0].get(key).and_then(|life| life.value.clone());
                ensure!(
                    shown == self.expected(key, &resolver)?,
                    "{key} is not what the resolver makes of its last writes"
                );
            }
        }
        Ok(())
    }

    /// Each site's history of each key.
    pub(crate) fn describe(&mut self, world: &World) -> Vec<String> {
        let describe = |(number, site): (usize, &crate::world::Site)| {
            let lives = self.lives(number, &site.image()).unwrap_or_default();
            lives.into_iter().map(move |(key, life)| format!("{key} at {}: {}", name(number), life.steps.join(" ")))
        };
        world.writers().iter().enumerate().flat_map(describe).collect()
    }

    /// It shows just what its lens makes of the first site's values.
    fn check_outpost(world: &World, lens: &LensDefinition, origin: &BTreeMap<String, Life>) -> Result<()> {
        let lens = Lens::new(lens, &Default::default()).map_err(anyhow::Error::msg)?;
        let rows =
            world.sites[world.plan.sites].running.as_ref().context("the outpost is down")?.site.rows(&region())?;
        for key in &world.plan.keys {
            let value = origin.get(key).and_then(|life| life.value.as_deref());
            let expected = value
                .filter(|value| lens.passes("r", key, value) == Ok(true))
                .and_then(|value| lens.show("r", key, value).ok());
            let entry =
                rows.iter().find(|row| row.name() == key).map(|row| Entry::decode(row.contents())).transpose()?;
            ensure!(
                entry.as_ref().and_then(Entry::value) == expected.as_deref(),
                "the outpost has {key} as {:?}",
                entry.map(|entry| entry.outline())
            );
        }
        Ok(())
    }

    /// It is within its bound, holds nothing that is out of date, and keeps no trace of the rest.
    fn check_cache(world: &World, origin: &BTreeMap<String, Life>) -> Result<()> {
        let rows = world.sites[world.plan.sites].running.as_ref().context("the cache is down")?.site.rows(&region())?;
        ensure!(rows.len() as u64 <= CACHED, "the cache has {} rows", rows.len());
        for row in &rows {
            let value = origin.get(row.name()).and_then(|life| life.value.as_deref());
            ensure!(
                value.is_some() && Entry::value_of(row.contents())? == value,
                "the cache has {} as {:?}",
                row.name(),
                Entry::decode(row.contents())?.outline()
            );
        }
        Ok(())
    }

    /// Of one key, at a site and at one that it reaches.
    fn compare(&self, source: &Life, target: &Life, is_mutual: bool) -> Result<()> {
        ensure!(!is_mutual || source.value == target.value, "the sites differ");
        // Down a one-way link, a tombstone and what it beat can stay beside a write that this site never hears of.
        let is_back = |id: &&Id| target.value.is_some() && (is_mutual || !self.beaten.contains(id));
        if let Some(back) = source.given_up.intersection(&target.held).find(is_back) {
            bail!("write {back} was replaced or destroyed, and is still there");
        }
        let is_excused = |id: &&Id| {
            **id < self.before_clear
                || self.beaten.contains(id)
                || self.writes.iter().any(|write| write.saw.contains(id))
        };
        match source.held.union(&source.given_up).find(|id| !target.held.contains(id) && !is_excused(id)) {
            Some(lost) => bail!("write {lost} is lost, though nothing beat it"),
            None => Ok(()),
        }
    }

    /// What the resolver makes of the writes that no other has seen.
    fn expected(&self, key: &str, resolver: &Resolver) -> Result<Option<Vec<u8>>> {
        let is_last = |id: Id| self.writes.iter().all(|write| !write.saw.contains(&id));
        let last = self.writes.iter().enumerate().filter(|(id, write)| write.key == key && is_last(*id));
        let mut siblings =
            last.map(|(_, write)| codec::decode(&write.sibling)).collect::<Result<Vec<Sibling<'_>>, _>>()?;
        siblings.sort_by_key(|write| write.dot);
        siblings.iter_mut().for_each(|write| *write = write.aged(Time::MAX));
        let resolution =
            if siblings.len() > 1 { resolver.resolve(key, &siblings).resolution } else { Resolution::Candidate(0) };
        Ok(match resolution {
            Resolution::Candidate(at) => siblings.get(at).and_then(|write| write.body.value()).map(<[u8]>::to_vec),
            Resolution::Value(value) => Some(value.into()),
            _ => None,
        })
    }

    fn lives(&mut self, site: usize, image: &Image) -> Result<BTreeMap<String, Life>> {
        let mut all = BTreeMap::new();
        for log in image.history() {
            let mut lives = BTreeMap::<String, Life>::new();
            for commit in log {
                if commit.info.destroyed.is_some() {
                    lives.clear();
                }
                for change in commit.runs.iter().flat_map(|run| run.items::<Change<'_>>()) {
                    let change = change?;
                    if change.version.key != CLEAR_KEY {
                        let life = lives.entry(change.version.key.into()).or_default();
                        life.steps.push(format!("@{:.3}", (commit.info.time.millis() % 3_600_000) as f64 / 1000.0));
                        self.follow(life, &change)
                            .with_context(|| format!("{} at {}", change.version.key, name(site)))?;
                    }
                }
            }
            all.extend(lives);
        }
        Ok(all)
    }

    fn follow(&mut self, life: &mut Life, change: &Change<'_>) -> Result<()> {
        let Change { version, op, .. } = *change;
        let entry = if version.entry.is_empty() { Entry::without([]) } else { Entry::decode(version.entry)? };
        ensure!(entry.is_whole(), "part of a write has come back from the outpost");
        let held: BTreeSet<_> = entry.siblings.iter().map(|write| self.identify(version.key, write, life)).collect();
        life.steps.push(format!(
            "{held:?}{}",
            if version.entry.is_empty() { "dropped" } else { entry.value().map_or("hidden", |_| "") }
        ));
        if let Some(back) = life.given_up.intersection(&held).next() {
            bail!("write {back} has come back to a site that had given it up");
        }
        let before = life.value.as_deref();
        if if op.is_some() { change.old().as_deref() != before } else { entry.value() != before } {
            self.irregularity.get_or_insert_with(|| format!("the events of {} have a gap", version.key));
        } else if held.iter().any(|id| !self.writes[*id].saw.is_disjoint(&held)) {
            self.irregularity
                .get_or_insert_with(|| format!("at {}, a write is in conflict with one that it saw", version.key));
        }
        if entry.value().is_none() {
            self.beaten.extend(&held);
        }
        life.given_up.extend(life.held.difference(&held));
        (life.held, life.value) = (held, entry.value().map(<[u8]>::to_vec));
        Ok(())
    }

    fn identify(&mut self, key: &str, write: &Sibling<'_>, life: &Life) -> Id {
        let Dot { epoch, time, .. } = write.dot;
        *self.ids.entry((epoch, time)).or_insert_with(|| {
            let had = life.held.union(&life.given_up);
            let saw = had.flat_map(|id| self.writes[*id].saw.iter().chain([id])).copied().collect();
            self.writes.push(Write { key: key.into(), sibling: codec::encode(write), saw });
            self.writes.len() - 1
        })
    }
}
