//! What a log keeps in memory: its segments, maps of a few of them, and its newest records.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::segment::{Label, Map, Stretch};
use super::{Extent, Record, RecordId, Vote};
use crate::StorageError;
use crate::disk::Folder;

/// Readers at different places in the backlog each keep a sealed segment mapped, up to this many.
const SEALED_MAPS: usize = 8;

const STATE_MAGIC: &[u8; 8] = b"TIDERAFT";
const STATE_FORMAT: u32 = 1;

/// What a log stores beside its records.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) vote: Option<Vote>,
    pub(super) purged: Option<RecordId>,
    /// The first index of the newest segment, without which its loss would look like a shorter log.
    pub(super) newest: Option<u64>,
}

impl State {
    pub(super) const FILE: &str = "raft-state";

    pub(super) fn load(folder: &Folder) -> Result<Self, StorageError> {
        folder.open(Self::FILE)?.load(1024, STATE_MAGIC, STATE_FORMAT)
    }

    pub(super) fn save(&self, folder: &Folder) -> Result<(), StorageError> {
        folder.save(Self::FILE, STATE_MAGIC, STATE_FORMAT, self)
    }

    pub(super) fn first_kept(&self) -> u64 {
        self.purged.map_or(0, |id| id.index + 1)
    }
}

#[derive(Debug)]
pub(super) struct Shelf {
    pub(super) state: State,
    /// Sealed segments and their lengths, oldest first.
    pub(super) sealed: VecDeque<(Label, u64)>,
    /// The segment being written. It maps only durable records.
    pub(super) active: Option<Map>,
    /// Least recently used first.
    maps: VecDeque<Map>,
    /// The newest records, including all that are not durable yet.
    tail: VecDeque<Record>,
    tail_bytes: usize,
    cache_bytes: usize,
}

fn weight(record: &Record) -> usize {
    record.payload.len() + 2 * size_of::<Record>()
}

impl Shelf {
    pub(super) fn new(state: State, sealed: VecDeque<(Label, u64)>, active: Option<Map>, cache_bytes: usize) -> Self {
        Self { state, sealed, active, maps: VecDeque::new(), tail: VecDeque::new(), tail_bytes: 0, cache_bytes }
    }

    pub(super) fn span(&self) -> Range<u64> {
        let first = self.labels().next().map(Label::first).or(self.tail.front().map(|record| record.id.index));
        let end = self.tail.back().map(|record| record.id.index + 1).or(self.active.as_ref().map(Map::next_index));
        let start = self.state.purged.map_or(first.unwrap_or(0), |id| id.index + 1);
        start..end.unwrap_or(0).max(start)
    }

    pub(super) fn extents(&self) -> Vec<Extent> {
        let segments = self.sealed.iter().copied().chain(self.active.iter().map(|map| (map.label, map.end.into())));
        segments.map(|(label, bytes)| Extent { first: label.first(), created: label.created, bytes }).collect()
    }

    /// A sealed segment that is not mapped counts as a whole.
    pub(super) fn bytes_from(&self, index: u64) -> u64 {
        let holder = self.labels().rfind(|label| label.first() <= index);
        let later =
            self.extents().into_iter().filter(|extent| holder.is_none_or(|holder| extent.first >= holder.first()));
        let map =
            holder.and_then(|holder| self.active.iter().chain(&self.maps).find(|map| map.label.salt == holder.salt));
        later.map(|extent| extent.bytes).sum::<u64>() - map.map_or(0, |map| map.start_of(index).into())
    }

    pub(super) fn append(&mut self, records: &[Record]) {
        self.tail_bytes += records.iter().map(weight).sum::<usize>();
        self.tail.extend(records.iter().cloned());
    }

    pub(super) fn purge(&mut self, id: RecordId) {
        self.state.purged = Some(id);
        self.forget(|record| record.id.index <= id.index);
    }

    /// Drops the cached records that `doomed` picks, and the maps that may describe them.
    pub(super) fn forget(&mut self, doomed: impl Fn(&Record) -> bool) {
        self.tail.retain(|record| !doomed(record));
        self.tail_bytes = self.tail.iter().map(weight).sum();
        self.maps.clear();
    }

    /// Shrinks the cache to its limit, as far as its records are durable.
    pub(super) fn trim(&mut self) {
        let durable = self.active.as_ref().map_or(0, Map::next_index);
        while self.tail_bytes > self.cache_bytes
            && let Some(record) = self.tail.pop_front_if(|record| record.id.index < durable)
        {
            self.tail_bytes -= weight(&record);
        }
    }

    /// Makes `next` the segment being written.
    pub(super) fn roll(&mut self, next: Map) {
        if let Some(full) = self.active.replace(next) {
            self.sealed.push_back((full.label, full.end.into()));
            self.remember(full);
        }
    }

    pub(super) fn cached(&self, range: Range<u64>, max_bytes: usize) -> Option<Vec<Record>> {
        if range.start >= range.end.min(self.span().end) {
            return Some(Vec::new());
        }
        let skipped = range.start.checked_sub(self.tail.front()?.id.index)?;
        let mut bytes = 0;
        let wanted = self.tail.range(skipped as usize..).take_while(|record| {
            let had_room = bytes == 0 || bytes < max_bytes;
            bytes += weight(record);
            had_room && record.id.index < range.end
        });
        Some(wanted.cloned().collect())
    }

    fn labels(&self) -> impl DoubleEndedIterator<Item = &Label> {
        self.sealed.iter().map(|(label, _)| label).chain(self.active.iter().map(|map| &map.label))
    }

    fn map(&mut self, label: Label) -> Option<&Map> {
        let is_it = |map: &Map| map.label.salt == label.salt;
        if let Some(map) = self.maps.iter().position(is_it).and_then(|at| self.maps.remove(at)) {
            self.maps.push_back(map);
        }
        self.active.iter().chain(self.maps.back()).find(|map| is_it(map))
    }

    fn remember(&mut self, map: Map) {
        if self.maps.len() == SEALED_MAPS {
            self.maps.pop_front();
        }
        self.maps.push_back(map);
    }
}

/// Where records are to be had.
pub(super) enum Found {
    Cached(Vec<Record>),
    OnDisk(Stretch),
}

/// Finds the first records of `range`, in the cache or in one segment. The lock is never held while the disk works.
pub(super) fn find(
    shelf: &Mutex<Shelf>,
    folder: &Folder,
    range: Range<u64>,
    max_bytes: usize,
) -> Result<Found, StorageError> {
    let mut locked = shelf.lock();
    if let Some(records) = locked.cached(range.clone(), max_bytes) {
        return Ok(Found::Cached(records));
    }
    let Some(label) = locked.labels().rfind(|label| label.first() <= range.start).copied() else {
        let cause = format!("no segment holds record {}", range.start);
        return Err(StorageError::Damaged { file: folder.path().into(), offset: 0, cause });
    };
    if let Some(map) = locked.map(label) {
        return Ok(Found::OnDisk(map.stretch(range, max_bytes)));
    }
    drop(locked);
    let (map, _) = Map::scan(folder, label)?;
    let stretch = map.stretch(range, max_bytes);
    shelf.lock().remember(map);
    Ok(Found::OnDisk(stretch))
}
