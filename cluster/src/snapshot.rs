//! A region of one shard at one point in time, read a page at a time from the member that led it then.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, RegionName, codec};

use crate::id::MemberId;
use crate::network::{Ask, Call, Reply, unpack};
use crate::node::Node;
use crate::{ShardError, ShardId};

/// A page is a row of these.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pair<'a> {
    pub(crate) key: &'a str,
    #[serde(serialize_with = "codec::as_bytes")]
    pub(crate) value: &'a [u8],
}

#[derive(Debug)]
pub struct Snapshot {
    node: Arc<Node>,
    holder: MemberId,
    /// None once it has been read to its end.
    handle: Option<u64>,
    /// The last data record whose changes it shows.
    pub index: u64,
    pub epoch: Option<Epoch>,
}

impl Snapshot {
    pub(crate) async fn open(node: Arc<Node>, shard: ShardId, region: RegionName) -> Result<Self, ShardError> {
        let (holder, reply) = node.ask(shard, Ask::OpenView(region)).await?;
        unpack!(reply, Reply::View(handle, index, epoch) => Self { node, holder, handle: Some(handle), index, epoch })
    }

    /// The next keys and their values, each as `render` appends it; none at the end. A page may be empty.
    pub async fn next_page(&mut self, render: fn(&mut Vec<u8>, &str, &[u8])) -> Result<Option<Vec<u8>>, ShardError> {
        let Some(handle) = self.handle else { return Ok(None) };
        let reply = match self.node.call(self.holder, Call::Page(handle)).await {
            Err(ShardError::Unreachable) => Err(ShardError::Outrun),
            reply => reply,
        };
        let (pairs, has_more) = unpack!(reply?, Reply::Page(pairs, has_more) => (pairs, has_more))?;
        self.handle = has_more.then_some(handle);
        let (mut rest, mut page) = (&pairs[..], Vec::with_capacity(2 * pairs.len()));
        while !rest.is_empty() {
            let Pair { key, value } = codec::take(&mut rest)?;
            render(&mut page, key, value);
        }
        Ok(Some(page))
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if let Some(handle) = self.handle.filter(|_| tokio::runtime::Handle::try_current().is_ok()) {
            let (node, holder) = (self.node.clone(), self.holder);
            self.node.spawn(async move { drop(node.call(holder, Call::CloseView(handle)).await) });
        }
    }
}
