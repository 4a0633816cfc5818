//! Checking a log that is not open, and changing nothing.

use std::ops::Range;

use super::segment::{Label, Map};
use super::shelf::State;
use crate::StorageError;
use crate::disk::Folder;

const CHECK_BYTES: usize = 1 << 20;
const FAULTS_PER_SEGMENT: usize = 20;

/// The records that it holds, and its faults. A torn tail is none.
pub fn inspect(folder: &Folder) -> Result<(Range<u64>, Vec<StorageError>), StorageError> {
    let (mut names, mut faults) = (folder.list()?, Vec::new());
    let is_new = !names.iter().any(|name| name == State::FILE || Label::is_name(name));
    names.retain(|name| Label::is_name(name));
    names.sort();
    let state = if is_new { Ok(State::default()) } else { State::load(folder) };
    let state = state.map_err(|fault| faults.push(fault)).unwrap_or_default();
    if let Some(newest) = state.newest.filter(|newest| *newest >= state.first_kept()) {
        faults.extend(folder.open(&Label::name_of(newest)).err());
    }
    let firsts: Vec<u64> = names.iter().filter_map(|name| name.split('.').next()?.parse().ok()).collect();
    let mut held = state.first_kept()..state.first_kept();
    if let Some(first) = firsts.first().filter(|first| **first > held.start && faults.is_empty()) {
        let cause = format!("no segment holds records {} to {}", held.start, first - 1);
        faults.push(StorageError::Damaged { file: folder.path().into(), offset: 0, cause });
    }
    for (place, name) in names.iter().enumerate() {
        match segment(folder, name, held.start, firsts.get(place + 1).copied()) {
            Ok((end, found)) => {
                held.end = held.end.max(end);
                faults.extend(found);
            }
            Err(fault) => faults.push(fault),
        }
    }
    Ok((held, faults))
}

/// Gives where its records end. Unless it is the last, that must be where the next segment begins.
fn segment(
    folder: &Folder,
    name: &str,
    from: u64,
    next: Option<u64>,
) -> Result<(u64, Vec<StorageError>), StorageError> {
    let (map, synced) = Map::scan(folder, Label::read(&folder.open(name)?)?)?;
    let (mut index, end, mut faults) = (from.max(map.label.first()), next.unwrap_or(map.next_index()), Vec::new());
    while index < end.min(map.next_index() + 1) && faults.len() < FAULTS_PER_SEGMENT {
        index += match map.stretch(index..end, CHECK_BYTES).read() {
            Ok(records) => records.len() as u64,
            Err(StorageError::Damaged { .. }) if next.is_none() && map.start_of(index) >= synced => {
                return Ok((index, faults));
            }
            Err(fault) => {
                faults.push(fault);
                1
            }
        };
    }
    Ok((end, faults))
}
