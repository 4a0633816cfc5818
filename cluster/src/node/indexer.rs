//! Keeping each copy's indexes in line with the catalog. A checkpoint builds a part of them.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use crate::shard::blocking;
use crate::shards::Led;
use crate::{RegionKind, ShardId};

/// How soon a copy that has just been made or replaced begins to build.
const ROUND: Duration = Duration::from_secs(1);
const BUILD_ROOM: usize = 64 << 20;

impl Node {
    pub(super) async fn keep_indexes(self: Arc<Self>) {
        let mut catalogs = self.surroundings.catalogs.subscribe();
        loop {
            catalogs.mark_unchanged();
            let (indexes, mut is_building) = (self.surroundings.indexes(), false);
            let has_indexes = !indexes.is_empty();
            for copy in self.copies() {
                let kind = if copy.id() == ShardId::CATALOG { RegionKind::Replicate } else { RegionKind::Partition };
                let (catalog, state) = (self.catalog(), copy.state().clone());
                let held: Vec<_> = indexes
                    .iter()
                    .filter(|(region, _)| catalog.kind_of(region.as_str()) == Ok(kind))
                    .cloned()
                    .collect();
                // Building must not take the room that the checkpoints of writes need.
                if blocking(move || state.store.set_indexes(held)).await
                    && copy.health().is_ok()
                    && self.surroundings.room.admit(BUILD_ROOM).is_ok()
                {
                    copy.checkpoint().await;
                    is_building = true;
                }
            }
            tokio::select! {
                () = std::future::ready(()), if is_building => {}
                _ = catalogs.changed() => {}
                () = tokio::time::sleep(ROUND), if has_indexes => {}
            }
        }
    }
}
