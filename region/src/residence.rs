//! Overflow: holding a region's entries in memory to its own limits. Each copy does so for itself.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::{Eviction, Ranking, Row, Store, Table};

/// How a table's rows stay in memory. The limits are this shard's share.
#[derive(Debug)]
pub(crate) struct Residence {
    limits: Eviction,
    /// Counts uses.
    clock: AtomicU32,
}

impl Residence {
    /// Under LRU a row's heat is the clock at its last use, and under LFU a count.
    #[inline]
    pub(crate) fn warm(&self, row: &Row) {
        match self.limits.ranking {
            Ranking::Lru => row.heat.store(self.clock.fetch_add(1, Relaxed), Relaxed),
            Ranking::Lfu => drop(row.heat.fetch_add(1, Relaxed)),
        }
    }

    fn coldness(&self, row: &Row) -> u32 {
        match self.limits.ranking {
            Ranking::Lru => self.clock.load(Relaxed).wrapping_sub(row.heat.load(Relaxed)),
            Ranking::Lfu => !row.heat.load(Relaxed),
        }
    }

    fn allows(&self, rows: usize, bytes: usize) -> bool {
        let Eviction { max_entries, max_bytes, .. } = self.limits;
        max_entries.is_none_or(|most| rows as u64 <= most) && max_bytes.is_none_or(|most| bytes as u64 <= most)
    }
}

impl Store {
    /// Sets the tables' limits, and drops their coldest rows from memory until they hold. Says whether some of those
    /// must wait for a checkpoint.
    pub fn overflow(&self, limits: HashMap<Table, Eviction>) -> bool {
        if limits.is_empty() && self.memory().residences.is_empty() {
            return false;
        }
        let (memory, mut must_save) = (&mut *self.memory.write(), false);
        memory.residences.retain(|table, residence| limits.get(table) == Some(&residence.limits));
        for (table, limits) in limits {
            let residence =
                memory.residences.entry(table.clone()).or_insert(Residence { limits, clock: AtomicU32::new(0) });
            let Some(rows) = memory.tables.get_mut(&table) else { continue };
            if residence.allows(rows.len(), rows.iter().map(|(_, row)| row.contents().len()).sum()) {
                continue;
            }
            let standing = |hash: u64, row: &Row| (residence.coldness(row), hash);
            let mut ranked: Vec<_> =
                rows.iter().map(|(hash, row)| (standing(*hash, row), row.contents().len())).collect();
            ranked.sort_unstable();
            let mut bytes = 0;
            let first_cold = ranked.into_iter().zip(1..).find(|((_, length), count)| {
                bytes += length;
                !residence.allows(*count, bytes)
            });
            let Some(((first_cold, _), _)) = first_cold else { continue };
            let cold = rows.extract_if(|(hash, row)| {
                let (is_cold, is_saved) = (standing(*hash, row) >= first_cold, row.index <= memory.saved.index());
                must_save |= is_cold && !is_saved;
                is_cold && is_saved
            });
            memory.bytes -= cold.map(|(_, row)| row.weight()).sum::<usize>();
            rows.shrink_to(2 * rows.len(), |slot| slot.0);
            if limits.ranking == Ranking::Lfu {
                // What was used often long ago must make room in the end.
                rows.iter_mut().for_each(|(_, row)| *row.heat.get_mut() -= *row.heat.get_mut() / 8);
            }
        }
        must_save
    }

    /// How many of the table's rows are in memory.
    pub fn resident(&self, table: &Table) -> usize {
        self.memory().tables.get(table).map_or(0, |rows| rows.len())
    }

    /// Takes a row that has been read from the checkpoint of record `saved` into memory, if its table has limits.
    pub(crate) fn admit(&self, table: &Table, row: &Row, saved: u64) {
        if !self.memory().residences.contains_key(table) {
            return;
        }
        let memory = &mut *self.memory.write();
        let hash = memory.hash(row.name());
        if let Some(residence) = memory.residences.get(table)
            && memory.saved.index() == saved
            && memory.bytes + row.weight() <= self.limits.row_bytes
            && memory.table(table).row(hash, row.name()).is_none()
        {
            residence.warm(row);
            memory.bytes += row.weight();
            memory.tables.entry(table.clone()).or_default().insert_unique(hash, (hash, row.clone()), |slot| slot.0);
        }
    }
}
