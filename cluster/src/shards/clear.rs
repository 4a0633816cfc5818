//! Clearing a region, and the sweep that also drops tombstones and resolves conflicts again.
//!
//! A clear is a set of marks: every write under them is over, at any site, whenever it arrives. Each shard records
//! them, then sweeps out the entries they cover, and then consumers are told. Whoever finds one of those steps
//! undone does it, so a clear that has reached one shard is completed after any crash.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tidegate_event::{CLEAR_KEY, Context, Entry, Epoch, Marks, RegionName, Source, codec};
use tidegate_queue::Cleared;
use tidegate_region::{Action, Write};
use tokio::time::Instant;

use super::{Shards, Survey};
use crate::network::unpack;
use crate::state::{Answer, Errand, Question};
use crate::{ShardError, ShardId, Writes};

/// A sweep that has changed this many entries is followed by a checkpoint, which frees their room.
const WORTH_SAVING: usize = 10_000;

impl Shards {
    /// Removes every write to the region that this site has had. Returns once its entries are gone here.
    pub async fn clear(&self, region: &RegionName) -> Result<(), ShardError> {
        let survey = self.survey().await?;
        survey.catalog.kind_of(region.as_str())?;
        // Marks cannot tell the writes that a filter has let through from those that it has kept back.
        if let Some(lender) = self.board().await?.atlas.lender(self.site(), region) {
            return Err(ShardError::Conflict(format!(
                "this site has only a filtered part of site {lender}'s entries, and a clear would remove the rest there as well; clear region {region} at {lender}"
            )));
        }
        let mut marks = survey.seen(region);
        marks.join(&survey.join(region, |history| &history.touched));
        self.record_clear(region, &marks).await?;
        self.finish_clear(region).await
    }

    /// Does what is left to do of the clears that some shard has recorded.
    pub async fn finish_clear(&self, region: &RegionName) -> Result<(), ShardError> {
        let _turn = self.sweeping.lock().await;
        loop {
            let survey = self.survey().await?;
            let cleared = survey.cleared(region);
            let unswept: Vec<_> =
                survey.histories(region).filter(|(_, history)| history.swept < history.clears).collect();
            let step = if survey.histories(region).any(|(_, history)| history.past.cleared != cleared) {
                self.record_clear(region, &cleared).await
            } else if !unswept.is_empty() {
                try_join_all(unswept.iter().map(|(shard, _)| self.sweep(*shard, region, Arc::default())))
                    .await
                    .map(drop)
            } else {
                return self.announce(&survey, region).await;
            };
            step.or_else(|cause| if cause == ShardError::Overtaken { Ok(()) } else { Err(cause) })?;
        }
    }

    /// Has every entry reviewed that is due. Gives the time spent looking through pages that had none, and
    /// whether some tombstone is held back: by a listener, or because its key is in `held`.
    pub(super) async fn sweep(
        &self,
        shard: ShardId,
        region: &RegionName,
        held: Arc<BTreeSet<String>>,
    ) -> Result<(Duration, bool), ShardError> {
        let sweep = unpack!(self.ask(shard, Question::Sweep(region.clone())).await?, Answer::Sweep(sweep) => sweep)?;
        // A record that is under way may have been decided by an earlier resolver.
        self.run(shard, Errand::Wait).await?;
        let (mut next, mut reviewed, mut wasted, mut is_held) = (Some(None), 0, Duration::ZERO, false);
        while let Some(after) = next {
            let start = Instant::now();
            let answer = self.ask(shard, Question::Due(region.clone(), after, held.clone())).await?;
            let (keys, last, holds) = unpack!(answer, Answer::Due(keys, last, holds) => (keys, last, holds))?;
            (next, reviewed, is_held) = (last.map(Some), reviewed + keys.len(), is_held || holds);
            if keys.is_empty() {
                wasted += start.elapsed();
            }
            let mut writes = self.writes_to(region)?;
            keys.iter().for_each(|key| writes.push(&Write::new(key, Action::Review)));
            self.write(writes).await?;
        }
        self.run(shard, Errand::Swept(region.clone(), sweep)).await?;
        if reviewed >= WORTH_SAVING {
            self.ask(shard, Question::Save).await?;
        }
        Ok((wasted, is_held))
    }

    async fn record_clear(&self, region: &RegionName, marks: &Marks) -> Result<(), ShardError> {
        let (mut writes, entry) = (self.writes_to(region)?, codec::encode(&Entry::without(marks.dots())));
        writes.push(&Write::new(CLEAR_KEY, Action::Merge { entry: &entry, epoch: Epoch::default() }));
        self.write(writes).await.map(drop)
    }

    async fn announce(&self, survey: &Survey, region: &RegionName) -> Result<(), ShardError> {
        let first = survey.histories(region).next().filter(|(_, history)| history.announced < history.clears);
        let Some((first, history)) = first else { return Ok(()) };
        let heads =
            survey.histories(region).map(|(id, history)| (history.entries == 0).then(|| survey.shards[&id].head));
        let news = Cleared { region: region.clone(), empty_after: heads.collect() };
        self.run(first, Errand::Announce(news, history.clears)).await?;
        tracing::info!(%region, "a region has been cleared");
        Ok(())
    }

    pub(crate) fn writes_to(&self, region: &RegionName) -> Result<Writes, ShardError> {
        let mut writes = Writes::default();
        writes.enter(&self.serving()?, Context::of(Source::at(self.site(), region)))?;
        Ok(writes)
    }
}

impl Survey {
    pub(super) fn is_clearing(&self, region: &RegionName) -> bool {
        let cleared = self.cleared(region);
        self.histories(region).enumerate().any(|(place, (_, history))| {
            history.past.cleared != cleared
                || history.swept < history.clears
                || (place == 0 && history.announced < history.clears)
        })
    }
}
