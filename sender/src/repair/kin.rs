//! Keeping transactions whole through a repair. Before an entry that one has written is mended, all that any could have
//! joined to it goes ahead, from every region and as of one moment, in one atomic group.

use tidegate_cluster::{Comparison, SenderDefinition};
use tidegate_event::{Context, Entry, Epoch, Group, RunsBuilder, SiteName, Source, Version, codec, colocation};
use tidegate_queue::Regions;
use tidegate_wire::Manifest;

use super::parcel::BATCH_BYTES;
use crate::LinkError;
use crate::peer::Peer;

pub(super) struct Kin {
    site: SiteName,
    regions: Regions,
    epoch: Epoch,
    /// The colocation that was sent last. Keys come in the order of their buckets, so it seldom comes up again later.
    last: Option<String>,
}

impl Kin {
    pub(super) fn new(site: &SiteName, sender: &SenderDefinition, epoch: Epoch) -> Self {
        Self { site: site.clone(), regions: sender.queue.regions.clone(), epoch, last: None }
    }

    /// What the remote site rejects, such as a region that it lacks, is left to that region's own repair.
    pub(super) async fn send(&mut self, peer: &mut Peer, ours: &Comparison, keys: Vec<&str>) -> Result<(), LinkError> {
        let (mut runs, manifest) = (RunsBuilder::default(), Manifest { epoch: self.epoch, ..Manifest::default() });
        for key in keys {
            let unit = if ours.is_replicated() { "" } else { colocation(key) };
            if self.last.replace(unit.into()).is_some_and(|last| last == unit) {
                continue;
            }
            let (kin, mut shared) = (ours.kin(&self.regions, key).await?, Vec::new());
            for (region, stored) in &kin {
                shared.extend(
                    Entry::decode(&stored.entry)?
                        .into_shareable()
                        .map(|entry| (region, &stored.key, codec::encode(&entry))),
                );
            }
            for ((region, key, entry), left) in shared.iter().zip((0..shared.len()).rev()) {
                runs.enter(&Context::of(Source::at(&self.site, region)));
                runs.push(&Version { key, entry, group: if left == 0 { Group::Last(0) } else { Group::Part(0) } });
            }
            if runs.bytes().len() >= BATCH_BYTES {
                peer.push(manifest.clone(), std::mem::take(&mut runs).finish()).await?;
            }
        }
        if runs.items() > 0 {
            peer.push(manifest, runs.finish()).await?;
        }
        Ok(())
    }
}
