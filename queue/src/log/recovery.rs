//! Opening a log after any kind of stop. Only the last segment is read, however long the backlog.

use std::collections::VecDeque;

use super::segment::{Label, Map};
use super::shelf::{Shelf, State};
use crate::StorageError;
use crate::disk::Folder;

const CHECK_BYTES: usize = 1 << 20;

pub(super) fn recover(folder: &Folder, cache_bytes: usize) -> Result<Shelf, StorageError> {
    // A killed process may have left changes that only the page cache holds. They are relied on from here.
    folder.sync()?;
    let names = folder.list()?;
    let mut segments = VecDeque::new();
    for name in names.iter().filter(|name| Label::is_name(name)) {
        let file = folder.open(name)?;
        segments.push_back((Label::read(&file)?, file.length()?));
    }
    for draft in names.iter().filter(|name| name.strip_suffix(".new").is_some_and(Label::is_name)) {
        folder.remove(draft)?;
    }
    if segments.is_empty() && !names.iter().any(|name| name == State::FILE) {
        State::default().save(folder)?;
    }
    let state = State::load(folder)?;
    if let Some(newest) = state.newest.filter(|newest| *newest >= state.first_kept()) {
        folder.open(&Label::name_of(newest))?;
    }
    let active = segments.pop_back().map(|(label, _)| open_last(folder, label)).transpose()?;
    let mut shelf = Shelf::new(state, segments, active, cache_bytes);
    for label in take_purged(&mut shelf, state.first_kept()) {
        folder.remove(&label.name())?;
    }
    Ok(shelf)
}

/// Takes the segments that end before `first_kept` off the shelf. The last stays if appends can continue it.
pub(super) fn take_purged(shelf: &mut Shelf, first_kept: u64) -> Vec<Label> {
    let extents = shelf.extents();
    let whole = extents.iter().skip(1).take_while(|next| next.first <= first_kept).count();
    let mut labels: Vec<_> = shelf.sealed.drain(..whole).map(|(label, _)| label).collect();
    labels.extend(shelf.active.take_if(|map| map.next_index() < first_kept).map(|map| map.label));
    labels
}

/// Checks every record. A fault in what was never synced is a torn tail, and is cut off with all that follows.
/// A fault in what was synced is damage: it is reported, and stops only those who need that record.
fn open_last(folder: &Folder, label: Label) -> Result<Map, StorageError> {
    let (mut map, synced) = Map::scan(folder, label)?;
    let mut index = label.first();
    while index < map.next_index() {
        match map.stretch(index..u64::MAX, CHECK_BYTES).read() {
            Ok(records) => index += records.len() as u64,
            Err(damage @ StorageError::Damaged { .. }) if map.start_of(index) < synced => {
                tracing::error!("{damage}");
                index += 1;
            }
            Err(StorageError::Damaged { file, offset, .. }) => {
                tracing::warn!(?file, offset, "cutting off a torn record at the end of the log");
                break;
            }
            Err(other) => return Err(other),
        }
    }
    map.cut(index)?;
    Ok(map)
}
