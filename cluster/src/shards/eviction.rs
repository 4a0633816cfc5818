//! What the catalog's leader does for a region as a whole: it holds it to its bounds, and expires all of it.
//!
//! Keys need not be spread evenly, so it merges the shards' coldest entries rather than give each a share.

use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use tidegate_event::{RegionName, Tag};
use tidegate_region::{Action, Charter, Condition, Eviction, Tags, Write};

use super::expiry::{BATCH, ROUND, is_misranked};
use super::{Shards, Survey};
use crate::ShardError;
use crate::network::unpack;
use crate::state::{Answer, Question};

impl Shards {
    /// Runs until it is dropped.
    pub async fn evict(self) {
        loop {
            let catalog = self.catalog();
            let is_bounded = |charter: &Arc<Charter>| {
                charter.bound().is_some() || charter.has_region_timeout() || charter.keeps_nothing
            };
            let regions: Vec<_> =
                catalog.definitions.regions.iter().filter(|(_, region)| is_bounded(&region.charter)).collect();
            let mut is_busy = false;
            if !regions.is_empty()
                && self.stewardship().is_some()
                && let Ok(survey) = self.survey().await
            {
                let trims: Vec<_> =
                    regions.into_iter().map(|(name, region)| self.trim(&survey, name, &region.charter)).collect();
                for outcome in join_all(trims).await {
                    is_busy |=
                        outcome.inspect_err(|cause| tracing::debug!("eviction has to wait: {cause}")) == Ok(true);
                }
            }
            if !is_busy {
                tokio::time::sleep(ROUND).await;
            }
        }
    }

    /// True if there may be more to do at once.
    async fn trim(&self, survey: &Survey, region: &RegionName, charter: &Charter) -> Result<bool, ShardError> {
        let histories: Vec<_> = survey.histories(region).map(|(_, history)| history).collect();
        let has_expired = survey.region_use(region).is_past_timeout(charter, self.wall());
        match charter.bound() {
            _ if survey.counts(region).entries == 0 => Ok(false),
            _ if charter.keeps_nothing => self.shed_all(survey, region, Action::Shed(None)).await,
            _ if has_expired => self.shed_all(survey, region, Action::Shed(Some(charter.ending))).await,
            Some(bound) if !histories.iter().any(|history| is_misranked(charter, history)) => {
                self.shed_coldest(survey, region, bound).await
            }
            _ => Ok(false),
        }
    }

    /// All that was there at the survey.
    pub(super) async fn shed_all(
        &self,
        survey: &Survey,
        region: &RegionName,
        action: Action<'_>,
    ) -> Result<bool, ShardError> {
        let shed = async |shard| {
            let mut next = Some(None);
            while let Some(after) = next {
                let (keys, last) = self.keys_of(shard, region, "", after, BATCH).await?;
                let old =
                    keys.into_iter().filter(|listed| listed.has_value && listed.index <= survey.shards[&shard].head);
                self.shed(region, action, old.map(|listed| (listed.key, listed.tag)).collect()).await?;
                next = last.map(Some);
            }
            Ok(())
        };
        try_join_all(survey.histories(region).map(|(shard, _)| shed(shard)).collect::<Vec<_>>()).await.map(|_| false)
    }

    async fn shed_coldest(&self, survey: &Survey, region: &RegionName, bound: Eviction) -> Result<bool, ShardError> {
        let (counts, excess) =
            (survey.counts(region), |count: u64, most: Option<u64>| count.saturating_sub(most.unwrap_or(count)));
        let (mut entries, mut bytes) =
            (excess(counts.entries, bound.max_entries), excess(counts.bytes, bound.max_bytes));
        let most = entries.max(bytes.div_ceil((counts.bytes / counts.entries).max(1))).min(4 * BATCH as u64) as usize;
        if most == 0 {
            return Ok(false);
        }
        // Only what the store has can be evicted.
        self.hurry(region).await;
        let ask = async |shard| unpack!(self.ask(shard, Question::Coldest(region.clone(), bound.ranking, most)).await?, Answer::Coldest(coldest) => coldest);
        let mut coldest =
            try_join_all(survey.histories(region).map(|(shard, _)| ask(shard)).collect::<Vec<_>>()).await?.concat();
        coldest.sort_by_key(|cold| cold.rank);
        let mut victims = Vec::new();
        for cold in coldest.into_iter().take(most) {
            if entries + bytes == 0 {
                break;
            }
            (entries, bytes) = (entries.saturating_sub(1), bytes.saturating_sub(cold.bytes));
            victims.push((cold.key, cold.tag));
        }
        let is_behind = victims.len() >= BATCH || (!victims.is_empty() && entries + bytes > 0);
        self.shed(region, Action::Shed(None), victims).await.map(|()| is_behind)
    }

    /// An entry that has been written since stays.
    pub(super) async fn shed(
        &self,
        region: &RegionName,
        action: Action<'_>,
        victims: Vec<(String, Tag)>,
    ) -> Result<(), ShardError> {
        let mut writes = self.writes_to(region)?;
        for (key, tag) in victims {
            let condition = Some(Condition { if_match: Some(Tags::OneOf(vec![tag])), if_none_match: None });
            writes.push(&Write { condition, ..Write::new(&key, action) });
        }
        self.write(writes).await.map(drop)
    }
}
