//! Sorting writes by shard as they are gathered.

use tidegate_event::codec::Malformed;
use tidegate_event::{Context, Run, RunsBuilder};
use tidegate_region::{Request, Write};

use crate::ShardId;

/// Writes for [`Cluster::write`](crate::Cluster::write). Those to one key keep their order.
#[derive(Debug)]
pub struct Writes {
    context: Option<Context>,
    /// For each shard, its writes, and whether they are in the current context.
    shards: Vec<(RunsBuilder, bool)>,
    count: usize,
    bytes: usize,
}

impl Writes {
    pub fn new(shards: usize) -> Self {
        Self {
            context: None,
            shards: std::iter::repeat_with(Default::default).take(shards).collect(),
            count: 0,
            bytes: 0,
        }
    }

    /// Sets the context of the writes pushed from now on.
    pub fn enter(&mut self, context: Context) {
        self.context = Some(context);
        self.shards.iter_mut().for_each(|(_, entered)| *entered = false);
    }

    #[inline]
    pub fn push(&mut self, write: &Write<'_>) {
        let shard = ShardId::of(write.key, self.shards.len() as u16);
        let (runs, entered) = &mut self.shards[shard.place()];
        if !std::mem::replace(entered, true)
            && let Some(context) = &self.context
        {
            runs.enter(context);
        }
        let before = runs.bytes().len();
        runs.push(write);
        self.bytes += runs.bytes().len() - before;
        self.count += 1;
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes the writes gathered so far. The context stays.
    #[must_use]
    pub fn take(&mut self) -> Self {
        let next = Self { context: self.context.clone(), ..Self::new(self.shards.len()) };
        std::mem::replace(self, next)
    }

    pub(crate) fn into_requests(self) -> Result<Vec<(ShardId, Request)>, Malformed> {
        let shards = ShardId::all(self.shards.len() as u16).zip(self.shards).filter(|(_, (runs, _))| runs.items() > 0);
        shards.map(|(shard, (runs, _))| Ok((shard, Request::new(Run::split(&runs.finish())?)))).collect()
    }
}
