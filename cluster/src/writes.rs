//! Sorting writes by shard as they are gathered.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidegate_event::{CLEAR_KEY, Context, RunsBuilder};
use tidegate_region::{Action, Write};

use crate::state::{Kind, Purpose, Routed};
use crate::{Catalog, RegionKind, ShardError, ShardId};

/// No more room than this is made ahead of a shard's writes.
const EXPECTED_BYTES: usize = 1 << 20;

/// Writes for [`Cluster::write`](crate::Cluster::write). Those to one key keep their order.
#[derive(Debug, Default)]
pub struct Writes {
    /// Where the writes pushed next go, and by which catalog.
    destination: Option<(Context, RegionKind, Arc<Catalog>)>,
    /// For each shard, its writes, and whether they are in the current context.
    shards: BTreeMap<ShardId, (RunsBuilder, bool)>,
    /// The earliest catalog by which any of the writes was routed.
    catalog_version: Option<u64>,
    pub(crate) purpose: Purpose,
    fences: Vec<u64>,
    kind: Kind,
    count: usize,
    bytes: usize,
    /// How many bytes there will probably be for each shard.
    expected: BTreeMap<ShardId, usize>,
}

impl Writes {
    /// Sets the context of the writes pushed from now on, and the catalog that routes them.
    pub fn enter(&mut self, catalog: &Arc<Catalog>, context: Context) -> Result<(), ShardError> {
        let kind = catalog.kind_of(context.source.region.as_str())?;
        self.destination = Some((context, kind, catalog.clone()));
        self.shards.values_mut().for_each(|(_, entered)| *entered = false);
        Ok(())
    }

    /// Makes room for about so many bytes of writes to the region that has been entered.
    pub fn expect(&mut self, bytes: usize) {
        let Some((_, kind, catalog)) = &self.destination else { return };
        let share = bytes / catalog.shards_of(*kind).count().max(1);
        self.expected = catalog.shards_of(*kind).map(|shard| (shard, share)).collect();
    }

    /// A clear goes to every shard of its region.
    #[inline]
    pub fn push(&mut self, write: &Write<'_>) {
        let (context, kind, catalog) = self.destination.as_ref().expect("a region is entered before any write");
        let mut push = |shard| {
            let expected = || self.expected.get(&shard).map_or(0, |bytes| EXPECTED_BYTES.min(*bytes));
            let (runs, entered) =
                self.shards.entry(shard).or_insert_with(|| (RunsBuilder::expecting(expected()), false));
            if !std::mem::replace(entered, true) {
                runs.enter(context);
                self.catalog_version.get_or_insert(catalog.version);
            }
            let before = runs.bytes().len();
            runs.push(write);
            self.bytes += runs.bytes().len() - before;
        };
        match write.key {
            CLEAR_KEY => catalog.shards_of(*kind).for_each(push),
            key => push(catalog.shard_of(*kind, key)),
        }
        self.count += 1;
        self.kind = self.kind.max(match write.action {
            Action::Patch(_) | Action::Check => Kind::Informed,
            action if !action.is_local() => Kind::Unasked,
            _ if write.condition.is_some() => Kind::Informed,
            _ => Kind::Blind,
        });
    }

    /// Has the writes refused unless these tokens hold their locks.
    pub fn fence(&mut self, tokens: Vec<u64>) {
        self.fences = tokens;
    }

    /// Has all of the writes made, or none. Their keys must be [colocated](Catalog::check_colocated).
    pub fn transact(&mut self) {
        self.purpose = Purpose::Transaction;
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes the writes gathered so far. The context stays, and as many again are expected.
    #[must_use]
    pub fn take(&mut self) -> Self {
        let expected = self.shards.iter().map(|(shard, (runs, _))| (*shard, runs.bytes().len())).collect();
        let next =
            Self { destination: self.destination.clone(), fences: self.fences.clone(), expected, ..Self::default() };
        std::mem::replace(self, next)
    }

    pub(crate) fn by_shard(self) -> impl Iterator<Item = (ShardId, Routed)> {
        let Self { shards, catalog_version, purpose, fences, kind, .. } = self;
        let shared =
            Routed { catalog_version: catalog_version.unwrap_or_default(), purpose, fences, kind, ..Routed::default() };
        shards.into_iter().map(move |(shard, (runs, _))| (shard, Routed { runs: runs.finish(), ..shared.clone() }))
    }
}
