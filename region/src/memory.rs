//! The entries held in memory: all that changed since the checkpoint, and as many recent others as fit.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry as Place;
use tidegate_event::codec;
use tidegate_event::{Change, RegionName, Run};

use crate::{Checkpoint, StoreError};

/// What a row costs beyond its bytes: its slot at the table's lowest load, its counts, the allocator's rounding.
const ROW_OVERHEAD_BYTES: usize = 112;

/// A key and its encoded entry in one shared allocation.
#[derive(Clone, Debug)]
pub struct Row {
    bytes: Arc<[u8]>,
    key_length: u16,
    /// The record that last changed it.
    pub(crate) index: u64,
}

impl Row {
    pub(crate) fn new(key: &[u8], entry: &[u8], index: u64) -> Self {
        Self { bytes: [key, entry].concat().into(), key_length: key.len() as u16, index }
    }

    #[inline]
    pub(crate) fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length.into()]
    }

    #[inline]
    pub fn encoded_entry(&self) -> &[u8] {
        &self.bytes[self.key_length.into()..]
    }

    /// Reuses the allocation when it fits and no checkpoint or view shares it.
    #[inline]
    fn set(&mut self, entry: &[u8], index: u64) {
        match Arc::get_mut(&mut self.bytes).map(|bytes| &mut bytes[self.key_length.into()..]) {
            Some(old) if old.len() == entry.len() => {
                old.copy_from_slice(entry);
                self.index = index;
            }
            _ => *self = Self::new(self.key(), entry, index),
        }
    }

    #[inline]
    fn weight(&self) -> usize {
        self.bytes.len() + ROW_OVERHEAD_BYTES
    }
}

/// The rows that the next checkpoint must write.
#[derive(Debug)]
pub struct Unsaved {
    pub(crate) index: u64,
    pub(crate) regions: Vec<(RegionName, Vec<Row>)>,
    pub(crate) destroyed: Vec<RegionName>,
}

/// A number of rows and their weight.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) rows: usize,
    pub(crate) bytes: usize,
}

type Rows = HashTable<(u64, Row)>;

#[derive(Debug)]
pub(crate) struct Memory {
    hasher: foldhash::fast::RandomState,
    regions: HashMap<RegionName, Rows>,
    bytes: usize,
    /// The last record applied.
    pub(crate) index: u64,
    /// Holds every entry that memory does not.
    pub(crate) saved: Arc<Checkpoint>,
    /// The last record that a finished or running checkpoint covers.
    claimed: u64,
    /// The rows changed after `claimed`.
    pub(crate) fresh: Load,
    /// The rows of the running checkpoint.
    pub(crate) saving: Load,
    /// No row in memory was last changed by this record or an earlier one.
    evicted: u64,
    /// Regions that the next checkpoint must remove.
    destroyed: Vec<RegionName>,
}

/// One region's entries, in memory and on disk.
pub(crate) struct Stored<'a> {
    region: &'a RegionName,
    rows: Option<&'a Rows>,
    saved: &'a Checkpoint,
}

impl<'a> Stored<'a> {
    #[inline]
    pub(crate) fn row(&self, hash: u64, key: &str) -> Option<&'a Row> {
        self.rows?.find(hash, |(other, row)| *other == hash && row.key() == key.as_bytes()).map(|(_, row)| row)
    }

    /// The key's encoded entry. One that is only on disk is read into `copy`.
    #[inline]
    pub(crate) fn entry<'b>(&self, hash: u64, key: &str, copy: &'b mut Vec<u8>) -> Result<Option<&'b [u8]>, StoreError>
    where
        'a: 'b,
    {
        if let Some(row) = self.row(hash, key) {
            return Ok(Some(row.encoded_entry()));
        }
        let found = self.saved.get(self.region, key, |_, entry| entry.clone_into(copy))?;
        Ok(found.map(|()| &copy[..]))
    }
}

impl Memory {
    pub(crate) fn new(saved: Arc<Checkpoint>) -> Self {
        let (index, (hasher, regions, fresh, saving, destroyed)) = (saved.index(), Default::default());
        Self { hasher, regions, bytes: 0, index, saved, claimed: index, fresh, saving, evicted: index, destroyed }
    }

    #[inline]
    pub(crate) fn hash(&self, key: &str) -> u64 {
        self.hasher.hash_one(key)
    }

    pub(crate) fn region<'a>(&'a self, region: &'a RegionName) -> Stored<'a> {
        Stored { region, rows: self.regions.get(region), saved: &self.saved }
    }

    pub(crate) fn apply(&mut self, index: u64, runs: &[Run]) -> Result<(), codec::Malformed> {
        for run in runs {
            let rows = self.regions.entry(run.context.source.region.clone()).or_default();
            for change in run.items::<Change<'_>>() {
                let version = change?.version;
                let (hash, key) = (self.hasher.hash_one(version.key), version.key.as_bytes());
                let weight = match rows.entry(hash, |(other, row)| *other == hash && row.key() == key, |slot| slot.0) {
                    Place::Vacant(place) => place.insert((hash, Row::new(key, version.entry, index))).get().1.weight(),
                    Place::Occupied(place) => {
                        let (_, row) = place.into_mut();
                        self.bytes -= row.weight();
                        if row.index > self.claimed {
                            self.fresh = Load { rows: self.fresh.rows - 1, bytes: self.fresh.bytes - row.weight() };
                        }
                        row.set(version.entry, index);
                        row.weight()
                    }
                };
                self.bytes += weight;
                self.fresh = Load { rows: self.fresh.rows + 1, bytes: self.fresh.bytes + weight };
            }
        }
        self.index = index;
        Ok(())
    }

    /// The counts of unsaved rows stay too high until the checkpoint that must follow.
    pub(crate) fn destroy(&mut self, region: &RegionName) {
        self.bytes -= self.regions.remove(region).iter().flatten().map(|(_, row)| row.weight()).sum::<usize>();
        self.destroyed.push(region.clone());
    }

    /// The region's rows that the checkpoint lacks, in no order.
    pub(crate) fn unsaved_rows(&self, region: &RegionName) -> Vec<Row> {
        let rows = self.regions.get(region).into_iter().flatten().map(|(_, row)| row);
        rows.filter(|row| row.index > self.saved.index()).cloned().collect()
    }

    pub(crate) fn claim_unsaved(&mut self) -> Unsaved {
        (self.claimed, self.saving) = (self.index, std::mem::take(&mut self.fresh));
        let regions = self.regions.keys().map(|region| (region.clone(), self.unsaved_rows(region)));
        let regions = regions.filter(|(_, rows)| !rows.is_empty()).collect();
        Unsaved { index: self.index, regions, destroyed: std::mem::take(&mut self.destroyed) }
    }

    /// Drops saved rows, the longest unchanged first, while there are more than `limit` bytes of rows.
    pub(crate) fn evict(&mut self, limit: usize) {
        while self.bytes > limit && self.evicted < self.saved.index() {
            // Each pass visits every row, so it takes half of what can go, or all when that is little.
            let few = self.bytes.saturating_sub(self.fresh.bytes + self.saving.bytes) < limit / 4;
            self.evicted += (self.saved.index() - self.evicted).div_ceil(if few { 1 } else { 2 });
            for rows in self.regions.values_mut() {
                let evicted = rows.extract_if(|(_, row)| row.index <= self.evicted);
                self.bytes -= evicted.map(|(_, row)| row.weight()).sum::<usize>();
                rows.shrink_to(2 * rows.len(), |slot| slot.0);
            }
        }
    }
}
