//! Reusing the large buffers that records are read into.
//!
//! They are filled on one thread and dropped on another, at gigabytes a second while a backlog drains. Left to the
//! allocator, that keeps hundreds of megabytes resident.

use bytes::Bytes;
use parking_lot::Mutex;

use crate::StorageError;

/// Reads of other sizes have buffers of their own.
const POOLED_BYTES: std::ops::RangeInclusive<usize> = 128 << 10..=2 << 20;
const SPARE_BUFFERS: usize = 16;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A buffer, and how much of it is in use.
struct Lent(Vec<u8>, usize);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        if spare.len() < SPARE_BUFFERS && POOLED_BYTES.contains(&self.1) {
            spare.push(std::mem::take(&mut self.0));
        }
    }
}

/// So many bytes, all of which `fill` writes.
pub(super) fn filled(
    length: usize,
    fill: impl FnOnce(&mut [u8]) -> Result<(), StorageError>,
) -> Result<Bytes, StorageError> {
    let mut buffer = match POOLED_BYTES.contains(&length) {
        true => SPARE.lock().pop().unwrap_or_else(|| Vec::with_capacity(*POOLED_BYTES.end())),
        false => Vec::new(),
    };
    buffer.resize(length.max(buffer.len()), 0);
    fill(&mut buffer[..length])?;
    Ok(Bytes::from_owner(Lent(buffer, length)))
}
