//! The two ways in which an entry's siblings change: another site's version is joined to it, or a write replaces it.

use tidegate_event::{Dot, Entry, Extent, Sibling, Siblings, Vector};

use crate::Past;

/// Of how many epochs, the latest, a new entry names the evicted writes.
const NAMED_EVICTIONS: usize = 8;

/// The entry that has seen both `ours` and `theirs`, before any resolver has run; none if there is nothing to record.
///
/// If `past` turns one of their writes away, the result names it as replaced even though no sibling changes. Passing
/// that on removes the write from the site that still holds it.
#[inline]
pub fn merge<'a>(ours: Option<&Entry<'a>>, theirs: &Entry<'a>, past: &Past) -> Option<Entry<'a>> {
    let held = ours.map_or(&[][..], |ours| &ours.siblings);
    let is_named = |dot: Dot<'_>| ours.is_some_and(|ours| ours.covers(dot));
    let is_new = |dot: Dot<'_>| !is_named(dot) && !past.has_seen(dot);
    let stays = |write: &&Sibling<'_>| {
        (theirs.holds(write.dot) || !theirs.covers(write.dot)) && !past.cleared.covers(write.dot)
    };
    let mut siblings = Siblings::new();
    theirs.siblings.iter().filter(|write| is_new(write.dot)).for_each(|write| siblings.push(*write));
    let was_evicted = |write: &&Sibling<'_>| past.was_evicted(write.dot) && !is_named(write.dot);
    let fuller = |write: &Sibling<'a>| {
        *theirs.sibling(write.dot).filter(|theirs| theirs.extent.rank() > write.extent.rank()).unwrap_or(write)
    };
    if siblings.is_empty() && held.iter().all(|write| stays(&write) && fuller(write).extent == write.extent) {
        let is_turned_away =
            |write: &Sibling<'_>| !is_named(write.dot) && past.is_over(write.dot) && !past.cleared.covers(write.dot);
        let has_news = theirs.siblings.iter().any(is_turned_away) || theirs.replaced.iter().any(is_new);
        if !has_news || theirs.siblings.iter().any(|write| was_evicted(&write)) {
            return None;
        }
        siblings.extend_from_slice(held);
    } else if !ours.is_some_and(|ours| past.is_inert(ours)) {
        siblings.extend(held.iter().filter(stays).map(fuller));
    }
    // The result would name a write that was only evicted as replaced, so it takes that in again.
    siblings.extend(theirs.siblings.iter().filter(was_evicted).copied());
    #[cfg(feature = "simulation")]
    if crate::sabotage::Sabotage::DiscardLosers.is_planted() {
        siblings = siblings.into_iter().max_by_key(|write| write.dot).into_iter().collect();
    }
    Some(Entry::new(siblings, theirs.dots().chain(ours.into_iter().flat_map(Entry::dots))))
}

/// As [`merge`], but a write that both have takes their form of it, even a lesser one, unless site `here` made it.
/// This is how a changed filter takes back what it has sent.
pub fn recast<'a>(ours: Option<&Entry<'a>>, theirs: &Entry<'a>, past: &Past, here: &str) -> Option<Entry<'a>> {
    let merged = merge(ours, theirs, past);
    let (mut entry, mut has_changed) = (merged.as_ref().or(ours)?.clone(), merged.is_some());
    for write in entry.siblings.iter_mut().filter(|write| write.dot.site != here && write.extent != Extent::Evicted) {
        if let Some(form) = theirs.sibling(write.dot).filter(|form| form.extent != write.extent) {
            (*write, has_changed) = (*form, true);
        }
    }
    has_changed.then(|| Entry::new(entry.siblings, entry.replaced.iter()))
}

/// The entry after a local write, which has seen all that this site holds.
///
/// A vector would grow with every epoch that wrote the key, so a write is no longer named once every site is
/// known to have one that replaced it.
#[inline]
pub fn overwrite<'a, 'old: 'a>(old: Option<&Entry<'old>>, write: Sibling<'a>, past: &Past) -> Entry<'a> {
    let Some(old) = old else { return Entry::new([write].into(), []) };
    let is_everywhere = |dot: Dot<'_>| past.forgotten.covers(dot);
    let is_gone_everywhere = |dot: &Dot<'_>| {
        is_everywhere(*dot)
            && (old.siblings.iter().all(|write| is_everywhere(write.dot))
                || old.dots().any(|later| later.site == dot.site && later.time > dot.time && is_everywhere(later)))
    };
    let mut seen = Vector::default();
    old.dots().filter(|dot| old.holds(*dot) || !is_gone_everywhere(dot)).for_each(|dot| seen.raise(dot));
    Entry::new([write].into(), seen.iter())
}

/// The entry after a local write to a key that has none. Other sites may hold a write of it that was evicted here, and
/// this one has come after that.
#[inline]
pub fn create<'a>(write: Sibling<'a>, past: &'a Past) -> Entry<'a> {
    let mut evicted: Vec<_> = past.evicted.dots().collect();
    evicted.sort_unstable();
    Entry::new([write].into(), evicted.into_iter().rev().take(NAMED_EVICTIONS))
}

#[cfg(test)]
mod tests;
