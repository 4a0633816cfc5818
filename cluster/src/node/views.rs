//! Reading one point in time of a shard, a page at a time, from the member that led it then.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Node;
use crate::id::MemberId;
use crate::network::{Ask, Call, Reply, unpack};
use crate::shard::blocking;
use crate::{ShardError, ShardId, id};

/// Longer than a reader may stall. It is for one whose member has died.
const IDLE_LIMIT: Duration = Duration::from_secs(90);

/// Makes the next page, and says whether more follow. It may wait for the disk.
pub(crate) type Pager = Box<dyn FnMut() -> Result<(Reply, bool), ShardError> + Send>;

/// What this member holds open for readers, here or on other members.
#[derive(Default)]
pub(super) struct Views(Mutex<HashMap<u64, (Instant, Pager)>>);

impl fmt::Debug for Views {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Views")
    }
}

impl Views {
    /// Gives the first page.
    pub(super) async fn open(
        &self,
        make: impl FnOnce() -> Result<Pager, ShardError> + Send + 'static,
    ) -> Result<Reply, ShardError> {
        self.page(id::random(), make).await
    }

    pub(super) async fn next_page(&self, handle: u64) -> Result<Reply, ShardError> {
        let (_, pager) = self.0.lock().remove(&handle).ok_or(ShardError::Outrun)?;
        self.page(handle, || Ok(pager)).await
    }

    pub(super) fn close(&self, handle: u64) {
        self.0.lock().remove(&handle);
    }

    pub(super) fn close_abandoned(&self) {
        self.0.lock().retain(|_, (used, _)| used.elapsed() < IDLE_LIMIT);
    }

    async fn page(
        &self,
        handle: u64,
        take: impl FnOnce() -> Result<Pager, ShardError> + Send + 'static,
    ) -> Result<Reply, ShardError> {
        let read = blocking(move || {
            take().and_then(|mut pager| pager().map(|(page, has_more)| (page, has_more.then_some(pager))))
        });
        let (page, rest) = read.await?;
        let next = rest.as_ref().map(|_| handle);
        self.0.lock().extend(rest.map(|pager| (handle, (Instant::now(), pager))));
        Ok(Reply::Page(page.into(), next))
    }
}

/// The reader's end.
#[derive(Debug)]
pub(crate) struct Paging {
    node: Arc<Node>,
    holder: MemberId,
    /// None once it has been read to its end.
    handle: Option<u64>,
}

impl Paging {
    /// With the first page.
    pub(crate) async fn begin(node: Arc<Node>, shard: ShardId, ask: Ask) -> Result<(Self, Option<Reply>), ShardError> {
        let (holder, reply) = node.ask(shard, ask).await?;
        unpack!(reply, Reply::Page(page, handle) => (Self { node, holder, handle }, Some(*page)))
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Reply>, ShardError> {
        let Some(handle) = self.handle else { return Ok(None) };
        let reply = self.node.call(self.holder, Call::Page(handle)).await;
        let reply = reply.map_err(|cause| if cause == ShardError::Unreachable { ShardError::Outrun } else { cause })?;
        let (page, handle) = unpack!(reply, Reply::Page(page, handle) => (page, handle))?;
        self.handle = handle;
        Ok(Some(*page))
    }
}

impl Drop for Paging {
    fn drop(&mut self) {
        if let Some(handle) = self.handle.filter(|_| tokio::runtime::Handle::try_current().is_ok()) {
            let (node, holder) = (self.node.clone(), self.holder);
            self.node.spawn(async move { drop(node.call(holder, Call::CloseView(handle)).await) });
        }
    }
}
