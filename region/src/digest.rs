//! Digests of the checkpointed entries, finer than a bucket, by which two sites can find where they differ.

use tidegate_event::codec::Malformed;
use tidegate_event::{Bucket, Entry};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub(crate) const LEAVES_PER_BUCKET: usize = 64;

/// A 64th of a bucket. Unlike a bucket it depends on the whole key, so it also divides a large `{tag}`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leaf {
    bucket: Bucket,
    place: u8,
}

impl Leaf {
    pub fn of(key: &str) -> Self {
        Self { bucket: Bucket::of(key), place: (xxh3_64(key.as_bytes()) >> (64 - LEAVES_PER_BUCKET.ilog2())) as u8 }
    }

    pub(crate) fn bucket(self) -> u16 {
        self.bucket.number()
    }

    pub(crate) fn place(self) -> usize {
        self.place.into()
    }

    /// What the leaf's keys are filed under.
    pub(crate) fn prefix(self) -> [u8; 2] {
        (self.bucket() * LEAVES_PER_BUCKET as u16 + u16::from(self.place)).to_be_bytes()
    }
}

/// An entry's share of its leaf's digest, which is the exclusive or of all the shares.
pub(crate) fn share(key: &[u8], entry: &[u8]) -> Result<u64, Malformed> {
    Ok(xxh3_64_with_seed(key, Entry::decode(entry)?.tag().0))
}
