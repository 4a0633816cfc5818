//! Writing the next checkpoint, in one redb transaction.

use std::collections::BTreeMap;

use redb::{Database, ReadableTable, WriteTransaction};
use tidegate_event::{Entry, LEAVES_PER_BUCKET, Leaf, RegionName, colocation};

use super::order::Times;
use super::{FORMAT, Registers, SHARD, rows_of, seal, text, unseal};
use crate::error::Fault;
use crate::postings::Filing;
use crate::{Row, Table};

const POSTED_AT_ONCE: usize = 200_000;

/// A checkpoint that is being written. Dropping it leaves the previous one in place.
pub(crate) struct Saving {
    pub(super) transaction: WriteTransaction,
}

/// What some rows change in a region's registers.
#[derive(Default)]
struct Reindexing<'a> {
    /// Keys that come or go, and whether they are present now.
    filed: Vec<(Leaf, &'a [u8], bool)>,
    /// Keys that become or cease to be irregular, in order.
    irregular: Vec<(&'a [u8], bool)>,
    /// Likewise for having been written by a transaction.
    kin: Vec<(&'a [u8], bool)>,
    flips: BTreeMap<u16, [u64; LEAVES_PER_BUCKET]>,
}

impl Saving {
    pub(crate) fn begin(database: &Database) -> Result<Self, Fault> {
        let mut transaction = database.begin_write()?;
        // With one phase, redb would take a damaged commit for a torn one and quietly go back to the one before.
        transaction.set_two_phase_commit(true);
        Ok(Self { transaction })
    }

    pub(crate) fn delete_all(&self) -> Result<(), Fault> {
        for table in self.transaction.list_tables()?.collect::<Vec<_>>() {
            self.transaction.delete_table(table)?;
        }
        Ok(())
    }

    pub(crate) fn delete(&self, table: &Table) -> Result<(), Fault> {
        self.transaction.delete_table(rows_of(&table.to_string()))?;
        self.transaction.delete_table(Times::of(table).definition())?;
        if let Table::Entries(region) = table {
            self.delete_indexes(region)?;
            let registers = Registers::of(region);
            self.transaction.delete_table(registers.leaves())?;
            self.transaction.delete_table(registers.irregular())?;
            self.transaction.delete_table(registers.digests())?;
            self.transaction.delete_table(registers.kin())?;
        }
        Ok(())
    }

    /// `indexes` must be all that the checkpoint is to have.
    pub(crate) fn write(&self, table: &Table, rows: Vec<Row>, indexes: &[Filing]) -> Result<(), Fault> {
        // Comparing the rows themselves would miss the processor's cache at every step.
        let mut rows = Vec::from_iter(rows.into_iter().map(|row| (start_of(row.key()), row)));
        rows.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| a.1.key().cmp(b.1.key())));
        let mut stored = self.transaction.open_table(rows_of(&table.to_string()))?;
        let (mut sealed, mut reindexing, mut shifts) = (Vec::new(), Reindexing::default(), Vec::new());
        let filings =
            indexes.iter().filter(|filing| matches!(table, Table::Entries(region) if *region == filing.region));
        let mut posted: Vec<_> = filings.map(|filing| (filing, Vec::new())).collect();
        for (_, row) in &rows {
            let (key, new) = (row.key(), Some(row.contents()).filter(|_| !row.is_removed()));
            let old = match new {
                None => stored.remove(key)?,
                Some(contents) => {
                    seal(key, row.index, contents, &mut sealed);
                    stored.insert(key, &sealed[..])?
                }
            };
            let old = old.as_ref().map(|old| unseal(key, old.value())).transpose()?;
            let [from, to] = [old.map(|(_, contents)| contents), new].map(|contents| table.time_of(contents?));
            for (time, is_in) in [(from, false), (to, true)].into_iter().filter(|_| from != to) {
                shifts.extend(time.map(|time| ((time.bits(), key), is_in)));
            }
            if matches!(table, Table::Entries(_)) {
                reindexing.note(key, old.map(|(_, entry)| entry), new)?;
                for (filing, changes) in &mut posted {
                    let (was, is) = (
                        filing.keys(row.name(), old.map_or(&[], |(_, entry)| entry))?,
                        filing.keys(row.name(), row.contents())?,
                    );
                    for (these, those, is_in) in [(&was, &is, false), (&is, &was, true)] {
                        let changed = these.iter().filter(|posting| those.binary_search(posting).is_err());
                        changes.extend(changed.map(|posting| ((posting.clone(), key.to_vec()), is_in)));
                    }
                    if changes.len() >= POSTED_AT_ONCE {
                        self.post(filing, std::mem::take(changes))?;
                    }
                }
            }
        }
        shifts.sort_unstable();
        let mut times = self.transaction.open_table(Times::of(table).definition())?;
        for (slot, is_in) in shifts {
            if is_in { times.insert(slot, ()) } else { times.remove(slot) }?;
        }
        posted.into_iter().try_for_each(|(filing, changes)| self.post(filing, changes))?;
        if let Table::Entries(region) = table { self.reindex(region, reindexing) } else { Ok(()) }
    }

    pub(crate) fn commit(self, index: u64, note: &[u8]) -> Result<(), Fault> {
        self.transaction.open_table(super::index::BUILT)?;
        self.transaction.open_table(SHARD)?.insert((), (FORMAT, index, note))?;
        Ok(self.transaction.commit()?)
    }

    fn reindex(&self, region: &RegionName, reindexing: Reindexing<'_>) -> Result<(), Fault> {
        let (Reindexing { mut filed, irregular, kin, flips }, registers) = (reindexing, Registers::of(region));
        let set = |keys: &mut redb::Table<'_, &[u8], ()>, key: &[u8], is_in| match is_in {
            true => keys.insert(key, ()).map(drop),
            false => keys.remove(key).map(drop),
        };
        // The keys are in order already, and this sort is stable.
        filed.sort_by_key(|(leaf, ..)| *leaf);
        let mut keys = self.transaction.open_table(registers.leaves())?;
        for (leaf, key, is_present) in filed {
            set(&mut keys, &[&leaf.0.to_be_bytes(), key].concat(), is_present)?;
        }
        let mut keys = self.transaction.open_table(registers.irregular())?;
        irregular.into_iter().try_for_each(|(key, is_irregular)| set(&mut keys, key, is_irregular))?;
        let mut keys = self.transaction.open_table(registers.kin())?;
        for (key, is_in) in kin {
            let filed = (colocation(text(key)?).as_bytes(), key);
            if is_in { keys.insert(filed, ()) } else { keys.remove(filed) }?;
        }
        let mut digests = self.transaction.open_table(registers.digests())?;
        for (bucket, flips) in flips {
            let old = digests.get(bucket)?.map_or([0; LEAVES_PER_BUCKET], |old| old.value());
            digests.insert(bucket, std::array::from_fn(|place| old[place] ^ flips[place]))?;
        }
        Ok(())
    }
}

impl<'a> Reindexing<'a> {
    fn note(&mut self, key: &'a [u8], old: Option<&[u8]>, new: Option<&[u8]>) -> Result<(), Fault> {
        let (leaf, mut is_transacted) = (Leaf::of(text(key)?), [false; 2]);
        for (entry, is_transacted) in [old, new].into_iter().zip(&mut is_transacted) {
            let Some(entry) = entry.map(Entry::decode).transpose()? else { continue };
            self.flips.entry(leaf.bucket()).or_insert([0; LEAVES_PER_BUCKET])[leaf.place()] ^= entry.share(key);
            *is_transacted = entry.is_transacted();
        }
        if is_transacted[0] != is_transacted[1] {
            self.kin.push((key, is_transacted[1]));
        }
        if old.is_some() != new.is_some() {
            self.filed.push((leaf, key, new.is_some()));
        }
        let [was, is] = [old, new].map(|entry| entry.is_some_and(|entry| !Entry::is_plain(entry)));
        if was != is {
            self.irregular.push((key, is));
        }
        Ok(())
    }
}

/// A number that orders keys as their first 16 bytes do.
fn start_of(key: &[u8]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
}
