//! What a shard knows of how its entries stand to their regions' stores.

use std::sync::{Arc, Weak};

use tidegate_event::{Entry, Epoch, RegionName, Time, colocation};
use tidegate_queue::QueueKind;
use tidegate_region::{Basis, Charter, Custody, Row, StoreError, Table};
use xxhash_rust::xxh3::xxh3_64;

use super::{Claim, State};
use crate::{ShardId, store_listener};

impl State {
    pub(super) fn custody(&self, region: &RegionName, charter: &Charter) -> Option<Custody> {
        let unstored_from = charter.store.as_ref()?.writing.map(|_| self.unstored_from(region));
        let (latches, region, is_all_kin) = (self.latches.clone(), region.clone(), self.id == ShardId::CATALOG);
        let is_held =
            move |key: &str| latches.is_claimed(Claim::key((!is_all_kin).then(|| colocation(key)), &region, key));
        Some(Custody { unstored_from, is_held: Arc::new(is_held) })
    }

    /// It goes by the bookmark that is on disk, since a successor stores again whatever lies after that.
    fn unstored_from(&self, region: &RegionName) -> u64 {
        let queue = self.surroundings.catalog().queue_name(QueueKind::Listener, &store_listener(region));
        let ledger = self.ledger();
        let Some(bookmark) = queue.ok().and_then(|queue| ledger.bookmarks.get(&queue)) else { return 0 };
        match bookmark.slowest() {
            mark if mark.scan.is_some() => 0,
            _ if bookmark.passed() == ledger.head.tally.selected(&bookmark.selection) => ledger.head.position.index + 1,
            mark => mark.cursor.position.next_index(),
        }
    }

    /// The key's row, if it tells what the store has yet to get.
    pub(crate) fn unstored(&self, region: &RegionName, key: &str) -> Result<Option<Row>, StoreError> {
        // The custody comes first, so that a write in between counts as unstored.
        let Some(custody) = self.custody(region, &self.surroundings.charter(region)) else { return Ok(None) };
        let Some(row) = self.store.get(&Table::entries(region), key)? else { return Ok(None) };
        let is_unstored = custody.is_unstored(&Entry::decode(row.contents())?, row.index());
        Ok(is_unstored.then_some(row))
    }

    /// Those of the keys for which the store must be asked. Unless it `replaces`, they are those with no value.
    pub(crate) fn missing(
        &self,
        region: &RegionName,
        keys: Vec<String>,
        replaces: bool,
        now: Time,
    ) -> Result<Vec<String>, StoreError> {
        let mut missing = Vec::new();
        for key in keys {
            let row = self.store.get(&Table::entries(region), &key)?;
            let has_value = Entry::live_value_of(row.as_ref().map_or(&[], Row::contents), now)?.is_some();
            let is_wanted = replaces || !has_value || self.is_idle(region, &key, now)?;
            if is_wanted && (row.is_none() || self.unstored(region, &key)?.is_none()) {
                missing.push(key);
            }
        }
        Ok(missing)
    }

    /// For each key, with a hash of a value or none for a destroy, whether its row should now be something else.
    pub(super) fn superseded(
        &self,
        region: &RegionName,
        rows: &[(String, Option<u64>)],
    ) -> Result<Vec<bool>, StoreError> {
        let is_superseded = |(key, hash): &(String, Option<u64>)| {
            let Some(row) = self.store.get(&Table::entries(region), key)? else { return Ok(false) };
            Ok(Entry::decode(row.contents())?.storable().is_some_and(|body| body.value().map(xxh3_64) != *hash))
        };
        rows.iter().map(is_superseded).collect()
    }

    /// While the result is kept, no later tombstone is dropped, so a load can tell that its key has changed.
    pub(crate) fn begin_load(&self, epoch: Epoch, region: &RegionName) -> Arc<Basis> {
        let (ledger, mut loads) = (self.ledger(), self.loads.lock());
        let clears = ledger.histories.get(region).map_or(0, |history| history.clears);
        let basis = Arc::new(Basis { epoch, index: ledger.head.position.index, clears });
        loads.retain(|load| load.strong_count() > 0);
        loads.push(Arc::downgrade(&basis));
        basis
    }

    /// The first record that a load under way has not seen.
    pub(super) fn unloaded_from(&self) -> u64 {
        self.loads.lock().iter().filter_map(Weak::upgrade).map(|basis| basis.index + 1).min().unwrap_or(u64::MAX)
    }
}
