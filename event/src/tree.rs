//! The hash tree by which two sites find where a region differs. It has the same shape at every site.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::Bucket;

pub const LEAVES_PER_BUCKET: usize = 64;

/// How many children a branch has.
pub const FAN_OUT: usize = 16;

const DEPTH: u8 = 4;

/// The digests of a branch's children. Each is the exclusive or over the entries below it.
pub type Digests = [u64; FAN_OUT];

/// A 64th of a bucket. Unlike a bucket it depends on the whole key, so it also divides a large `{tag}`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Leaf(pub u16);

impl Leaf {
    pub fn of(key: &str) -> Self {
        let place = xxh3_64(key.as_bytes()) >> (64 - LEAVES_PER_BUCKET.ilog2());
        Self(Bucket::of(key).number() * LEAVES_PER_BUCKET as u16 + place as u16)
    }

    pub fn bucket(self) -> u16 {
        self.0 / LEAVES_PER_BUCKET as u16
    }

    pub fn place(self) -> usize {
        usize::from(self.0) % LEAVES_PER_BUCKET
    }
}

/// The leaves whose numbers begin with the same `depth` hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Branch {
    depth: u8,
    first: u16,
}

impl Branch {
    pub const ROOT: Self = Self { depth: 0, first: 0 };

    /// The leaf that it is, if it has no children.
    pub fn as_leaf(self) -> Option<Leaf> {
        (self.depth >= DEPTH).then_some(Leaf(self.first))
    }

    pub fn children(self) -> [Self; FAN_OUT] {
        let depth = self.depth.saturating_add(1);
        std::array::from_fn(|at| Self { depth, first: self.first | (at as u16) << Self::bits_below(depth) })
    }

    pub fn leaves(self) -> RangeInclusive<Leaf> {
        Leaf(self.first)..=Leaf(self.first | ((1_u32 << Self::bits_below(self.depth)) - 1) as u16)
    }

    /// The place of the child that one of its leaves is under.
    pub fn child_of(self, leaf: Leaf) -> usize {
        usize::from(leaf.0 >> Self::bits_below(self.depth.saturating_add(1))) % FAN_OUT
    }

    fn bits_below(depth: u8) -> u32 {
        u32::from(DEPTH.saturating_sub(depth)) * FAN_OUT.ilog2()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_leaf_is_reached_from_the_root() {
        for leaf in [Leaf(0), Leaf::of("k"), Leaf(u16::MAX)] {
            let mut branch = Branch::ROOT;
            while branch.as_leaf().is_none() {
                branch = branch.children()[branch.child_of(leaf)];
                assert!(branch.leaves().contains(&leaf));
            }
            assert_eq!(branch.leaves(), leaf..=leaf);
        }
    }
}
