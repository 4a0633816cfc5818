//! What a shard tells of its keys: which there are, when they were used, and which are next to go.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use tidegate_event::{Entry, Presence, RegionName, Tag, Time, codec, colocation};
use tidegate_queue::Regions;
use tidegate_region::{Checkpoint, Ranking, Row, Rows, StoreError, Table};

use super::State;
use super::question::ANSWER_BYTES;
use crate::ShardId;

/// A group is one record at the remote site, so entries that are larger together go one by one.
const KIN_BYTES: usize = 16 << 20;
/// So many pages are looked through for one answer, however few keys they have.
const PAGES: usize = 16;

/// A key that has a value, or is invalid.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) key: String,
    pub(crate) tag: Tag,
    pub(crate) has_value: bool,
    /// The record that last changed it.
    pub(crate) index: u64,
}

/// An entry that could be evicted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cold {
    pub(crate) rank: Time,
    pub(crate) key: String,
    pub(crate) tag: Tag,
    pub(crate) bytes: u64,
}

impl State {
    /// Up to `most` keys in order, and the key to go on after if there may be more.
    pub(crate) fn keys(
        &self,
        region: &RegionName,
        prefix: &str,
        after: Option<String>,
        most: usize,
        now: Time,
    ) -> Result<(Vec<Listed>, Option<String>), StoreError> {
        let (table, mut keys) = (Table::entries(region), Vec::new());
        let is_before = after.as_deref().is_none_or(|after| after < prefix);
        let mut first = if is_before { self.store.get(&table, prefix)? } else { None };
        let mut next = if is_before { Some(prefix.to_owned()) } else { after };
        for _ in 0..PAGES {
            let Some(after) = next else { break };
            let page = self.store.page(&table, Rows::All, Some(&after), (256 * most).min(ANSWER_BYTES))?;
            for row in first.take().iter().chain(&page.rows) {
                if !row.name().starts_with(prefix) {
                    return Ok((keys, None));
                }
                let entry = Entry::decode(row.contents())?;
                let presence = entry.presence_at(now);
                if presence != Presence::Tombstone {
                    keys.push(Listed {
                        key: row.name().into(),
                        tag: entry.tag(),
                        has_value: presence != Presence::Invalid,
                        index: row.index(),
                    });
                    if keys.len() == most {
                        return Ok((keys, Some(row.name().into())));
                    }
                }
            }
            next = page.next;
        }
        Ok((keys, next))
    }

    /// When the key was last written or read, if its region keeps track.
    pub(crate) fn last_use(&self, region: &RegionName, key: &str) -> Result<Option<Time>, StoreError> {
        let rank = self.store.get(&Table::Ranks(region.clone(), Ranking::Lru), key)?;
        let read = self.store.touch_of(region, key).unwrap_or_default().at;
        Ok(rank.map(|rank| codec::decode::<Time>(rank.contents())).transpose()?.map(|rank| rank.max(read)))
    }

    pub(crate) fn is_idle(&self, region: &RegionName, key: &str, now: Time) -> Result<bool, StoreError> {
        let Some(timeout) = self.surroundings.charter(region).idle_timeout else { return Ok(false) };
        Ok(self.last_use(region, key)?.is_some_and(|used| used.plus(timeout) <= now))
    }

    /// The key's row for a reader, in a region that counts reads.
    pub(crate) fn use_entry(&self, region: &RegionName, key: &str, now: Time) -> Result<Option<Row>, StoreError> {
        let row = if self.is_idle(region, key, now)? { None } else { self.store.get(&Table::entries(region), key)? };
        if Entry::live_value_of(row.as_ref().map_or(&[], Row::contents), now)?.is_some() {
            self.note_read(region, key, now);
        }
        Ok(row)
    }

    /// Counts a read of a key that has a value. It reaches the log with the next batch of reads.
    pub(super) fn note_read(&self, region: &RegionName, key: &str, now: Time) {
        self.store.touch(region, key, self.surroundings.clock.tick(now));
    }

    /// Up to `most` of each: the keys that are past their deadlines, and those that may be idle.
    pub(crate) fn expiring(&self, region: &RegionName, now: Time, most: usize) -> Result<Vec<String>, StoreError> {
        let mut due = self.store.earliest(&Table::entries(region), now, most)?;
        if let Some(timeout) = self.surroundings.charter(region).idle_timeout {
            let used = Time::default().plus(now.since(Time::default()).saturating_sub(timeout));
            due.extend(self.store.earliest(&Table::Ranks(region.clone(), Ranking::Lru), used, most)?);
        }
        let mut keys = Vec::new();
        for (_, key) in due {
            keys.extend(self.unstored(region, &key)?.is_none().then_some(key));
        }
        Ok(keys)
    }

    /// The `most` entries of the lowest ranks, with the reads that are yet to be recorded.
    pub(super) fn coldest(&self, region: &RegionName, ranking: Ranking, most: usize) -> Result<Vec<Cold>, StoreError> {
        let (ranks, mut coldest) = (Table::Ranks(region.clone(), ranking), Vec::new());
        let touched = self.store.touches(region).len();
        for (rank, key) in self.store.earliest(&ranks, Time::from_bits(u64::MAX), most + touched)? {
            let rank =
                self.store.touch_of(region, &key).map_or(rank, |touch| ranking.after(Some(rank), touch.at, touch.uses));
            if let Some(row) = self.store.get(&Table::entries(region), &key)?
                && self.unstored(region, &key)?.is_none()
            {
                let entry = Entry::decode(row.contents())?;
                coldest.extend(entry.value().map(|value| Cold {
                    rank,
                    key,
                    tag: entry.tag(),
                    bytes: value.len() as u64,
                }));
            }
        }
        coldest.sort_by_key(|cold| cold.rank);
        coldest.truncate(most);
        Ok(coldest)
    }

    /// What the keys that a transaction could join to this one have in common. None is all of the shard's.
    pub(crate) fn kinship<'a>(&self, key: &'a str) -> Option<&'a str> {
        (self.id != ShardId::CATALOG).then(|| colocation(key))
    }

    /// Those of them that transactions have written, in these regions. None if they are too large to go at once.
    pub(crate) fn kin(
        &self,
        saved: &Checkpoint,
        regions: &Regions,
        key: &str,
    ) -> Result<Option<Vec<(RegionName, Row)>>, StoreError> {
        let (mut kin, mut bytes) = (Vec::new(), 0);
        for table in saved.tables() {
            if let Table::Entries(region) = table
                && regions.contains(region)
            {
                let _ = saved.kin(region, self.kinship(key), |row| {
                    bytes += row.name().len() + row.contents().len();
                    kin.push((region.clone(), row));
                    if bytes > KIN_BYTES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                })?;
            }
        }
        Ok((bytes <= KIN_BYTES).then_some(kin))
    }
}
