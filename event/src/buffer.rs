//! Reusing the large buffers that requests, records and batches pass through.
//!
//! They are filled on one thread and dropped on another, at gigabytes a second. Left to the allocator, that costs a
//! page fault for every 4 KiB, and keeps hundreds of megabytes resident.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut, RangeInclusive};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

/// The allocator does well with smaller ones, and larger ones are rare.
const REUSED_BYTES: RangeInclusive<usize> = 32 << 10..=3 << 20;
const SPARE_BYTES: usize = 16 << 20;
/// Less than this is not worth a copy.
const SLACK_BYTES: usize = 64;

static SPARE: Mutex<Spare> = Mutex::new(Spare { buffers: VecDeque::new(), bytes: 0 });

#[derive(Default)]
struct Spare {
    /// The longest unused first.
    buffers: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl Spare {
    fn shared() -> MutexGuard<'static, Self> {
        SPARE.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&mut self, bytes: usize) -> Option<Vec<u8>> {
        let place = self.buffers.iter().rposition(|spare| (bytes..=bytes + bytes / 2).contains(&spare.capacity()))?;
        self.buffers.remove(place).inspect(|taken| self.bytes -= taken.capacity())
    }

    fn give(&mut self, buffer: Vec<u8>) {
        self.bytes += buffer.capacity();
        self.buffers.push_back(buffer);
        while self.bytes > SPARE_BYTES {
            self.bytes -= self.buffers.pop_front().map_or(0, |oldest| oldest.capacity());
        }
    }
}

/// A vector of bytes that is kept for another use when it is dropped.
#[derive(Debug, Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// An empty one.
    pub fn with_capacity(bytes: usize) -> Self {
        let mut buffer = Self::used(bytes);
        buffer.clear();
        buffer
    }

    /// One of this length, to be overwritten: it holds whatever its last user has left.
    pub fn with_length(bytes: usize) -> Self {
        let mut buffer = Self::used(bytes);
        buffer.resize(bytes, 0);
        buffer
    }

    fn used(bytes: usize) -> Self {
        let spare = REUSED_BYTES.contains(&bytes).then(|| Spare::shared().take(bytes));
        Self(spare.flatten().unwrap_or_else(|| Vec::with_capacity(bytes)))
    }

    /// Moves the contents to a buffer with about this much room in all.
    pub(crate) fn refit(&mut self, bytes: usize) {
        let mut other = Self::with_capacity(bytes);
        other.extend_from_slice(self);
        *self = other;
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if REUSED_BYTES.contains(&self.capacity()) {
            Spare::shared().give(std::mem::take(&mut self.0));
        }
    }
}

impl From<Buffer> for Bytes {
    fn from(mut buffer: Buffer) -> Self {
        // Whoever holds the result is charged for its length, so it must not hide a much larger buffer.
        if buffer.capacity() > 2 * buffer.len() + SLACK_BYTES {
            buffer.refit(buffer.len());
        }
        if REUSED_BYTES.contains(&buffer.capacity()) {
            Self::from_owner(buffer)
        } else {
            std::mem::take(&mut buffer.0).into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_buffers_are_kept_and_none_is_given_for_a_much_smaller_need() {
        let mut spare = Spare::default();
        (0..40).for_each(|number| spare.give(vec![number; 1 << 20]));
        assert_eq!((spare.bytes, spare.take(1 << 19), spare.take(2 << 20)), (SPARE_BYTES, None, None));
        let taken = Vec::from_iter(std::iter::from_fn(|| spare.take(900_000)).map(|buffer| buffer[0]));
        assert_eq!((taken, spare.bytes), (Vec::from_iter((24..40).rev()), 0));
    }
}
