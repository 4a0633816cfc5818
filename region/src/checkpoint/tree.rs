//! Reading a checkpoint in the order of the hash tree.

use redb::ReadableTable;
use tidegate_event::{Branch, Digests, FAN_OUT, LEAVES_PER_BUCKET, Leaf, RegionName};

use super::{Checkpoint, Registers, text};
use crate::{Row, StoreError, Table};

impl Checkpoint {
    /// The digests of each branch's children. That of a child with no entries is zero.
    pub fn digests(&self, region: &RegionName, branches: &[Branch]) -> Result<Vec<Digests>, StoreError> {
        let mut all = vec![[0; FAN_OUT]; branches.len()];
        if !self.tables.contains_key(&Table::entries(region)) {
            return Ok(all);
        }
        self.reading(|| {
            let buckets = self.transaction.open_table(Registers::of(region).digests())?;
            for (branch, digests) in branches.iter().zip(&mut all) {
                let leaves = branch.leaves();
                for row in buckets.range(leaves.start().bucket()..=leaves.end().bucket())? {
                    let (bucket, stored) = row?;
                    let first = bucket.value() * LEAVES_PER_BUCKET as u16;
                    for (leaf, digest) in (first..=u16::MAX).map(Leaf).zip(stored.value()) {
                        if leaves.contains(&leaf) {
                            digests[branch.child_of(leaf)] ^= digest;
                        }
                    }
                }
            }
            Ok(all)
        })
    }

    /// Gives `visit` the rows of each leaf in turn, until it has had about `max_bytes`, by its own count.
    /// Says how many leaves it has had, which is at least one.
    pub fn visit_leaves(
        &self,
        region: &RegionName,
        leaves: &[Leaf],
        max_bytes: usize,
        mut visit: impl FnMut(Row) -> Result<usize, StoreError>,
    ) -> Result<usize, StoreError> {
        let table = Table::entries(region);
        if !self.tables.contains_key(&table) {
            return Ok(leaves.len());
        }
        self.reading(|| {
            let (filed, mut bytes) = (self.transaction.open_table(Registers::of(region).leaves())?, 0);
            for (done, leaf) in leaves.iter().enumerate() {
                if bytes >= max_bytes {
                    return Ok(done);
                }
                let prefix = leaf.0.to_be_bytes();
                for row in filed.range(&prefix[..]..)? {
                    let (name, _) = row?;
                    let Some(key) = name.value().strip_prefix(&prefix) else { break };
                    bytes += self.row(&table, text(key)?)?.map_or(Ok(0), &mut visit)?;
                }
            }
            Ok(leaves.len())
        })
    }
}
