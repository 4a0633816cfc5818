//! What a shard answers for a comparison of two sites.

use std::borrow::Cow;
use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Branch, Entry, Epoch, Leaf, RegionName, SiteName, codec};
use tidegate_query::{Lens, LensDefinition};
use tidegate_queue::Regions;
use tidegate_region::{Checkpoint, Row, StoreError, Table};

use super::question::ANSWER_BYTES;
use super::{Answer, State};
use crate::ShardError;

/// A region of a shard, no older than it was after one record. If the shard has since changed hands or lost the
/// region, reading fails, for a key's absence would be taken to mean that it was destroyed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Frozen {
    pub(crate) region: RegionName,
    pub(crate) epoch: Epoch,
    pub(crate) index: u64,
    pub(crate) sight: Sight,
}

/// What a comparison shows of a region's entries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sight {
    All,
    /// What a filtered link may carry of each to this site. One that then has no value is only for a site that knows its key, and
    /// adds nothing to the digests.
    Lent(LensDefinition, SiteName),
    /// For the site at the other end of such a link, which must not learn even the keys of the rest: the entries
    /// that pass, and those that it has written to.
    Disclosed(LensDefinition, SiteName),
}

/// An encoded entry, or its outline. It is empty if another filtered link has brought it, so that it cannot be lent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stored {
    pub key: String,
    pub entry: Bytes,
    /// Whether it has changed since the survey that it is read for.
    pub is_later: bool,
}

struct Thawed<'a> {
    frozen: &'a Frozen,
    saved: Arc<Checkpoint>,
    lens: Lens,
}

impl State {
    pub(super) fn digests(&self, epoch: Epoch, frozen: &Frozen, branches: &[Branch]) -> Result<Answer, ShardError> {
        Ok(Answer::Digests(self.thaw(epoch, frozen)?.saved.digests(&frozen.region, branches)?))
    }

    pub(super) fn shares(&self, epoch: Epoch, frozen: &Frozen, after: Option<&str>) -> Result<Answer, ShardError> {
        let (thawed, mut shares, mut bytes, mut last) = (self.thaw(epoch, frozen)?, Vec::new(), 0, None);
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let _ = thawed.saved.scan(&Table::entries(&frozen.region), start, |key, _, entry| {
            if thawed.is_known(entry)? {
                shares.push((Leaf::of(key), Entry::decode(entry)?.share(key.as_bytes())));
            } else if let Some(lent) = thawed.lend(&frozen.region, key, entry)? {
                let lent = Entry::decode(&lent)?;
                shares.extend(lent.value().map(|_| (Leaf::of(key), lent.share(key.as_bytes()))));
            }
            bytes += key.len() + entry.len();
            last = (bytes >= ANSWER_BYTES).then(|| key.to_owned());
            Ok(if last.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(Answer::Shares(shares, last))
    }

    pub(super) fn outlines(&self, epoch: Epoch, frozen: &Frozen, leaves: &[Leaf]) -> Result<Answer, ShardError> {
        let (thawed, mut outlines) = (self.thaw(epoch, frozen)?, Vec::new());
        let count = thawed.saved.visit_leaves(&frozen.region, leaves, ANSWER_BYTES, |row| {
            let Some(entry) = thawed.show(&row)? else { return Ok(row.name().len()) };
            let outline = if entry.is_empty() { Vec::new() } else { codec::encode(&Entry::decode(&entry)?.outline()) };
            let bytes = row.name().len() + outline.len();
            outlines.push(thawed.stored(&row, outline));
            Ok(bytes)
        })?;
        Ok(Answer::Stored(count, outlines))
    }

    pub(super) fn entries(&self, epoch: Epoch, frozen: &Frozen, keys: &[String]) -> Result<Answer, ShardError> {
        let (thawed, table) = (self.thaw(epoch, frozen)?, Table::entries(&frozen.region));
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (done, key) in keys.iter().enumerate() {
            if bytes >= ANSWER_BYTES {
                return Ok(Answer::Stored(done, found));
            } else if let Some(row) = thawed.saved.row(&table, key)? {
                bytes += key.len() + row.contents().len();
                found.extend(thawed.show(&row)?.map(|entry| thawed.stored(&row, entry.into())));
            }
        }
        Ok(Answer::Stored(keys.len(), found))
    }

    /// A filtered link is not lent those that have no value for it.
    pub(super) fn shown_kin(
        &self,
        epoch: Epoch,
        frozen: &Frozen,
        regions: &Regions,
        key: &str,
    ) -> Result<Answer, ShardError> {
        let (thawed, mut shown) = (self.thaw(epoch, frozen)?, Vec::new());
        for (region, row) in self.kin(&thawed.saved, regions, key)?.into_iter().flatten() {
            if let Some(entry) = thawed.lend(&region, row.name(), row.contents())?
                && (frozen.sight == Sight::All || Entry::value_of(&entry)?.is_some())
            {
                shown.push((region, thawed.stored(&row, entry)));
            }
        }
        Ok(Answer::Kin(shown))
    }

    fn thaw<'a>(&self, epoch: Epoch, frozen: &'a Frozen) -> Result<Thawed<'a>, ShardError> {
        let lens = match &frozen.sight {
            Sight::All => Lens::default(),
            Sight::Lent(lens, _) | Sight::Disclosed(lens, _) => {
                Lens::new(lens, &self.surroundings.hooks).map_err(ShardError::Fault)?
            }
        };
        let saved = self.store.checkpoint();
        let is_intact = epoch == frozen.epoch && self.ledger().last_destroy <= frozen.index;
        if is_intact { Ok(Thawed { frozen, saved, lens }) } else { Err(ShardError::Overtaken) }
    }
}

impl Thawed<'_> {
    fn lend(&self, region: &RegionName, key: &str, entry: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let (Sight::Lent(_, to) | Sight::Disclosed(_, to)) = &self.frozen.sight else { return Ok(Some(entry.into())) };
        let lend = |entry| self.lens.lend(region.as_str(), key, &entry, to.as_str()).map_err(StoreError::Lens);
        Entry::decode(entry)?.into_shareable().map(lend).transpose()
    }

    /// Whether the site that asks has the key anyway.
    fn is_known(&self, entry: &[u8]) -> Result<bool, StoreError> {
        let Sight::Disclosed(_, site) = &self.frozen.sight else { return Ok(false) };
        Ok(Entry::decode(entry)?.dots().any(|dot| dot.site == site.as_str()))
    }

    fn show<'a>(&self, row: &'a Row) -> Result<Option<Cow<'a, [u8]>>, StoreError> {
        let whole = Cow::Borrowed(row.contents());
        if self.frozen.sight == Sight::All || self.is_known(&whole)? {
            return Ok(Some(whole));
        }
        Ok(match (self.lend(&self.frozen.region, row.name(), &whole)?, &self.frozen.sight) {
            (lent, Sight::Lent(..)) => Some(lent.unwrap_or_default().into()),
            (Some(lent), _) => Entry::decode(&lent)?.value().map(|_| whole),
            (None, _) => None,
        })
    }

    fn stored(&self, row: &Row, entry: Vec<u8>) -> Stored {
        Stored { key: row.name().to_owned(), entry: entry.into(), is_later: row.index() > self.frozen.index }
    }
}
