//! Asking for rows some steps before they are needed.
//!
//! Finding a row in a large table is a chain of misses, in the processor's caches and its table of pages, each of
//! which takes longer than deciding a write. Asked for in a tight loop, several rows' misses overlap.

use std::collections::VecDeque;
use std::iter::Fuse;

use branches::{prefetch_read_data, prefetch_write_data};

use crate::memory::Rows;

/// So many keys' rows are asked for at once, with the slots of as many that follow.
const STEPS: usize = 16;

const LINE_BYTES: usize = 64;
/// The processor follows a longer row by itself.
const ROW_BYTES: usize = 320;
/// A row's count of references, which lies before its bytes.
const COUNT_BYTES: usize = 8;

/// Items, each with the hash of its key.
pub(crate) struct Ahead<T, I> {
    source: Fuse<I>,
    /// The first is the current one, once any is `given`.
    window: VecDeque<(u64, T)>,
    given: usize,
    /// Whether the rows are to be changed.
    is_writing: bool,
}

impl<T, I: Iterator<Item = (u64, T)>> Ahead<T, I> {
    pub(crate) fn reading(source: I) -> Self {
        Self { source: source.fuse(), window: VecDeque::new(), given: 0, is_writing: false }
    }

    pub(crate) fn writing(source: I) -> Self {
        Self { is_writing: true, ..Self::reading(source) }
    }

    #[inline]
    pub(crate) fn next(&mut self, rows: Option<&Rows>) -> Option<&(u64, T)> {
        self.window.pop_front();
        if self.given.is_multiple_of(STEPS) {
            let known = self.window.len();
            self.window.extend(self.source.by_ref().take(2 * STEPS - known));
            rows.into_iter().for_each(|rows| self.fetch(rows, known));
        }
        self.given += 1;
        self.window.front()
    }

    /// The slots of the first `known` have been asked for.
    fn fetch(&self, rows: &Rows, known: usize) {
        let prefetch = |line: *const u8| {
            if self.is_writing { prefetch_write_data::<_, 0>(line) } else { prefetch_read_data::<_, 0>(line) }
        };
        let slot = |(hash, _): &(u64, T)| rows.iter_hash(*hash).next();
        for slot in self.window.iter().skip(known).filter_map(slot) {
            let start = std::ptr::from_ref(slot).cast::<u8>();
            prefetch(start);
            prefetch(start.wrapping_add(size_of_val(slot) - 1));
        }
        let mut starts = [std::ptr::from_ref(rows).cast::<u8>(); STEPS];
        for (start, (_, row)) in starts.iter_mut().zip(self.window.iter().take(STEPS).filter_map(slot)) {
            *start = row.bytes[..].as_ptr().wrapping_sub(COUNT_BYTES);
        }
        for offset in (0..ROW_BYTES).step_by(LINE_BYTES) {
            starts.iter().take(self.window.len()).for_each(|start| prefetch(start.wrapping_add(offset)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_comes_once_and_in_order() {
        for count in [0, 1, 2 * STEPS as u64, 100] {
            let mut ahead = Ahead::reading((0..count).map(|hash| (hash, ())));
            assert!(std::iter::from_fn(|| ahead.next(None).map(|(hash, ())| *hash)).eq(0..count));
        }
    }
}
