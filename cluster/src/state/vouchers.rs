//! On whose word a shard's changes are not sent back.
//!
//! A sender skips what its site wrote or passed on. That is sound only while the site still has it, and a site
//! that was put back from a copy may not. So each record notes the epochs that it relies on.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, SiteName};

const KEPT: usize = 8192;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Vouchers {
    /// The last record that relied on each.
    used: BTreeMap<(SiteName, Epoch), u64>,
    /// The last record that relied on one which is no longer listed.
    unlisted: u64,
}

impl Vouchers {
    pub(super) fn enter(&mut self, vouchers: BTreeSet<(SiteName, Epoch)>, index: u64) {
        self.used.extend(vouchers.into_iter().map(|voucher| (voucher, index)));
        if self.used.len() > KEPT {
            let mut indexes: Vec<_> = self.used.values().copied().collect();
            self.unlisted = *indexes.select_nth_unstable(KEPT / 4).1;
            self.used.retain(|_, index| *index > self.unlisted);
        }
    }

    /// Whether the records after `index` rely on no epoch of the site but these.
    pub(crate) fn are_among(&self, site: &SiteName, epochs: &BTreeSet<Epoch>, index: u64) -> bool {
        let mut later = self.used.iter().filter(|((of, _), used)| of == site && **used > index);
        self.unlisted <= index && later.all(|((_, epoch), _)| epochs.contains(epoch))
    }
}
