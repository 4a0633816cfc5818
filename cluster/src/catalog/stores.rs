//! What the catalog derives from regions' stores: the listener that writes to each, and the loads that are ordered.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::RegionName;
use tidegate_queue::{QueueDefinition, Regions};
use tidegate_region::{Address, Charter, InitialLoad, StoreDefinition};

use super::{Catalog, Definitions, ListenerDefinition, SinkDefinition, Start, queues};
use crate::ShardError;

/// A load of all of a store's keys. The catalog's leader carries it out, and a successor begins it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadOrder {
    pub id: u64,
    pub replaces: bool,
    pub is_initial: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadProgress {
    /// How many keys have been dealt with.
    pub keys: u64,
    /// How many rows have been read for them.
    pub loaded: u64,
    /// How many rows could not be made into entries, and why for the last.
    pub failed: u64,
    pub failure: Option<String>,
}

impl LoadProgress {
    pub fn add(&mut self, other: Self) {
        (self.keys, self.loaded, self.failed) =
            (self.keys + other.keys, self.loaded + other.loaded, self.failed + other.failed);
        self.failure = other.failure.or(self.failure.take());
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loading {
    pub order: Option<LoadOrder>,
    /// The last that was completed.
    pub last: Option<(LoadOrder, LoadProgress)>,
    has_had_initial: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LoadStep {
    Order(LoadOrder),
    Finish(LoadOrder, LoadProgress),
    Cancel,
}

/// No other listener's name has a colon.
pub fn store_listener(region: &RegionName) -> String {
    format!("store:{region}")
}

impl Definitions {
    /// That of the longest pattern which the name fits.
    pub fn store_for(&self, region: &RegionName) -> Option<Arc<StoreDefinition>> {
        let fits = |pattern: &str| {
            let (start, end) = pattern.split_once('*').unwrap_or_default();
            region.as_str().strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
        };
        let patterns = self.store_patterns.iter().filter(|(pattern, _)| fits(pattern));
        patterns.max_by_key(|(pattern, _)| pattern.len()).map(|(_, store)| store.clone())
    }

    /// What a region has when it is created.
    pub fn first_charter(&self, region: &RegionName) -> Arc<Charter> {
        Charter { store: self.store_for(region), ..Charter::default() }.into()
    }

    pub fn stores(&self) -> impl Iterator<Item = (&RegionName, &Arc<StoreDefinition>)> {
        self.regions.iter().filter_map(|(name, region)| Some((name, region.charter.store.as_ref()?)))
    }

    /// Whether a site of several members can have the stores.
    pub fn check_shared_stores(&self) -> Result<(), String> {
        let regions = self.stores().map(|(name, store)| (name.as_str(), store));
        let mut stores = regions.chain(self.store_patterns.iter().map(|(pattern, store)| (&pattern[..], store)));
        stores.find(|(_, store)| matches!(store.database.address, Address::Sqlite(_))).map_or(Ok(()), |(name, _)| {
            Err(format!(
                "region {name} has a SQLite file as its store, which a site of several members cannot have: each member would have a file of its own, with only some of the rows; use PostgreSQL"
            ))
        })
    }
}

impl Catalog {
    pub fn store(&self, region: &RegionName) -> Result<&Arc<StoreDefinition>, ShardError> {
        self.kind_of(region.as_str())?;
        let store = self.definitions.regions[region].charter.store.as_ref();
        store.ok_or_else(|| ShardError::Conflict(format!("region {region} has no store")))
    }

    pub fn loading(&self, region: &RegionName) -> Loading {
        self.loadings.get(region).cloned().unwrap_or_default()
    }

    /// A region whose eager load is not over.
    pub fn awaited_load(&self) -> Option<&RegionName> {
        let is_due = |region: &RegionName| {
            self.loadings.get(region).and_then(|loading| loading.order).is_some_and(|order| order.is_initial)
        };
        let mut eager = self.definitions.stores().filter(|(_, store)| store.initial_load == Some(InitialLoad::Eager));
        eager.find(|(region, _)| is_due(region)).map(|(region, _)| region)
    }

    pub(super) fn take_load_step(&mut self, region: &RegionName, step: &LoadStep) -> Result<(), ShardError> {
        self.store(region)?;
        let loading = self.loadings.entry(region.clone()).or_default();
        match step {
            LoadStep::Order(order) if loading.last.as_ref().is_some_and(|(last, _)| last == order) => {}
            LoadStep::Order(order) if loading.order.is_some_and(|other| other != *order) => {
                return Err(ShardError::Conflict(format!("region {region} is being loaded already")));
            }
            LoadStep::Order(order) => loading.order = Some(*order),
            LoadStep::Finish(order, progress) if loading.order == Some(*order) => {
                (loading.order, loading.last) = (None, Some((*order, progress.clone())));
            }
            LoadStep::Finish(..) => {}
            LoadStep::Cancel => loading.order = None,
        }
        Ok(())
    }

    pub(super) fn follow_stores(&mut self) {
        let (mut listeners, mut loadings) = (BTreeMap::new(), BTreeMap::new());
        for (region, store) in self.definitions.stores() {
            let mut loading = self.loadings.remove(region).unwrap_or_default();
            if store.initial_load.is_some() && !std::mem::replace(&mut loading.has_had_initial, true) {
                loading.order = Some(LoadOrder { id: self.version, replaces: false, is_initial: true });
            }
            loadings.insert(region.clone(), loading);
            let (Some(writing), name) = (store.writing, store_listener(region)) else { continue };
            let queue = QueueDefinition {
                regions: Regions::Only([region.clone()].into()),
                batch_size: writing.batch_size,
                batch_delay: writing.delay.unwrap_or_default(),
                conflates: writing.coalesces,
                is_for_store: true,
                ..QueueDefinition::default()
            };
            let sink = SinkDefinition::Store(region.clone(), store.clone());
            listeners.insert(name, ListenerDefinition { sink, queue, start: Start::Snapshot, takes_expiry: false });
        }
        queues::keep_pauses(&mut listeners, &self.store_listeners);
        (self.store_listeners, self.loadings) = (listeners, loadings);
    }
}
