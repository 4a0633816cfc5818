//! What happens in one seed: writes and faults, and then a calm in which the sites must come to agree.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use tidegate_cluster::{Definitions, Operation, Writes};
use tidegate_conflict::Rule;
use tidegate_event::{Context, Source};
use tidegate_region::{Action, Ttl, Write};
use tokio::time::{Instant, sleep};

use crate::Outcome;
use crate::judge::Judge;
use crate::plan::{Plan, name, region};
use crate::world::World;

const STEPS: usize = 150;
const HOUR_MILLIS: i64 = 3_600_000;

/// The sites are looked at this often during the calm, and have this many looks' time to agree.
const LOOK: Duration = Duration::from_secs(10);
const LOOKS: usize = 40;

struct Story {
    world: World,
    judge: Judge,
    start: Instant,
    transcript: Vec<String>,
}

pub(crate) async fn tell(seed: u64) -> Outcome {
    let world = World::new(seed);
    let mut story =
        Story { transcript: vec![format!("{:?}", world.plan)], world, judge: Judge::default(), start: Instant::now() };
    let failure = story.unfold().await.err().map(|failure| format!("{failure:#}"));
    story.say(format!("the end, after {} bytes", story.world.network.carried()));
    if failure.is_some() {
        story.transcript.extend(story.judge.describe(&story.world));
    }
    story.world.network.close();
    Outcome { transcript: story.transcript, failure }
}

impl Story {
    async fn unfold(&mut self) -> Result<()> {
        (0..self.world.plan.all_sites()).try_for_each(|site| self.world.start(site))?;
        for _ in 0..STEPS {
            // The long pauses let tombstones go while there is more to come.
            let longest = [1, 30, 30, 30, 300, 300, 300, 1500][self.world.dice.usize(..8)];
            let millis = if self.world.dice.u8(..40) == 0 { 15_000 } else { self.world.dice.u64(..longest) };
            sleep(Duration::from_millis(millis)).await;
            let site = self.world.dice.usize(..self.world.plan.sites);
            match self.world.dice.u8(..100) {
                0..55 => self.write(site).await?,
                55..72 => self.trouble_link(),
                72..90 => self.trouble_site(site).await?,
                _ if self.world.plan.is_wild => self.lose_something(site).await?,
                _ if self.world.plan.all_sites() > self.world.plan.sites => self.trouble_outpost().await?,
                _ => {}
            }
        }
        self.calm()?;
        let mut agreed = 0;
        for look in 1.. {
            sleep(LOOK).await;
            self.judge.check_histories(&self.world)?;
            match self.judge.check_ending(&self.world).await {
                // What agrees once may still have something harmful on its way.
                Ok(()) if agreed == 2 => break,
                Ok(()) => agreed += 1,
                Err(failure) if look >= LOOKS => return Err(failure),
                Err(_) => agreed = 0,
            }
        }
        Ok(())
    }

    async fn write(&mut self, site: usize) -> Result<()> {
        let World { plan, sites, dice, .. } = &mut self.world;
        let (key, field) = (plan.keys[dice.usize(..plan.keys.len())].clone(), ["x", "y", "n"][dice.usize(..3)]);
        let value = format!(r#"{{"{field}":{}}}"#, dice.u8(..100));
        let padded = format!(r#"{{"pad":"{}",{}"#, "p".repeat(if plan.is_padded { 400 } else { 0 }), &value[1..]);
        let (action, text) = match dice.u8(..10) {
            0..4 => (Action::Put(padded.as_bytes()), format!("puts {key} = {value}")),
            4..6 => (Action::Patch(value.as_bytes()), format!("patches {key} with {value}")),
            _ => (Action::Destroy, format!("destroys {key}")),
        };
        let ttl = (plan.is_mortal && action != Action::Destroy && dice.bool())
            .then(|| Duration::from_millis(dice.u64(1..5000)));
        let text = ttl.map(|ttl| format!("{text} for {ttl:?}")).unwrap_or(text);
        let (Some(running), mut writes) = (&sites[site].running, Writes::default()) else { return Ok(()) };
        if writes.enter(&running.shards.catalog(), Context::of(Source::at(&name(site), &region()))).is_ok() {
            writes.push(&Write { ttl: ttl.map(Ttl::For), ..Write::new(&key, action) });
            running.shards.write(writes).await?;
            self.judge.read(site, &sites[site].image())?;
            self.say(format!("{} {text}", name(site)));
        }
        Ok(())
    }

    fn trouble_link(&mut self) {
        let World { plan, network, dice, .. } = &mut self.world;
        let Some(&link) = dice.choice(&plan.links) else { return };
        let (what, ()) = match dice.u8(..10) {
            0..2 => ("is cut", network.cut(link)),
            2 => ("falls silent", network.silence(link, Duration::from_millis(dice.u64(..25_000)))),
            3 => ("repeats a connection", network.duplicate(link, dice)),
            _ => ("heals", network.heal(link)),
        };
        self.say(format!("the link from {} to {} {what}", name(link.0), name(link.1)));
    }

    async fn trouble_site(&mut self, site: usize) -> Result<()> {
        let running = self.world.sites[site].running.as_ref().map(|running| running.site.clone());
        let (what, ()) = match (running, self.world.dice.u8(..10)) {
            (None, _) => ("starts", self.world.start(site)?),
            (_, 0) => ("crashes", self.world.crash(site).await),
            (_, 1) => {
                self.world.crash(site).await;
                ("restarts", self.world.start(site)?)
            }
            (Some(running), 2 | 3) => ("elects a leader", running.elect()?),
            (Some(running), 4 | 5) => ("overflows", running.overflow()),
            (_, 6) => {
                let skew = [-HOUR_MILLIS, -900, 0, 900, HOUR_MILLIS][self.world.dice.usize(..5)];
                let skew = if self.world.plan.is_mortal { skew.clamp(-900, 900) } else { skew };
                ("has its clock set", self.world.sites[site].clock.skew_millis.store(skew, Ordering::Relaxed))
            }
            (Some(running), _) => ("is backed up", self.world.sites[site].backups.push(running.image())),
        };
        self.say(format!("{} {what}", name(site)));
        Ok(())
    }

    async fn trouble_outpost(&mut self) -> Result<()> {
        let outpost = self.world.plan.sites;
        match (self.world.dice.u8(..8), &self.world.sites[0].running) {
            (0 | 1, Some(origin)) if !self.world.plan.has_cache => {
                let (lens, sender) = (Plan::draw_lens(&mut self.world.dice), name(outpost).to_string());
                let mut definition = origin.shards.sender(&sender)?;
                definition.queue.lens = lens.clone();
                origin.site.redefine(|site| drop(site.senders.insert(sender, definition)))?;
                self.say(format!("the outpost's lens becomes {lens:?}"));
                self.world.plan.outpost = Some(lens);
            }
            (2, _) => {
                self.world.crash(outpost).await;
                let backup = self.world.dice.choice(&self.world.sites[outpost].backups).cloned();
                self.world.sites[outpost].disk = backup.unwrap_or_else(|| self.world.empty_disk(outpost));
                self.world.start(outpost)?;
                self.say("the outpost is restored or wiped".into());
            }
            _ => self.trouble_site(outpost).await?,
        }
        Ok(())
    }

    async fn lose_something(&mut self, site: usize) -> Result<()> {
        let Some(running) = &self.world.sites[site].running else { return Ok(()) };
        let (simulated, shards) = (running.site.clone(), running.shards.clone());
        let has_region = shards.catalog().kind_of("r").is_ok();
        let what = match self.world.dice.u8(..16) {
            _ if !has_region => {
                simulated.redefine(with_region(&self.world.plan.resolver))?;
                "creates the region".into()
            }
            roll @ 0..8 => {
                self.world.crash(site).await;
                self.judge.read(site, &self.world.sites[site].disk)?;
                let backup = self.world.dice.choice(&self.world.sites[site].backups).filter(|_| roll > 0).cloned();
                let what = if backup.is_some() { "is restored" } else { "is wiped" };
                self.world.sites[site].disk = backup.unwrap_or_else(|| self.world.empty_disk(site));
                self.world.start(site)?;
                what.into()
            }
            8 => simulated.operate(Operation::DestroyRegion(region())).map(|()| "destroys the region".into())?,
            9 => {
                self.judge.note_clear();
                shards.clear(&region()).await.map(|()| "clears the region".into())?
            }
            10 => {
                let sites = self.world.plan.sites;
                let other = name((site + self.world.dice.usize(1..sites)) % sites);
                simulated.operate(Operation::SetRetired(other.clone(), true)).map(|()| format!("retires {other}"))?
            }
            11 => {
                let resolver = Plan::draw_resolver(&mut self.world.dice);
                simulated.redefine(with_region(&resolver))?;
                self.world.plan.resolver = resolver.clone();
                format!("takes the resolver {resolver}")
            }
            _ => return Ok(()),
        };
        self.say(format!("{} {what}", name(site)));
        Ok(())
    }

    fn calm(&mut self) -> Result<()> {
        self.say("all is mended".into());
        self.world.plan.links.iter().for_each(|link| self.world.network.heal(*link));
        for site in 0..self.world.plan.all_sites() {
            self.world.start(site)?;
            if let Some(running) = &self.world.sites[site].running {
                running.site.redefine(with_region(&self.world.plan.resolver))?;
            }
        }
        Ok(())
    }

    fn say(&mut self, line: String) {
        self.transcript.push(format!("{:8.3} {line}", self.start.elapsed().as_secs_f64()));
    }
}

/// Gives a site the region, with this resolver.
fn with_region(resolver: &Rule) -> impl FnOnce(&mut Definitions) {
    |site| site.regions.entry(region()).or_default().resolver = resolver.clone()
}
