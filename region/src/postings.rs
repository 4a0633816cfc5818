//! What memory holds of indexes: the postings of the rows that the checkpoint lacks.
//!
//! A posting is never taken back here. One whose row has changed since is only a false lead, and a search checks each.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidegate_event::codec::Malformed;
use tidegate_event::{Change, Entry, RegionName, Run, Version};
use tidegate_query::Index;

/// What a posting costs beyond its bytes.
const OVERHEAD_BYTES: usize = 128;

/// One of an entry's keys in an index, and the entry's own key.
pub(crate) type Posting = (Vec<u8>, Vec<u8>);

/// An index of one region.
#[derive(Clone, Debug)]
pub(crate) struct Filing {
    pub(crate) region: RegionName,
    pub(crate) id: u64,
    pub(crate) index: Arc<Index>,
}

impl Filing {
    pub(crate) fn new(region: RegionName, index: Arc<Index>) -> Self {
        Self { region, id: index.id(), index }
    }

    /// Its name in the checkpoint.
    pub(crate) fn table(&self) -> String {
        format!("index/{:016x}/{}", self.id, self.region)
    }

    /// The keys of an encoded entry, which is empty if it has been removed.
    pub(crate) fn keys(&self, key: &str, entry: &[u8]) -> Result<Vec<Vec<u8>>, Malformed> {
        Ok(Entry::value_of(entry)?.map_or_else(Vec::new, |value| self.index.keys(key, value)))
    }
}

#[derive(Debug)]
pub(crate) struct Postings {
    pub(crate) filing: Filing,
    /// It has those of every change after this record.
    pub(crate) since: u64,
    /// Each with the last record that has made it.
    pub(crate) recent: BTreeMap<Posting, u64>,
}

impl Postings {
    pub(crate) fn new(filing: Filing, since: u64) -> Self {
        Self { filing, since, recent: BTreeMap::new() }
    }

    /// Files the changes of a record. Gives about how many more bytes it holds.
    pub(crate) fn enter(&mut self, record: u64, runs: &[Run]) -> Result<usize, Malformed> {
        let mut bytes = 0;
        for change in
            runs.iter().filter(|run| run.context.source.region == self.filing.region).flat_map(Run::items::<Change<'_>>)
        {
            let Version { key, entry, .. } = change?.version;
            for posting in self.filing.keys(key, entry)? {
                let weight = OVERHEAD_BYTES + posting.len() + key.len();
                bytes += self.recent.insert((posting, key.into()), record).map_or(weight, |_| 0);
            }
        }
        Ok(bytes)
    }
}
