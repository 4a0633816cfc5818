//! Keeping readers from the entries of a region that is past its `region-ttl` or `region-idle-timeout`.
//!
//! The catalog's leader sweeps such a region, which takes a while. So a shard's leader that is asked to read first
//! checks for itself, and ends its own entries if they are due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tidegate_event::{RegionName, Time};
use tidegate_region::{Action, Charter};

use super::expiry::BATCH;
use super::{Led, Shards, Survey};
use crate::ShardError;
use crate::state::State;

/// A shard that does not answer within this may have been written, so the read goes ahead.
const SURVEY_TIMEOUT: Duration = Duration::from_millis(500);

/// When a region was last written and last read.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RegionUse {
    written: Time,
    read: Time,
}

/// What one shard's leader keeps for the check.
#[derive(Debug, Default)]
pub(crate) struct RegionExpiry {
    /// What all shards last said, so that one which is seldom written need not ask the others for each read.
    surveyed: Mutex<BTreeMap<RegionName, RegionUse>>,
    /// Held during a sweep, so that the readers who come meanwhile wait for the same one.
    sweeping: tokio::sync::Mutex<()>,
}

impl RegionUse {
    pub(super) fn is_past_timeout(self, charter: &Charter, now: Time) -> bool {
        let is_past = |last: Time, timeout: Option<Duration>| timeout.is_some_and(|timeout| now.since(last) >= timeout);
        is_past(self.written, charter.region_ttl) || is_past(self.written.max(self.read), charter.region_idle_timeout)
    }

    fn join(self, written: Time, read: Time) -> Self {
        Self { written: self.written.max(written), read: self.read.max(read) }
    }
}

impl Survey {
    pub(super) fn region_use(&self, region: &RegionName) -> RegionUse {
        self.histories(region).fold(RegionUse::default(), |all, (_, history)| all.join(history.written, history.read))
    }
}

impl Shards {
    /// Returns once the shard holds no entry that its region's own timeouts have ended.
    pub(crate) async fn expire_region_if_due(&self, led: &Arc<dyn Led>, region: &RegionName) {
        let state = led.state();
        if !self.seems_expired(state, region) {
            return;
        }
        let Ok(Ok(survey)) = tokio::time::timeout(SURVEY_TIMEOUT, self.survey()).await else { return };
        state.region_expiry.surveyed.lock().insert(region.clone(), survey.region_use(region));
        let _turn = state.region_expiry.sweeping.lock().await;
        if let Some(shard) = survey.shards.get(&state.id)
            && self.seems_expired(state, region)
            && let Err(cause) = self.end_entries(led, region, shard.head).await
        {
            tracing::debug!("a region's expiry has to wait: {cause}");
        }
    }

    /// Whether the shard has entries, and knows of no use of the region within its timeouts.
    fn seems_expired(&self, state: &State, region: &RegionName) -> bool {
        let charter = state.surroundings.charter(region);
        if !charter.has_region_timeout() {
            return false;
        }
        let Some(history) = state.ledger().histories.get(region).cloned() else { return false };
        let surveyed = state.region_expiry.surveyed.lock().get(region).copied().unwrap_or_default();
        let recorded = surveyed.join(history.written, history.read);
        let unrecorded = || state.store.touches(region).iter().map(|(_, touch)| touch.at).max().unwrap_or_default();
        history.entries > 0
            && recorded.is_past_timeout(&charter, self.wall())
            && recorded.join(Time::default(), unrecorded()).is_past_timeout(&charter, self.wall())
    }

    /// Ends the values that no record after `head` has changed.
    async fn end_entries(&self, led: &Arc<dyn Led>, region: &RegionName, head: u64) -> Result<(), ShardError> {
        let action = Action::Shed(Some(led.state().surroundings.charter(region).ending));
        let mut next = Some(None);
        while let Some(after) = next {
            let state = led.state().clone();
            let own_region = region.clone();
            let now = self.wall();
            let (keys, last) = led.offload(move || state.keys(&own_region, "", after, BATCH, now)).await?;
            let due = keys.into_iter().filter(|listed| listed.has_value && listed.index <= head);
            self.shed(region, action, due.map(|listed| (listed.key, listed.tag)).collect()).await?;
            next = last.map(Some);
        }
        Ok(())
    }
}
