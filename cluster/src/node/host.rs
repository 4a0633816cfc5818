//! A member as [`Shards`](crate::Shards) uses it.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tidegate_event::{Epoch, Time};
use tidegate_region::Verdict;

use super::Node;
use crate::network::{Ask, Reply, unpack};
use crate::shards::{Host, Led};
use crate::state::{Answer, Question, Routed, State, Surroundings};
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

    fn followed(&self) -> Vec<Arc<State>> {
        let followers = self.copies().into_iter().filter(|shard| shard.epoch().is_none());
        followers.map(|shard| shard.state().clone()).collect()
    }

    fn write(self: Arc<Self>, shard: ShardId, writes: Routed) -> BoxFuture<'static, Result<Verdict, ShardError>> {
        Box::pin(async move { Node::write(&self, shard, writes).await })
    }

    fn ask(self: Arc<Self>, shard: ShardId, question: Question) -> BoxFuture<'static, Result<Answer, ShardError>> {
        Box::pin(async move {
            let (_, reply) = Node::ask(&self, shard, Ask::Question(question)).await?;
            unpack!(reply, Reply::Answer(answer) => answer)
        })
    }
}
