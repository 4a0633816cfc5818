//! Gathering repaired entries into batches, with those of one `{tag}` as an atomic group.

use tidegate_event::{
    Context, Entry, Epoch, Group, RegionName, RunsBuilder, SiteName, Source, Version, codec, key_tag,
};
use tidegate_wire::{Manifest, Manner};

use crate::LinkError;
use crate::peer::Peer;

pub(super) const BATCH_BYTES: usize = 1 << 20;

/// A group is one record at the remote site, so a larger one is split.
const GROUP_BYTES: usize = 16 << 20;

pub(super) struct Parcel {
    context: Context,
    manifest: Manifest,
    runs: RunsBuilder,
    /// The last key and entry, whose place in its group depends on the next.
    last: Option<(String, Vec<u8>)>,
    is_in_group: bool,
}

impl Parcel {
    pub(super) fn new(site: &SiteName, region: &RegionName, epoch: Epoch, manner: Manner) -> Self {
        let context = Context::of(Source::at(site, region));
        let manifest = Manifest { epoch, manner, ..Manifest::default() };
        Self { context, manifest, runs: RunsBuilder::default(), last: None, is_in_group: false }
    }

    pub(super) async fn add(&mut self, peer: &mut Peer, key: &str, entry: &Entry<'_>) -> Result<(), LinkError> {
        let (tag, bytes) = (key_tag(key), self.runs.bytes().len());
        let goes_on =
            tag.is_some() && self.last.as_ref().is_some_and(|(last, _)| key_tag(last) == tag) && bytes < GROUP_BYTES;
        self.pack(goes_on);
        if !goes_on && self.runs.bytes().len() >= BATCH_BYTES {
            self.send(peer).await?;
        }
        self.last = Some((key.to_owned(), codec::encode(entry)));
        Ok(())
    }

    pub(super) async fn send(&mut self, peer: &mut Peer) -> Result<(), LinkError> {
        self.pack(false);
        if self.runs.items() == 0 {
            return Ok(());
        }
        let rejected = peer.push(self.manifest.clone(), std::mem::take(&mut self.runs).finish()).await?;
        rejected.into_iter().next().map_or(Ok(()), |letter| Err(LinkError::Rejected(letter.reason)))
    }

    fn pack(&mut self, goes_on: bool) {
        let Some((key, entry)) = self.last.take() else { return };
        let group = match (std::mem::replace(&mut self.is_in_group, goes_on), goes_on) {
            (_, true) => Group::Part(0),
            (true, false) => Group::Last(0),
            (false, false) => Group::Alone,
        };
        self.runs.enter(&self.context);
        self.runs.push(&Version { key: &key, entry: &entry, group });
    }
}
