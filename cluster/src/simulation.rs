//! A lone member for the simulation. It runs the shipped state, store and upkeep, with a vector for each shard's log
//! in place of Raft and the disk. It starts no thread and reads no clock but the runtime's.

mod copy;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tidegate_event::{Epoch, RegionName, SiteName, Time};
use tidegate_queue::Commit;
use tidegate_queue::disk::{Folder, SimulatedDisk};
use tidegate_region::{Row, Rows, Table, Verdict};
use tokio::time::Instant;

use self::copy::{Copy, Log};
use crate::catalog::{Edit, Outlook};
use crate::id::MemberId;
use crate::shards::{Host, Led};
use crate::state::{Answer, Question, Routed, Surroundings};
use crate::{Catalog, Definitions, Operation, Profile, Settings, ShardError, ShardId, Shards};

/// All that a site has on disk. A clone is a backup.
#[derive(Clone, Debug)]
pub struct Image {
    site: SiteName,
    catalog: Catalog,
    logs: BTreeMap<ShardId, Log>,
}

impl Image {
    /// Of a site that is yet to start.
    pub fn empty(site: &SiteName, founding: u64, shards: u16, definitions: Definitions) -> Self {
        let (name, (address, api, zone, role)) = ("m".parse().expect("it is a name"), Default::default());
        let profile = Profile { name, address, api, zone, role, groups: Default::default(), definitions };
        let catalog = Catalog::found(founding, shards, (MemberId(0), profile), Vec::new());
        Self { site: site.clone(), logs: catalog.shards().map(|shard| (shard, Log::default())).collect(), catalog }
    }

    /// Every record that each shard has ever had, whether or not a queue can still read it.
    pub fn history(&self) -> impl Iterator<Item = Vec<Commit>> {
        self.logs.values().map(|log| log.commits(1).collect())
    }
}

/// A site's wall clock, which runs with the runtime's.
#[derive(Debug)]
pub struct WallClock {
    start: Instant,
    pub skew_millis: AtomicI64,
}

impl WallClock {
    pub fn new(start: Instant) -> Self {
        Self { start, skew_millis: AtomicI64::new(0) }
    }

    fn now(&self) -> Time {
        let millis = 1_800_000_000_000 + self.start.elapsed().as_millis() as u64;
        Time::from_millis(millis.saturating_add_signed(self.skew_millis.load(Ordering::Relaxed)))
    }
}

#[derive(Debug)]
pub struct SimulatedSite {
    surroundings: Arc<Surroundings>,
    definitions: Definitions,
    copies: BTreeMap<ShardId, Arc<Copy>>,
    clock: Arc<WallClock>,
    dice: Mutex<fastrand::Rng>,
}

impl SimulatedSite {
    pub fn start(image: Image, clock: Arc<WallClock>, seed: u64) -> Result<Arc<Self>, ShardError> {
        let Image { site, catalog, logs } = image;
        let settings = Settings {
            stores: None,
            site,
            shards: None,
            memory: 0,
            max_backlog: 0,
            resolvers: Default::default(),
            code: Default::default(),
            hooks: Default::default(),
        };
        let (folder, definitions) = (Folder::new(Arc::new(SimulatedDisk::default()), "/"), catalog.definitions.clone());
        let surroundings = Arc::new(Surroundings::new(&settings, MemberId(0), folder, catalog));
        let mut dice = fastrand::Rng::with_seed(seed);
        let start = |(id, log)| Ok((id, Copy::start(id, log, &surroundings, clock.clone(), dice.fork())?.into()));
        let copies = logs.into_iter().map(start).collect::<Result<_, ShardError>>()?;
        Ok(Arc::new(Self { surroundings, definitions, copies, clock, dice: dice.into() }))
    }

    pub fn shards(self: &Arc<Self>) -> Shards {
        Shards::new(self.clone())
    }

    /// What a crash at this instant would leave.
    pub fn image(&self) -> Image {
        let logs = self.copies.iter().map(|(id, copy)| (*id, copy.log.lock().clone())).collect();
        Image { site: self.surroundings.site.clone(), catalog: Catalog::clone(&self.surroundings.catalog()), logs }
    }

    /// The region's entries, tombstones too.
    pub fn rows(&self, region: &RegionName) -> Result<Vec<Row>, ShardError> {
        let page = |copy: &Arc<Copy>| copy.state().store.page(&Table::entries(region), Rows::All, None, usize::MAX);
        let pages = self.copies.values().map(page).collect::<Result<Vec<_>, _>>()?;
        Ok(pages.into_iter().flat_map(|page| page.rows).collect())
    }

    /// Ends the term of one shard.
    pub fn elect(&self) -> Result<(), ShardError> {
        self.any_copy().open_epoch()
    }

    /// Has one shard give up its log, as when it passes `max-backlog`.
    pub fn overflow(&self) {
        self.any_copy().log.lock().reclaim();
    }

    /// Changes the site's definitions, dangerous or not.
    pub fn redefine(&self, change: impl FnOnce(&mut Definitions)) -> Result<(), ShardError> {
        let before = self.surroundings.catalog().definitions.clone();
        let mut after = before.clone();
        change(&mut after);
        self.operate(Operation::Redefine([before, after].into()))
    }

    pub fn operate(&self, operation: Operation) -> Result<(), ShardError> {
        self.edit(&Edit::Operate(operation))?;
        for (region, version) in self.surroundings.catalog().destroying.clone() {
            self.copies.values().try_for_each(|copy| copy.destroy(&region, version))?;
            self.edit(&Edit::Destroyed(region, version))?;
        }
        Ok(())
    }

    fn edit(&self, edit: &Edit) -> Result<(), ShardError> {
        let next = self.surroundings.catalog().edited(edit, &Outlook::default())?;
        next.into_iter().for_each(|next| self.surroundings.learn(next));
        Ok(())
    }

    fn any_copy(&self) -> &Copy {
        self.dice.lock().choice(self.copies.values()).expect("a site has shards")
    }

    /// Mostly as long as a sync, and now and then long enough for much else to happen.
    async fn dawdle(&self) {
        let millis = {
            let mut dice = self.dice.lock();
            if dice.u8(..100) == 0 { dice.u64(..1500) } else { dice.u64(..3) }
        };
        if millis > 0 {
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
    }
}

impl Host for SimulatedSite {
    fn surroundings(&self) -> &Surroundings {
        &self.surroundings
    }

    fn own_definitions(&self) -> &Definitions {
        &self.definitions
    }

    fn admitted(&self) -> Result<(), ShardError> {
        Ok(())
    }

    fn wall(&self) -> Time {
        self.clock.now()
    }

    fn led(&self) -> Vec<(Epoch, Arc<dyn Led>)> {
        self.copies.values().map(|copy| (copy.epoch(), copy.clone() as _)).collect()
    }

    fn write(self: Arc<Self>, shard: ShardId, writes: Routed) -> BoxFuture<'static, Result<Verdict, ShardError>> {
        Box::pin(async move {
            self.dawdle().await;
            self.copies[&shard].write(writes)
        })
    }

    fn ask(self: Arc<Self>, shard: ShardId, question: Question) -> BoxFuture<'static, Result<Answer, ShardError>> {
        Box::pin(async move {
            self.dawdle().await;
            let copy = &self.copies[&shard];
            (&**copy as &dyn Led).answer(copy.epoch(), question).await
        })
    }
}
