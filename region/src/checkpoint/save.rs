//! Writing the next checkpoint, in one redb transaction.

use std::collections::BTreeMap;

use redb::{Database, ReadableTable, WriteTransaction};
use tidegate_event::RegionName;

use super::{FORMAT, SHARD, Tables, seal, text, unseal};
use crate::digest::{LEAVES_PER_BUCKET, share};
use crate::error::Fault;
use crate::{Leaf, Row};

/// A checkpoint that is being written. Dropping it leaves the previous one in place.
pub(crate) struct Saving(WriteTransaction);

impl Saving {
    pub(crate) fn begin(database: &Database) -> Result<Self, Fault> {
        let mut transaction = database.begin_write()?;
        // With one phase, redb would take a damaged commit for a torn one and quietly go back to the one before.
        transaction.set_two_phase_commit(true);
        Ok(Self(transaction))
    }

    pub(crate) fn delete_all(&self) -> Result<(), Fault> {
        for table in self.0.list_tables()?.collect::<Vec<_>>() {
            self.0.delete_table(table)?;
        }
        Ok(())
    }

    pub(crate) fn delete(&self, region: &RegionName) -> Result<(), Fault> {
        let tables = Tables::of(region);
        self.0.delete_table(tables.entries())?;
        self.0.delete_table(tables.leaves())?;
        self.0.delete_table(tables.digests())?;
        Ok(())
    }

    pub(crate) fn write(&self, region: &RegionName, mut rows: Vec<Row>) -> Result<(), Fault> {
        rows.sort_unstable_by(|a, b| a.key().cmp(b.key()));
        let tables = Tables::of(region);
        let mut entries = self.0.open_table(tables.entries())?;
        let (mut sealed, mut new_keys, mut flips) = (Vec::new(), Vec::new(), BTreeMap::new());
        for row in &rows {
            let (key, leaf) = (row.key(), Leaf::of(text(row.key())?));
            seal(key, row.index, row.encoded_entry(), &mut sealed);
            let flip = &mut flips.entry(leaf.bucket()).or_insert([0; LEAVES_PER_BUCKET])[leaf.place()];
            *flip ^= share(key, row.encoded_entry())?;
            match entries.insert(key, &sealed[..])? {
                Some(old) => *flip ^= share(key, unseal(key, old.value())?.1)?,
                None => new_keys.push((leaf.prefix(), key)),
            }
        }

        // The keys are in order already, and this sort is stable.
        new_keys.sort_by_key(|(prefix, _)| *prefix);
        let mut leaves = self.0.open_table(tables.leaves())?;
        for (prefix, key) in new_keys {
            leaves.insert(&[&prefix, key].concat()[..], ())?;
        }
        let mut digests = self.0.open_table(tables.digests())?;
        for (bucket, flips) in flips {
            let old = digests.get(bucket)?.map_or([0; LEAVES_PER_BUCKET], |old| old.value());
            digests.insert(bucket, std::array::from_fn(|place| old[place] ^ flips[place]))?;
        }
        Ok(())
    }

    pub(crate) fn commit(self, index: u64, note: &[u8]) -> Result<(), Fault> {
        self.0.open_table(SHARD)?.insert((), (FORMAT, index, note))?;
        Ok(self.0.commit()?)
    }
}
