//! Asking for rows some steps before they are needed.
//!
//! Finding a row in a large table is a chain of cache misses, each of which takes longer than deciding a write. Here
//! they pass while earlier writes are worked on.

use std::collections::VecDeque;

use branches::prefetch_read_data as prefetch;

use crate::memory::Rows;

/// A key's slot is asked for twice this many steps ahead, and its row this many.
const STEPS: usize = 6;

const LINE_BYTES: usize = 64;
/// The processor follows a longer row by itself.
const ROW_BYTES: usize = 320;
/// An `Arc`'s counts, which lie before its bytes.
const COUNT_BYTES: usize = 16;

/// Items, each with the hash of its key.
pub(crate) struct Ahead<T, I> {
    source: I,
    /// The first is the current one, once it `has_begun`.
    window: VecDeque<(u64, T)>,
    has_begun: bool,
}

impl<T, I: Iterator<Item = (u64, T)>> Ahead<T, I> {
    pub(crate) fn new(source: I) -> Self {
        Self { source, window: VecDeque::new(), has_begun: false }
    }

    #[inline(always)]
    pub(crate) fn next(&mut self, rows: Option<&Rows>) -> Option<&(u64, T)> {
        if std::mem::replace(&mut self.has_begun, true) {
            self.window.pop_front();
        }
        let slot = |hash: u64| rows?.iter_hash(hash).next();
        while self.window.len() < 2 * STEPS
            && let Some(item) = self.source.next()
        {
            if let Some(slot) = slot(item.0) {
                fetch(std::ptr::from_ref(slot).cast(), size_of_val(slot));
            }
            self.window.push_back(item);
        }
        if let Some((_, row)) = self.window.get(STEPS).and_then(|(hash, _)| slot(*hash)) {
            fetch(row.bytes.as_ptr().wrapping_sub(COUNT_BYTES), ROW_BYTES.min(COUNT_BYTES + row.bytes.len()));
        }
        self.window.front()
    }
}

#[inline(always)]
fn fetch(start: *const u8, length: usize) {
    for offset in (0..length).step_by(LINE_BYTES).chain([length - 1]) {
        prefetch::<_, 0>(start.wrapping_add(offset));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_comes_once_and_in_order() {
        for count in [0, 1, 2 * STEPS as u64, 100] {
            let mut ahead = Ahead::new((0..count).map(|hash| (hash, ())));
            assert!(std::iter::from_fn(|| ahead.next(None).map(|(hash, ())| *hash)).eq(0..count));
        }
    }
}
