//! One repair of one region: it walks down the two hash trees to the leaves that differ, compares their keys, and
//! pushes what the remote site lacks.

mod judge;
mod kin;
mod parcel;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use tidegate_cluster::{Comparison, RepairProgress, SenderDefinition, Shards, Sight, Stored, Survey};
use tidegate_conflict::Past;
use tidegate_event::{Branch, Bucket, CLEAR_KEY, Entry, FAN_OUT, Leaf, Marks, RegionName, codec, key_tag};
use tidegate_wire::{MAX_ASKED, Manner, Request, Response, WireError};

pub use self::judge::Lack;
use self::judge::{Judge, Loan, Remedy};
use self::kin::Kin;
use self::parcel::Parcel;
use crate::LinkError;
use crate::peer::Peer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Count,
    Mend,
}

#[derive(Clone, Debug)]
pub struct Difference {
    pub region: RegionName,
    pub key: String,
    pub lack: Lack,
}

pub(crate) struct Repair {
    region: RegionName,
    purpose: Purpose,
    ours: Comparison,
    judge: Judge,
    /// One for each manner.
    parcels: [Parcel; 3],
    kin: Kin,
    /// The writes that the remote site lacks, and this one has evicted.
    pub(crate) gaps: Marks,
    /// Whether the remote site has the region.
    pub(crate) is_wanted: bool,
    /// Whether it lacked a clear, which is yet to be counted.
    lacks_clear: bool,
    /// The leaves still to compare, in order, and whether the remote site has any entry in each.
    leaves: VecDeque<(Leaf, bool)>,
    all_leaves: usize,
    differences: u64,
}

impl Repair {
    /// Finds the leaves that differ. With `trusts_queue`, what has changed since the survey is left to the sender's
    /// queue, so that each such change still makes its own event.
    pub(crate) async fn begin(
        shards: &Shards,
        sender: &SenderDefinition,
        peer: &mut Peer,
        survey: &Survey,
        region: &RegionName,
        purpose: Purpose,
        trusts_queue: bool,
    ) -> Result<Self, LinkError> {
        let (learned, settled, cleared) =
            (survey.held(region, &survey.seen(region)), survey.settled(region), survey.cleared(region));
        let mut parcels = [Manner::Merge, Manner::Recast, Manner::Release]
            .map(|manner| Parcel::new(shards.site(), region, survey.epoch(), manner));
        let mut theirs = compare(peer, region).await?;
        let lacks_clear = theirs.as_ref().is_some_and(|theirs| !theirs.cleared.includes(&cleared));
        if purpose == Purpose::Mend && lacks_clear {
            parcels[0].add(peer, CLEAR_KEY, &Entry::without(cleared.dots())).await?;
            parcels[0].send(peer).await?;
            theirs = compare(peer, region).await?;
        }
        let (is_wanted, ours) = (theirs.is_some(), Past { learned, settled, cleared, ..Past::default() });
        let (loan, sight) = match sender.filters(region) {
            true => (
                Some(Loan::new(shards, &shards.board().await?.atlas, &sender.site, region)),
                Sight::Lent(sender.queue.lens.clone(), sender.site.clone()),
            ),
            false => (None, Sight::All),
        };
        let judge = Judge { ours, theirs: theirs.unwrap_or_default(), trusts_queue, loan };
        let (ours, region, leaves) = (shards.compare(survey, region, sight).await?, region.clone(), VecDeque::new());
        let mut repair = Self {
            region,
            purpose,
            ours,
            judge,
            parcels,
            kin: Kin::new(shards.site(), sender, survey.epoch()),
            gaps: Marks::default(),
            is_wanted,
            lacks_clear,
            leaves,
            all_leaves: 0,
            differences: 0,
        };
        if is_wanted || purpose == Purpose::Count {
            repair.descend(peer).await?;
        }
        Ok(repair)
    }

    pub(crate) fn progress(&self) -> RepairProgress {
        let done = 1.0 - self.leaves.len() as f64 / self.all_leaves.max(1) as f64;
        RepairProgress { done, differences: self.differences }
    }

    /// Deals with the next leaves, and gives the differences in them; none at the end.
    pub(crate) async fn step(&mut self, peer: &mut Peer) -> Result<Option<Vec<Difference>>, LinkError> {
        if std::mem::take(&mut self.lacks_clear) {
            self.differences += 1;
            return Ok(Some(vec![Difference {
                region: self.region.clone(),
                key: CLEAR_KEY.into(),
                lack: Lack::Clear,
            }]));
        } else if self.leaves.is_empty() {
            return Ok(None);
        }
        let outlines = self.outlines(peer).await?;
        self.judge.ours.evicted = self.ours.unvouched(&self.region).await?;
        let (mut found, mut keys) = (Vec::new(), Vec::new());
        for (key, (ours, theirs)) in &outlines {
            self.judge.note_gaps(ours.as_ref(), theirs.as_deref(), &mut self.gaps)?;
            if let Some(Remedy { lack, .. }) = self.judge.rule(ours.as_ref(), theirs.as_deref())? {
                found.extend(lack.map(|lack| Difference { region: self.region.clone(), key: key.clone(), lack }));
                keys.push(key.as_str());
            }
        }
        if self.purpose == Purpose::Mend {
            keys.sort_by_cached_key(|key| (Bucket::of(key), key_tag(key)));
            self.mend(peer, &keys, &outlines).await?;
        }
        self.differences += found.len() as u64;
        Ok(Some(found))
    }

    async fn descend(&mut self, peer: &mut Peer) -> Result<(), LinkError> {
        let mut level = vec![(Branch::ROOT, self.is_wanted)];
        while level.first().is_some_and(|(branch, _)| branch.as_leaf().is_none()) {
            let mut below = Vec::new();
            for part in level.chunks(MAX_ASKED) {
                let ours = self.ours.digests(&part.iter().map(|(branch, _)| *branch).collect::<Vec<_>>()).await?;
                let asked: Vec<_> = part.iter().filter(|(_, is_there)| *is_there).map(|(branch, _)| *branch).collect();
                let mut answers = match asked.len() {
                    0 => Vec::new().into_iter(),
                    count => match peer.ask(Request::Digests(self.region.clone(), asked)).await? {
                        Response::Digests(digests) if digests.len() == count => digests.into_iter(),
                        _ => return Err(WireError::OutOfTurn.into()),
                    },
                };
                for ((branch, is_there), ours) in part.iter().zip(ours) {
                    let theirs = is_there.then(|| answers.next()).flatten().unwrap_or([0; FAN_OUT]);
                    let children = branch.children().into_iter().zip(ours.into_iter().zip(theirs));
                    below.extend(
                        children
                            .filter(|(_, (ours, theirs))| ours != theirs)
                            .map(|(child, (_, theirs))| (child, theirs != 0)),
                    );
                }
            }
            level = below;
        }
        self.leaves = level.into_iter().filter_map(|(branch, is_there)| Some((branch.as_leaf()?, is_there))).collect();
        self.all_leaves = self.leaves.len();
        Ok(())
    }

    /// Takes as many leaves as both sites answer at once, and gives their keys with each site's outline.
    async fn outlines(&mut self, peer: &mut Peer) -> Result<Outlines, LinkError> {
        let leaves: Vec<_> = self.leaves.iter().take(MAX_ASKED).map(|(leaf, _)| *leaf).collect();
        let (mut count, ours) = self.ours.outlines(&leaves).await?;
        let asked: Vec<_> =
            self.leaves.iter().take(count).filter(|(_, is_there)| *is_there).map(|(leaf, _)| *leaf).collect();
        let mut theirs = Bytes::new();
        if !asked.is_empty() {
            let Response::Outlines(answered @ 1.., bulk) =
                peer.ask(Request::Outlines(self.region.clone(), asked.clone())).await?
            else {
                return Err(WireError::OutOfTurn.into());
            };
            theirs = bulk;
            count = asked
                .get(answered as usize)
                .map_or(count, |unanswered| leaves.partition_point(|leaf| leaf < unanswered));
        }
        // Keys that share a tag share a bucket, so a bucket is split only if it is too large to take whole.
        if let Some((next, _)) = self.leaves.get(count) {
            count = Some(leaves.partition_point(|leaf| leaf.bucket() < next.bucket()))
                .filter(|whole| *whole > 0)
                .unwrap_or(count);
        }
        self.leaves.drain(..count);
        let (mut outlines, is_taken) = (Outlines::new(), |key: &str| Leaf::of(key) <= leaves[count - 1]);
        for outline in ours.into_iter().filter(|outline| is_taken(&outline.key)) {
            outlines.insert(outline.key.clone(), (Some(outline), None));
        }
        let mut rest = &theirs[..];
        while !rest.is_empty() {
            let (key, outline): (&str, &[u8]) = codec::take(&mut rest)?;
            // Of a leaf that this site has not listed, it would take every key for destroyed.
            if leaves[..count].binary_search(&Leaf::of(key)).is_ok() {
                outlines.entry(key.to_owned()).or_default().1 = Some(theirs.slice_ref(outline));
            }
        }
        Ok(outlines)
    }

    async fn mend(&mut self, peer: &mut Peer, mut keys: &[&str], outlines: &Outlines) -> Result<(), LinkError> {
        while !keys.is_empty() {
            let (count, found) = self.ours.entries(keys).await?;
            self.judge.ours.evicted = self.ours.unvouched(&self.region).await?;
            let (mut found, (answered, rest)) = (found.iter().peekable(), keys.split_at(count));
            let mut remedies = Vec::new();
            for key in answered {
                let (ours, theirs) = (found.next_if(|stored| stored.key == *key), outlines[*key].1.as_deref());
                self.judge.note_gaps(ours, theirs, &mut self.gaps)?;
                remedies.extend(self.judge.rule(ours, theirs)?.map(|remedy| (*key, remedy)));
            }
            let joined =
                remedies.iter().filter(|(_, remedy)| remedy.manner == Manner::Merge && remedy.entry.is_transacted());
            self.kin.send(peer, &self.ours, joined.map(|(key, _)| *key).collect()).await?;
            for (key, Remedy { manner, entry, .. }) in remedies {
                self.parcels[manner as usize].add(peer, key, &entry).await?;
            }
            keys = rest;
        }
        for parcel in &mut self.parcels {
            parcel.send(peer).await?;
        }
        Ok(())
    }
}

type Outlines = BTreeMap<String, (Option<Stored>, Option<Bytes>)>;

/// What the remote site has seen of the region, if it has the region.
async fn compare(peer: &mut Peer, region: &RegionName) -> Result<Option<Past>, LinkError> {
    match peer.ask(Request::Compare(region.clone())).await? {
        Response::Compare(marks) => {
            Ok(marks.map(|[learned, cleared, gaps]| Past { learned, cleared, gaps, ..Past::default() }))
        }
        _ => Err(WireError::OutOfTurn.into()),
    }
}
