//! Following one shard's committed log from any member.
//!
//! It reads this member's own copy where that has the records, and otherwise the leader's. Either way it keeps
//! asking the leader how far the log has got, so a copy that has been cut off cannot pass for a quiet one.

use std::sync::Arc;
use std::time::Duration;

use tidegate_event::{Epoch, Time};
use tidegate_queue::Commit;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::network::{Ask, Reply, unpack};
use crate::node::Node;
use crate::{ShardError, ShardId, shard};

/// How often the leader is asked while there is a copy here to read.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

type Head = (u64, Time);

#[derive(Debug)]
pub struct Tail {
    node: Arc<Node>,
    shard: ShardId,
    /// The latest head heard of.
    head: Head,
    heard: watch::Receiver<Result<Head, ShardError>>,
    _asking: AbortOnDropHandle<()>,
}

impl Tail {
    pub(crate) fn new(node: Arc<Node>, shard: ShardId) -> Self {
        let (tell, heard) = watch::channel(Ok(Head::default()));
        let asking = AbortOnDropHandle::new(tidegate_task::spawn(keep_asking(node.clone(), shard, tell)));
        Self { node, shard, head: Head::default(), heard, _asking: asking }
    }

    /// The index and time of the latest data record known to be committed.
    pub fn head(&mut self) -> Head {
        let own = self.node.copy(self.shard).map(|copy| copy.head());
        self.head = [own, self.heard.borrow().as_ref().ok().copied()].into_iter().flatten().fold(self.head, Head::max);
        self.head
    }

    /// Brings the head past every write acknowledged before the call. Gives the index asked for, or else the
    /// head's, and the epoch of the data record there if there is one.
    pub async fn locate(&mut self, index: Option<u64>) -> Result<(u64, Option<Epoch>), ShardError> {
        let (_, reply) = self.node.ask(self.shard, Ask::Locate(index)).await?;
        let (head, epoch) = unpack!(reply, Reply::Head(head, epoch) => (head, epoch))?;
        self.head = self.head.max(head);
        Ok((index.unwrap_or(head.0), epoch))
    }

    /// The first data records from `from` on: at least one if the head has got there. None if they are gone.
    pub async fn commits(&mut self, from: u64) -> Result<Option<Vec<Commit>>, ShardError> {
        if self.head().0 < from {
            return Ok(Some(Vec::new()));
        }
        let mut records = match self.node.copy(self.shard) {
            Some(copy) => copy.records(from).await,
            None => Some(Vec::new()),
        };
        let mut has_asked = self.node.is_alone();
        while records.as_ref().map_or(!has_asked, Vec::is_empty) {
            let (_, reply) = self.node.ask(self.shard, Ask::Commits(from)).await?;
            (records, has_asked) = (unpack!(reply, Reply::Commits(records) => records)?, true);
        }
        let commits = records.map(shard::commits).transpose()?;
        self.head = commits.iter().flatten().fold(self.head, |head, commit| head.max((commit.index, commit.info.time)));
        Ok(commits)
    }

    /// Waits until the head is at or after `index`. An error if the shard cannot be followed from here.
    pub async fn reaches(&mut self, index: u64) -> Result<(), ShardError> {
        while self.head().0 < index {
            self.heard.borrow_and_update().clone()?;
            let (copy, is_alone) = (self.node.copy(self.shard), self.node.is_alone());
            let own = async {
                match copy {
                    Some(copy) if is_alone || copy.health().is_ok() => copy.reaches(index).await,
                    _ => std::future::pending().await,
                }
            };
            tokio::select! {
                reached = own => if is_alone { reached? },
                Ok(()) = self.heard.changed() => {}
            }
        }
        Ok(())
    }
}

async fn keep_asking(node: Arc<Node>, shard: ShardId, tell: watch::Sender<Result<Head, ShardError>>) {
    let mut known = 0;
    while !node.is_alone() {
        let has_copy = node.copy(shard).is_some_and(|copy| copy.health().is_ok());
        if has_copy {
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
        let reply = node.ask(shard, Ask::Head(if has_copy { 0 } else { known + 1 })).await;
        let head = reply.and_then(|(_, reply)| unpack!(reply, Reply::Head(head, _) => head));
        tell.send_replace(head.clone()).ok();
        let Ok((index, _)) = head else { return };
        known = index;
    }
}
