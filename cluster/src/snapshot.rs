//! Some regions of one shard, at one point in time.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, RegionName, Time, codec};

use crate::network::{Ask, Reply, unpack};
use crate::node::Node;
use crate::node::views::{Pager, Paging};
use crate::state::State;
use crate::{ShardError, ShardId};

/// A page is a row of these.
#[derive(Serialize, Deserialize)]
struct Pair<'a> {
    key: &'a str,
    #[serde(serialize_with = "codec::as_bytes")]
    value: &'a [u8],
}

#[derive(Debug)]
pub struct Snapshot {
    paging: Paging,
    /// The last data record whose changes it shows.
    pub index: u64,
    pub epoch: Option<Epoch>,
}

impl Snapshot {
    pub(crate) async fn open(node: Arc<Node>, shard: ShardId, regions: Vec<RegionName>) -> Result<Self, ShardError> {
        let (paging, first) = Paging::begin(node, shard, Ask::OpenView(regions)).await?;
        unpack!(first, Some(Reply::View(index, epoch)) => Self { paging, index, epoch })
    }

    /// Gives `visit` the next keys and their values, after the place of their region. False at the end.
    pub async fn next_page(&mut self, mut visit: impl FnMut(usize, &str, &[u8])) -> Result<bool, ShardError> {
        let Some(page) = self.paging.next().await? else { return Ok(false) };
        let (region, pairs) = unpack!(page, Reply::Pairs(region, pairs) => (region, pairs))?;
        let mut rest = &pairs[..];
        while !rest.is_empty() {
            let Pair { key, value } = codec::take(&mut rest)?;
            visit(region, key, value);
        }
        Ok(true)
    }
}

/// The shard's side. Its first page tells the point in time.
pub(crate) fn pager(state: &State, regions: &[RegionName]) -> Pager {
    let ledger = state.ledger();
    let (mut views, index, mut region) = (state.store.views(regions, Time::now()), ledger.head.position.index, 0);
    let mut first = Some(Reply::View(index, ledger.epoch_at(index)));
    Box::new(move || {
        let Some(view) = views.get_mut(region).filter(|_| first.is_none()) else {
            return Ok((first.take().unwrap_or(Reply::Done), !views.is_empty()));
        };
        let (mut page, place) = (Vec::new(), region);
        region += usize::from(!view.next_page(|key, value| codec::append(&mut page, &Pair { key, value }))?);
        Ok((Reply::Pairs(place, page.into()), region < views.len()))
    })
}
