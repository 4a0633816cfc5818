//! The tables of indexes. Each copy builds its own, a part with each checkpoint, and every checkpoint keeps them true.

use std::ops::{Bound, ControlFlow};

use redb::{ReadableTable, TableDefinition};
use tidegate_event::RegionName;

use super::{Saving, rows_of, text, unseal};
use crate::error::Fault;
use crate::postings::{Filing, Posting};
use crate::{Checkpoint, StoreError, Table};

/// An index's table, and the key that its building goes on after, until it is complete.
pub(super) const BUILT: TableDefinition<&str, Option<&[u8]>> = TableDefinition::new("indexes");
/// How many bytes of entries and postings one checkpoint adds to an index.
const BUILD_BYTES: usize = if cfg!(test) { 1000 } else { 16 << 20 };

/// The definition of a table of postings.
type PostingsTable<'a> = TableDefinition<'a, (&'static [u8], &'static [u8]), ()>;

impl Saving {
    /// Removes the indexes that are not wanted, and builds the next part of one that is not complete.
    pub(crate) fn build(&self, wanted: &[Filing]) -> Result<(), Fault> {
        let mut built = self.transaction.open_table(BUILT)?;
        let is_unwanted = |table: &str, _: Option<&[u8]>| wanted.iter().all(|filing| filing.table() != table);
        for row in built.extract_if(.., is_unwanted)? {
            self.transaction.delete_table(PostingsTable::new(row?.0.value()))?;
        }
        let mut bytes = 0;
        for filing in wanted {
            let table = filing.table();
            let stored = built.get(&*table)?.map(|after| after.value().map(<[u8]>::to_vec));
            if let Some(after) = stored.unwrap_or(Some(Vec::new())) {
                built.insert(&*table, self.build_part(filing, after, &mut bytes)?.as_deref())?;
            }
        }
        Ok(())
    }

    pub(super) fn delete_indexes(&self, region: &RegionName) -> Result<(), Fault> {
        let mut built = self.transaction.open_table(BUILT)?;
        for row in built.extract_if(.., |table, _| table.splitn(3, '/').nth(2) == Some(region.as_str()))? {
            self.transaction.delete_table(PostingsTable::new(row?.0.value()))?;
        }
        Ok(())
    }

    /// Adds the postings that come with true, and removes the others.
    pub(super) fn post(&self, filing: &Filing, mut changes: Vec<(Posting, bool)>) -> Result<(), Fault> {
        let mut postings = self.transaction.open_table(PostingsTable::new(&filing.table()))?;
        changes.sort_unstable();
        for ((posting, key), is_in) in &changes {
            let posting = (&posting[..], &key[..]);
            if *is_in { postings.insert(posting, ()) } else { postings.remove(posting) }?;
        }
        Ok(())
    }

    fn build_part(&self, filing: &Filing, mut after: Vec<u8>, bytes: &mut usize) -> Result<Option<Vec<u8>>, Fault> {
        // A region that has never been written gets all of its tables at once.
        let table = Table::entries(&filing.region);
        self.write(&table, Vec::new(), &[])?;
        let (rows, mut changes) = (self.transaction.open_table(rows_of(&table.to_string()))?, Vec::new());
        for row in rows.range((Bound::Excluded(&after.clone()[..]), Bound::Unbounded))? {
            if *bytes >= BUILD_BYTES {
                return self.post(filing, changes).map(|()| Some(after));
            }
            let (key, sealed) = row?;
            key.value().clone_into(&mut after);
            for posting in filing.keys(text(&after)?, unseal(&after, sealed.value())?.1)? {
                *bytes += posting.len() + after.len();
                changes.push(((posting, after.clone()), true));
            }
            *bytes += sealed.value().len();
        }
        self.post(filing, changes).map(|()| None)
    }
}

impl Checkpoint {
    pub(crate) fn has_complete(&self, filing: &Filing) -> bool {
        self.indexes.get(&filing.table()) == Some(&true)
    }

    /// Visits the postings between two bounds.
    pub(crate) fn postings(
        &self,
        filing: &Filing,
        bounds: (Bound<&Posting>, Bound<&Posting>),
        descends: bool,
        mut visit: impl FnMut(Posting) -> Result<ControlFlow<()>, StoreError>,
    ) -> Result<ControlFlow<()>, StoreError> {
        let [start, end] = [bounds.0, bounds.1].map(|bound| bound.map(|(posting, key)| (&posting[..], &key[..])));
        self.reading(|| {
            let table = self.transaction.open_table(PostingsTable::new(&filing.table()))?;
            let mut postings = table.range((start, end))?;
            while let Some(row) = if descends { postings.next_back() } else { postings.next() } {
                let (stored, _) = row?;
                if visit((stored.value().0.into(), stored.value().1.into()))?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        })
    }
}
