//! Holding each copy's entries in memory to their regions' limits.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tidegate_event::RegionName;
use tidegate_region::{Eviction, Table};

use super::Node;
use crate::shard::blocking;
use crate::shards::Led;
use crate::{Catalog, Cluster, ShardId};

/// Entries that have changed can leave memory only through a checkpoint, which is not taken more often than this.
const ROUND: Duration = Duration::from_secs(1);

impl Node {
    pub(super) async fn overflow(self: Arc<Self>) {
        let mut catalogs = self.surroundings.catalogs.subscribe();
        loop {
            let catalog = catalogs.borrow_and_update().clone();
            for copy in self.copies() {
                let trim = || {
                    let (state, limits) = (copy.state().clone(), shares(&catalog, copy.id()));
                    blocking(move || state.store.overflow(limits))
                };
                if trim().await && copy.health().is_ok() {
                    copy.checkpoint().await;
                    trim().await;
                }
            }
            let has_limits = catalog.definitions.regions.values().any(|region| region.charter.eviction.is_some());
            tokio::select! {
                _ = catalogs.changed() => {}
                () = tokio::time::sleep(ROUND), if has_limits => {}
            }
        }
    }
}

/// A region's shards share its limits equally.
fn shares(catalog: &Catalog, shard: ShardId) -> HashMap<Table, Eviction> {
    let shares = catalog.definitions.regions.iter().filter_map(|(name, region)| {
        let limits = region.charter.eviction.filter(|eviction| !eviction.destroys)?;
        let shards: Vec<_> = catalog.shards_of(region.kind).collect();
        let [max_entries, max_bytes] =
            [limits.max_entries, limits.max_bytes].map(|most| Some(most? / shards.len() as u64));
        shards.contains(&shard).then(|| (Table::entries(name), Eviction { max_entries, max_bytes, ..limits }))
    });
    shares.collect()
}

impl Cluster {
    /// How many of the region's entries this member's copies hold in memory.
    pub fn resident(&self, region: &RegionName) -> usize {
        self.node.copies().iter().map(|copy| copy.state().store.resident(&Table::entries(region))).sum()
    }
}
