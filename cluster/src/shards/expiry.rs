//! What each shard's leader does as time passes: it records reads, and expires the entries that are due.
//! A follower passes on the reads that it has served.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tidegate_event::RegionName;
use tidegate_region::{Action, Charter, History, Ranking, Rows, Table, Touch, Write};

use super::{Led, Shards};
use crate::state::State;
use crate::{ShardError, ShardId};

pub(super) const ROUND: Duration = Duration::from_millis(100);
/// How many entries are ended at once.
pub(super) const BATCH: usize = 4096;
const RANKED_BYTES: usize = 1 << 20;

impl Shards {
    /// Runs until it is dropped.
    pub async fn expire(self) {
        tokio::join!(self.expire_led_shards(), self.forward_reads());
    }

    /// Has the leaders record the reads that this member's other copies have served.
    async fn forward_reads(&self) {
        let forward = async |state: Arc<State>, region: RegionName| {
            let touches = state.store.touches(&region);
            if !touches.is_empty() {
                let mut writes = self.writes_to(&region)?;
                touches.iter().for_each(|(key, touch)| writes.push(&Write::new(key, Action::Touch(*touch))));
                self.write(writes).await?;
                state.store.settle_touches(&region, touches);
            }
            Ok::<_, ShardError>(())
        };
        loop {
            let catalog = self.catalog();
            let mut forwards = Vec::new();
            for (region, _) in catalog.definitions.regions.iter().filter(|(_, region)| region.charter.counts_reads()) {
                forwards.extend(self.host.followed().into_iter().map(|state| forward(state, region.clone())));
            }
            for cause in join_all(forwards).await.into_iter().filter_map(Result::err) {
                tracing::debug!("reads have yet to be recorded: {cause}");
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    async fn expire_led_shards(&self) {
        // Where the entries of a region whose settings have changed are still to be given ranks, or lose them.
        let mut ranking = BTreeMap::<(ShardId, RegionName), Option<String>>::new();
        loop {
            let (catalog, mut chores) = (self.catalog(), Vec::new());
            for (_, led) in self.host.led() {
                let ledger = led.state().ledger();
                for (region, history) in &ledger.histories {
                    let Some(charter) = catalog.definitions.regions.get(region).map(|region| &region.charter) else {
                        continue;
                    };
                    let after = is_misranked(charter, history)
                        .then(|| ranking.get(&(led.state().id, region.clone())).cloned().flatten());
                    if history.mortal > 0 || charter.counts_reads() || after.is_some() {
                        chores.push((led.clone(), region.clone(), after));
                    }
                }
            }
            let tend = async |(led, region, after): (Arc<dyn Led>, RegionName, Option<Option<String>>)| {
                let has_more = self.expire_due(&led, &region).await?;
                let next = match after {
                    Some(after) => self.rank(&led, &region, after).await?,
                    None => None,
                };
                Ok((has_more || next.is_some(), ((led.state().id, region), next)))
            };
            let (outcomes, mut is_busy) = (join_all(chores.into_iter().map(tend)).await, false);
            ranking.clear();
            for outcome in outcomes {
                match outcome {
                    Ok::<_, ShardError>((has_more, next)) => {
                        is_busy |= has_more;
                        ranking.extend([next]);
                    }
                    Err(cause) => tracing::debug!("expiry has to wait: {cause}"),
                }
            }
            if !is_busy {
                tokio::time::sleep(ROUND).await;
            }
        }
    }

    /// A scan tells an entry's deadline from the entry, but not whether it or its region is idle. So such entries go
    /// before it begins.
    pub(crate) async fn expire_idle(&self, led: &Arc<dyn Led>, region: &RegionName) {
        self.expire_region_if_due(led, region).await;
        while led.state().surroundings.charter(region).idle_timeout.is_some()
            && self.expire_due(led, region).await == Ok(true)
        {}
    }

    /// True if more may be due.
    async fn expire_due(&self, led: &Arc<dyn Led>, region: &RegionName) -> Result<bool, ShardError> {
        let (state, now, own) = (led.state().clone(), self.wall(), region.clone());
        let touches = state.store.touches(region);
        let (due, mut writes) = (led.offload(move || state.expiring(&own, now, BATCH)).await?, self.writes_to(region)?);
        touches.iter().for_each(|(key, touch)| writes.push(&Write::new(key, Action::Touch(*touch))));
        due.iter().for_each(|key| writes.push(&Write::new(key, Action::Expire)));
        if writes.count() > 0 {
            self.write(writes).await?;
            led.state().store.settle_touches(region, touches);
        }
        Ok(due.len() >= BATCH)
    }

    /// Gives the key to go on after.
    async fn rank(
        &self,
        led: &Arc<dyn Led>,
        region: &RegionName,
        after: Option<String>,
    ) -> Result<Option<String>, ShardError> {
        let (state, table, mut writes) = (led.state().clone(), Table::entries(region), self.writes_to(region)?);
        let page = led.offload(move || state.store.page(&table, Rows::All, after.as_deref(), RANKED_BYTES)).await?;
        let touch = Action::Touch(Touch { at: self.wall(), uses: 0 });
        page.rows.iter().for_each(|row| writes.push(&Write::new(row.name(), touch)));
        self.write(writes).await.map(|_| page.next)
    }
}

pub(super) fn is_misranked(charter: &Charter, history: &History) -> bool {
    let wanted = |ranking| if charter.ranks_by(ranking) { history.entries } else { 0 };
    Ranking::ALL.map(wanted) != history.ranked
}
