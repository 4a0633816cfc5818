//! The reads that a leader has served and not yet recorded. They reach the log in batches, so that no read waits for it.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, Time};

use crate::Store;

/// Of one region. So many gather only while the shard takes no writes.
const MAX_TOUCHES: usize = 1 << 16;

/// Some uses of an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Touch {
    /// When the last was.
    pub at: Time,
    pub uses: u32,
}

pub(crate) type Touches = HashMap<RegionName, HashMap<String, Touch>>;

impl Store {
    pub fn touch(&self, region: &RegionName, key: &str, at: Time) {
        let mut touches = self.touches.lock();
        let touches = touches.entry(region.clone()).or_default();
        if touches.len() < MAX_TOUCHES || touches.contains_key(key) {
            let touch = touches.entry(key.into()).or_default();
            *touch = Touch { at, uses: touch.uses.saturating_add(1) };
        }
    }

    pub fn touch_of(&self, region: &RegionName, key: &str) -> Option<Touch> {
        self.touches.lock().get(region)?.get(key).copied()
    }

    pub fn touches(&self, region: &RegionName) -> Vec<(String, Touch)> {
        self.touches.lock().get(region).into_iter().flatten().map(|(key, touch)| (key.clone(), *touch)).collect()
    }

    /// Forgets those that are now in the log.
    pub fn settle_touches(&self, region: &RegionName, recorded: Vec<(String, Touch)>) {
        let mut all = self.touches.lock();
        let Some(touches) = all.get_mut(region) else { return };
        for (key, recorded) in recorded {
            touches.entry(key).and_modify(|touch| touch.uses = touch.uses.saturating_sub(recorded.uses));
        }
        touches.retain(|_, touch| touch.uses > 0);
        all.retain(|_, touches| !touches.is_empty());
    }
}
