//! The sites of one seed, and starting and ending them.

use std::sync::Arc;

use anyhow::Result;
use fastrand::Rng;
use tidegate_cluster::Shards;
use tidegate_cluster::simulation::{Image, SimulatedSite, WallClock};
use tidegate_receiver::Receiver;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::network::Network;
use crate::plan::{Plan, name};

pub(crate) struct Running {
    pub(crate) site: Arc<SimulatedSite>,
    pub(crate) shards: Shards,
    tasks: JoinSet<()>,
}

pub(crate) struct Site {
    /// What it starts from when it is down.
    pub(crate) disk: Image,
    pub(crate) backups: Vec<Image>,
    pub(crate) clock: Arc<WallClock>,
    pub(crate) running: Option<Running>,
}

impl Site {
    pub(crate) fn image(&self) -> Image {
        self.running.as_ref().map_or_else(|| self.disk.clone(), |running| running.site.image())
    }
}

pub(crate) struct World {
    pub(crate) plan: Plan,
    pub(crate) sites: Vec<Site>,
    pub(crate) network: Network,
    pub(crate) dice: Rng,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        let mut dice = Rng::with_seed(seed);
        let mut world =
            Self { plan: Plan::draw(&mut dice), sites: Vec::new(), network: Network::new(dice.fork()), dice };
        for site in 0..world.plan.all_sites() {
            let (disk, clock) = (world.empty_disk(site), WallClock::new(Instant::now()).into());
            world.sites.push(Site { disk, backups: Vec::new(), clock, running: None });
        }
        world
    }

    /// All but the outpost.
    pub(crate) fn writers(&self) -> &[Site] {
        &self.sites[..self.plan.sites]
    }

    pub(crate) fn empty_disk(&mut self, site: usize) -> Image {
        let definitions = self.plan.definitions(site, &mut self.dice);
        Image::empty(&name(site), self.dice.u64(1..), self.dice.u16(1..=3), definitions)
    }

    pub(crate) fn start(&mut self, number: usize) -> Result<()> {
        let Site { disk, clock, running: idle @ None, .. } = &mut self.sites[number] else { return Ok(()) };
        let site = SimulatedSite::start(disk.clone(), clock.clone(), self.dice.u64(..))?;
        let (shards, mut tasks) = (site.shards(), JoinSet::new());
        tasks.spawn(tidegate_sender::run(shards.clone(), self.network.dialler(number)));
        tasks.spawn(shards.clone().curate());
        if self.plan.is_mortal {
            tasks.spawn(shards.clone().expire());
        }
        if self.plan.has_cache && number == self.plan.sites {
            tasks.spawn(shards.clone().evict());
        }
        self.network.attach(number, Some(Receiver::new(shards.clone())));
        *idle = Some(Running { site, shards, tasks });
        Ok(())
    }

    pub(crate) async fn crash(&mut self, number: usize) {
        self.network.attach(number, None);
        let site = &mut self.sites[number];
        if let Some(mut running) = site.running.take() {
            running.tasks.shutdown().await;
            // The tasks that those have spawned end in their turn, and until then could still write.
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            site.disk = running.site.image();
        }
    }
}
