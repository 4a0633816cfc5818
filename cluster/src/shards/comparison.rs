//! Reading a region in the order of the hash tree, over all of its shards.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::try_join_all;
use tidegate_event::{BUCKETS, Branch, Digests, FAN_OUT, LEAVES_PER_BUCKET, Leaf, Marks, RegionName};
use tidegate_queue::Regions;

use super::{Shards, Survey};
use crate::network::unpack;
use crate::state::{Answer, Frozen, Question, Sight};
use crate::{Catalog, RegionKind, ShardError, ShardId, Stored};

/// A region, no older than a survey of it. It reads checkpoints, and pins none.
#[derive(Debug)]
pub struct Comparison {
    shards: Shards,
    catalog: Arc<Catalog>,
    kind: RegionKind,
    frozen: BTreeMap<ShardId, Frozen>,
    /// The digest of each leaf, for a sight that has none stored.
    leaves: Option<Vec<u64>>,
}

impl Shards {
    /// Any sight but the whole takes a scan of the region.
    pub async fn compare(&self, survey: &Survey, region: &RegionName, sight: Sight) -> Result<Comparison, ShardError> {
        let (catalog, kind) = (survey.catalog.clone(), survey.catalog.kind_of(region.as_str())?);
        let frozen = catalog.shards_of(kind).filter_map(|id| {
            let shard = survey.shards.get(&id)?;
            Some((id, Frozen { region: region.clone(), epoch: shard.epoch, index: shard.head, sight: sight.clone() }))
        });
        let frozen: BTreeMap<_, _> = frozen.collect();
        let leaves = if sight == Sight::All { None } else { Some(self.digest_leaves(&frozen).await?) };
        Ok(Comparison { shards: self.clone(), kind, frozen, catalog, leaves })
    }

    async fn digest_leaves(&self, shards: &BTreeMap<ShardId, Frozen>) -> Result<Vec<u64>, ShardError> {
        let mut leaves = vec![0; usize::from(BUCKETS) * LEAVES_PER_BUCKET];
        for (id, frozen) in shards {
            let mut next = Some(None);
            while let Some(after) = next {
                let answer = self.ask(*id, Question::Shares(frozen.clone(), after)).await?;
                let (shares, last) = unpack!(answer, Answer::Shares(shares, last) => (shares, last))?;
                shares.into_iter().for_each(|(leaf, share)| leaves[usize::from(leaf.0)] ^= share);
                next = last.map(Some);
            }
        }
        Ok(leaves)
    }
}

impl Comparison {
    /// The digests of each branch's children.
    pub async fn digests(&self, branches: &[Branch]) -> Result<Vec<Digests>, ShardError> {
        if let Some(leaves) = &self.leaves {
            let digest = |branch: Branch| {
                let (first, last) = branch.leaves().into_inner();
                leaves[usize::from(first.0)..=usize::from(last.0)].iter().fold(0, |sum, leaf| sum ^ leaf)
            };
            return Ok(branches.iter().map(|branch| branch.children().map(digest)).collect());
        }
        let mut sums = vec![[0; FAN_OUT]; branches.len()];
        for answer in self.ask_all(|frozen| Question::Digests(frozen, branches.to_vec())).await? {
            let digests = unpack!(answer, Answer::Digests(digests) => digests)?;
            sums.as_flattened_mut().iter_mut().zip(digests.as_flattened()).for_each(|(sum, digest)| *sum ^= digest);
        }
        Ok(sums)
    }

    /// The outlines of the entries in the first leaves, and how many leaves that is: at least one.
    pub async fn outlines(&self, leaves: &[Leaf]) -> Result<(usize, Vec<Stored>), ShardError> {
        let (mut count, mut outlines) = (leaves.len(), Vec::new());
        for answer in self.ask_all(|frozen| Question::Outlines(frozen, leaves.to_vec())).await? {
            let (answered, found) = unpack!(answer, Answer::Stored(answered, found) => (answered, found))?;
            count = count.min(answered);
            outlines.extend(found);
        }
        if count < leaves.len() {
            let answered: BTreeSet<_> = leaves[..count].iter().collect();
            outlines.retain(|outline| answered.contains(&Leaf::of(&outline.key)));
        }
        Ok((count, outlines))
    }

    /// The entries of the first keys, and how many keys that is: at least one. Keys of one bucket should be together.
    pub async fn entries(&self, keys: &[&str]) -> Result<(usize, Vec<Stored>), ShardError> {
        let shard_of = |key: &&str| self.catalog.shard_of(self.kind, key);
        let Some(shard) = keys.first().map(shard_of) else { return Ok((0, Vec::new())) };
        let asked = keys.iter().take_while(|key| shard_of(key) == shard).take(4096).map(|key| (*key).to_owned());
        let (question, most) = (Question::Entries(self.frozen[&shard].clone(), asked.collect()), keys.len());
        unpack!(self.shards.ask(shard, question).await?, Answer::Stored(count, found) => (count.min(most), found))
    }

    /// The entries of these regions that transactions may have joined to the key, all as of one moment.
    pub async fn kin(&self, regions: &Regions, key: &str) -> Result<Vec<(RegionName, Stored)>, ShardError> {
        let shard = self.catalog.shard_of(self.kind, key);
        let question = Question::Kin(self.frozen[&shard].clone(), regions.clone(), key.into());
        unpack!(self.shards.ask(shard, question).await?, Answer::Kin(kin) => kin)
    }

    /// The writes whose absence from what has been read so far proves nothing. Entries are evicted during a comparison too.
    pub async fn unvouched(&self, region: &RegionName) -> Result<Marks, ShardError> {
        let survey = self.shards.survey().await?;
        let is_intact = self
            .frozen
            .iter()
            .all(|(id, frozen)| survey.shards.get(id).is_some_and(|shard| shard.epoch == frozen.epoch));
        if is_intact && survey.catalog.kind_of(region.as_str()).is_ok() {
            Ok(survey.unvouched(region))
        } else {
            Err(ShardError::Overtaken)
        }
    }

    /// Whether all of its keys are kin.
    pub fn is_replicated(&self) -> bool {
        self.kind == RegionKind::Replicate
    }

    async fn ask_all(&self, question: impl Fn(Frozen) -> Question) -> Result<Vec<Answer>, ShardError> {
        try_join_all(self.frozen.iter().map(|(id, frozen)| self.shards.ask(*id, question(frozen.clone())))).await
    }
}
