//! The duties of whichever member leads the catalog: replacing lost copies, and finishing the destruction of regions.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;

use super::Node;
use crate::catalog::Edit;
use crate::network::Ask;
use crate::{ShardError, ShardId};

const ROUND: Duration = Duration::from_millis(500);

impl Node {
    pub(super) async fn steward(self: Arc<Self>) {
        let mut duties = self.surroundings.duties.subscribe();
        loop {
            let leads = self.copy(ShardId::CATALOG).is_some_and(|shard| shard.epoch().is_some());
            let outcome = if leads { self.tend_catalog().await } else { Ok(()) };
            if let Err(cause) = &outcome {
                tracing::debug!("the catalog's upkeep has to wait: {cause}");
            }
            tokio::select! {
                _ = duties.changed() => {}
                () = tokio::time::sleep(ROUND), if outcome.is_err() || !self.is_alone() => {}
            }
        }
    }

    async fn tend_catalog(self: &Arc<Self>) -> Result<(), ShardError> {
        let catalog = self.catalog();
        if catalog.edited(&Edit::Maintain, &self.outlook())?.is_some() {
            self.edit(Edit::Maintain, false).await?;
        }
        for (region, version) in &catalog.destroying {
            try_join_all(catalog.shards().map(|shard| self.ask(shard, Ask::Destroy(region.clone(), *version)))).await?;
            self.edit(Edit::Destroyed(region.clone(), *version), false).await?;
            tracing::info!(%region, "a region has been destroyed");
        }
        Ok(())
    }
}
