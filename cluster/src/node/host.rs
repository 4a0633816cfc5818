//! A member as [`Shards`](crate::Shards) uses it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tidegate_event::{Epoch, Time};
use tidegate_region::Verdict;

use super::Node;
use crate::network::{Ask, Reply, unpack};
use crate::shards::{Host, Led};
use crate::state::{Answer, Question, Surroundings};
use crate::{Definitions, ShardError, ShardId};

impl Host for Node {
    fn surroundings(&self) -> &Surroundings {
        &self.surroundings
    }

    fn own_definitions(&self) -> &Definitions {
        &self.profile.definitions
    }

    fn admitted(&self) -> Result<(), ShardError> {
        self.admitted()
    }

    fn wall(&self) -> Time {
        Time::now()
    }

    fn led(&self) -> Vec<(Epoch, Arc<dyn Led>)> {
        self.copies().into_iter().filter_map(|shard| Some((shard.epoch()?, Arc::new(shard) as _))).collect()
    }

    fn write(
        self: Arc<Self>,
        shard: ShardId,
        version: u64,
        after: Time,
        runs: Bytes,
    ) -> BoxFuture<'static, Result<Verdict, ShardError>> {
        Box::pin(async move { Node::write(&self, shard, version, after, runs).await })
    }

    fn ask(self: Arc<Self>, shard: ShardId, question: Question) -> BoxFuture<'static, Result<Answer, ShardError>> {
        Box::pin(async move {
            let (_, reply) = Node::ask(&self, shard, Ask::Question(question)).await?;
            unpack!(reply, Reply::Answer(answer) => answer)
        })
    }
}
