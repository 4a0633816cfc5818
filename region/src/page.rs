//! Reading a table a page at a time, as it is when each page is read. Unlike a view, this pins nothing.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use crate::{Row, Store, StoreError, Table};

/// Which rows to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rows {
    All,
    /// Tombstones and conflicts. Some that have lately ceased to be either may be among them.
    Irregular,
}

/// Rows in the order of their keys.
#[derive(Debug)]
pub struct Page {
    pub rows: Vec<Row>,
    /// The key to go on after, if there may be more.
    pub next: Option<String>,
}

impl Store {
    /// About `max_bytes` of the rows after a key.
    pub fn page(&self, table: &Table, which: Rows, after: Option<&str>, max_bytes: usize) -> Result<Page, StoreError> {
        let (saved, mut unsaved) = {
            let memory = self.memory();
            let is_wanted = |row: &Row| {
                (which == Rows::All || row.is_irregular) && after.is_none_or(|after| row.key() > after.as_bytes())
            };
            (memory.saved.clone(), memory.unsaved_rows(table, is_wanted))
        };
        let (mut rows, mut bytes, mut end) = (BTreeMap::new(), 0, None);
        let mut visit = |key: &str, index, contents: &[u8]| {
            rows.insert(key.to_owned(), Row::new(key.as_bytes(), contents, index));
            bytes += key.len() + contents.len();
            end = (bytes >= max_bytes).then(|| key.to_owned());
            Ok(if end.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let _ = match (which, table) {
            (Rows::Irregular, Table::Entries(region)) => saved.scan_irregular(region, start, &mut visit)?,
            _ => saved.scan(table, start, &mut visit)?,
        };
        unsaved.retain(|row| end.as_ref().is_none_or(|end| row.key() <= end.as_bytes()));
        unsaved.sort_unstable_by(|a, b| a.key().cmp(b.key()));
        let mut bytes = 0;
        for row in unsaved {
            bytes += row.key().len() + row.contents().len();
            let key = row.name().to_owned();
            rows.insert(key.clone(), row);
            if bytes >= max_bytes {
                rows.retain(|other, _| *other <= key);
                end = Some(key);
                break;
            }
        }
        Ok(Page { rows: rows.into_values().filter(|row| !row.is_removed()).collect(), next: end })
    }
}
