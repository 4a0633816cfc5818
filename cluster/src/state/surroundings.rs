//! What all of a member's copies share.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use tidegate_conflict::{Resolve, Resolver, Rule};
use tidegate_event::{Clock, IndexName, RegionName, SiteName};
use tidegate_query::{Hooks, Index, IndexDefinition};
use tidegate_queue::QueueName;
use tidegate_queue::disk::Folder;
use tidegate_region::Charter;
use tidegate_task::PanicMonitor;
use tokio::sync::{broadcast, watch};

use super::programs::Programs;
use crate::bulletins::Bulletins;
use crate::catalog::RegionDefinition;
use crate::id::MemberId;
use crate::room::Room;
use crate::{Catalog, Meters, Settings};

/// The resolvers that an embedding program has registered, by name.
#[derive(Clone, Default)]
pub struct CustomResolvers(pub BTreeMap<String, Arc<dyn Resolve>>);

impl CustomResolvers {
    /// Makes a rule ready to run. The error says why it cannot be.
    pub fn prepare(&self, rule: &Rule) -> Result<Resolver, String> {
        Resolver::new(rule, |name| self.0.get(name).cloned())
    }
}

impl fmt::Debug for CustomResolvers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// A region's indexes, as they are defined and by name.
type Compiled = (BTreeMap<IndexName, IndexDefinition>, Vec<(String, Arc<Index>)>);

#[derive(Debug)]
pub(crate) struct Surroundings {
    pub(crate) site: SiteName,
    pub(crate) member: MemberId,
    pub(crate) clock: Clock,
    pub(crate) room: Room,
    /// The latest catalog known. Every version here has been committed, or founded the site.
    pub(crate) catalogs: watch::Sender<Arc<Catalog>>,
    /// Changes with the catalog, and whenever this member begins or ceases to lead a shard.
    pub(crate) duties: watch::Sender<()>,
    /// Listeners that are to deliver what waits.
    pub(crate) hurries: broadcast::Sender<QueueName>,
    pub(crate) hooks: Hooks,
    pub(crate) programs: Programs,
    pub(crate) meters: Meters,
    pub(crate) bulletins: Bulletins,
    /// Watches the tasks and threads that the member cannot do without.
    pub(crate) panics: PanicMonitor,
    custom: CustomResolvers,
    resolvers: Mutex<BTreeMap<RegionName, Arc<Resolver>>>,
    indexes: Mutex<BTreeMap<RegionName, Compiled>>,
}

impl Surroundings {
    pub(crate) fn new(settings: &Settings, member: MemberId, folder: Folder, catalog: Catalog) -> Self {
        let ((clock, duties, resolvers), catalogs) = (Default::default(), watch::Sender::new(catalog.into()));
        let (site, custom) = (settings.site.clone(), settings.resolvers.clone());
        Self {
            site,
            member,
            clock,
            room: Room::new(folder),
            catalogs,
            duties,
            hurries: broadcast::Sender::new(64),
            hooks: settings.hooks.clone(),
            programs: Programs::new(settings.code.clone()),
            meters: Meters::default(),
            bulletins: Bulletins::default(),
            panics: PanicMonitor::current(),
            custom,
            resolvers,
            indexes: Mutex::default(),
        }
    }

    /// The region's resolver, by the latest catalog. An error says why this member cannot run it.
    pub(crate) fn resolver(&self, region: &RegionName) -> Result<Arc<Resolver>, String> {
        let (catalog, mut resolvers) = (self.catalog(), self.resolvers.lock());
        let definition = catalog.definitions.regions.get(region).ok_or_else(|| format!("region {region} is gone"))?;
        if let Some(ready) = resolvers.get(region).filter(|ready| *ready.rule() == definition.resolver) {
            return Ok(ready.clone());
        }
        let ready = Arc::new(self.custom.prepare(&definition.resolver)?);
        resolvers.retain(|region, _| catalog.definitions.regions.contains_key(region));
        resolvers.insert(region.clone(), ready.clone());
        Ok(ready)
    }

    /// A region's indexes by the latest catalog, with their names. They were checked when they were defined.
    pub(crate) fn indexes_of(&self, region: &str) -> Vec<(String, Arc<Index>)> {
        let (catalog, mut compiled) = (self.catalog(), self.indexes.lock());
        let Some((region, RegionDefinition { indexes, .. })) = catalog.definitions.regions.get_key_value(region) else {
            return Vec::new();
        };
        if compiled.get(region).is_none_or(|(defined, _)| defined != indexes) {
            let ready = indexes
                .iter()
                .filter_map(|(name, index)| Some((name.to_string(), Index::new(region.as_str(), index).ok()?.into())));
            compiled.retain(|region, _| catalog.definitions.regions.contains_key(region));
            compiled.insert(region.clone(), (indexes.clone(), ready.collect()));
        }
        compiled[region].1.clone()
    }

    pub(crate) fn indexes(&self) -> Vec<(RegionName, Arc<Index>)> {
        let of = |region: &RegionName| {
            self.indexes_of(region.as_str()).into_iter().map(|(_, index)| (region.clone(), index)).collect::<Vec<_>>()
        };
        self.catalog().definitions.regions.keys().flat_map(of).collect()
    }

    pub(crate) fn charter(&self, region: &RegionName) -> Arc<Charter> {
        self.catalog().definitions.regions.get(region).map(|region| region.charter.clone()).unwrap_or_default()
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalogs.borrow().clone()
    }

    /// Takes a catalog if it is a later one of this site, or the first that the member hears of.
    pub(crate) fn learn(&self, catalog: Catalog) {
        let is_news = self.catalogs.send_if_modified(|known| {
            let is_news =
                catalog.version > known.version && (!known.is_founded() || known.founding == catalog.founding);
            if is_news {
                *known = catalog.into();
            }
            is_news
        });
        if is_news {
            self.meters.follow(&self.catalog());
            self.programs.follow(&self.catalog().definitions);
            self.duties.send_replace(());
        }
    }
}
