//! Running a query's fragments on the shards' leaders.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tidegate_event::{IndexName, NameError, RegionName, Time, key_tag};
use tidegate_query::{Access, Fragment, Index, IndexDefinition, Page, QueryError, Source, Worker};
use tidegate_region::{Search, Store, StoreError};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::catalog::RegionDefinition;
use crate::network::{Ask, Reply, unpack};
use crate::node::Node;
use crate::node::views::{Pager, Paging};
use crate::shards::Led;
use crate::state::{Answer, Question};
use crate::{Catalog, Cluster, ShardError, ShardId};

/// A shard answers after this long even if it has found nothing, so that it stops soon once no one asks any more.
const SHIFT: Duration = Duration::from_millis(100);

/// A site's regions, for a query that runs on a thread of its own.
#[derive(Debug)]
pub struct Searcher {
    node: Arc<Node>,
    catalog: Arc<Catalog>,
    runtime: Handle,
    stop: CancellationToken,
}

impl Cluster {
    /// Its scans fail after `stop`.
    pub fn searcher(&self, stop: CancellationToken) -> Result<Searcher, ShardError> {
        Ok(Searcher { node: self.node.clone(), catalog: self.serving()?, runtime: Handle::current(), stop })
    }

    /// Each index by region and name, and whether every shard's leader has built it. None if some cannot be asked.
    pub async fn indexes(&self) -> Vec<(RegionName, IndexName, IndexDefinition, Option<bool>)> {
        let (catalog, mut all) = (self.catalog(), Vec::new());
        let ask = async |shard| {
            (
                shard,
                self.shards()
                    .ask(shard, Question::Indexes)
                    .await
                    .and_then(|answer| unpack!(answer, Answer::Indexes(ready) => ready)),
            )
        };
        let ready: BTreeMap<_, _> = join_all(catalog.shards().map(ask).collect::<Vec<_>>()).await.into_iter().collect();
        for (region, RegionDefinition { kind, indexes, .. }) in &catalog.definitions.regions {
            for (name, definition) in indexes {
                let wanted = (region.clone(), Index::new(region.as_str(), definition).map_or(0, |index| index.id()));
                let is_ready = catalog
                    .shards_of(*kind)
                    .try_fold(true, |all, shard| Some(ready[&shard].as_ref().ok()?.contains(&wanted) && all));
                all.push((region.clone(), name.clone(), definition.clone(), is_ready));
            }
        }
        all
    }

    /// How many indexes this member's copies have yet to build.
    pub fn unbuilt_indexes(&self) -> usize {
        self.node.copies().iter().map(|copy| copy.state().store.unbuilt_indexes()).sum()
    }
}

impl Searcher {
    fn holders(&self, region: &str, access: &Access) -> BTreeSet<ShardId> {
        let kind = self.catalog.kind_of(region).unwrap_or_default();
        match access {
            Access::Keys(keys) => keys.iter().map(|key| self.catalog.shard_of(kind, key)).collect(),
            Access::Prefix(prefix) if key_tag(prefix).is_some() => [self.catalog.shard_of(kind, prefix)].into(),
            _ => self.catalog.shards_of(kind).collect(),
        }
    }
}

impl Source for Searcher {
    fn indexes(&self, region: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError> {
        self.catalog.kind_of(region).map_err(|cause| QueryError::Unknown(cause.to_string()))?;
        Ok(self.node.surroundings.indexes_of(region))
    }

    fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<Page, QueryError>> + '_> {
        let ((sender, mut pages), mut tasks) = (mpsc::channel(1), JoinSet::new());
        let mut running = 0;
        for shard in self.holders(fragment.region(), &fragment.access) {
            let (node, fragment, sender, stop) =
                (self.node.clone(), fragment.clone(), sender.clone(), self.stop.clone());
            let fetching = async move {
                let (late, fetching) =
                    (QueryError::Timeout(fragment.limits.timeout), fetch(node, shard, fragment.clone(), &sender));
                if let Some(outcome) =
                    stop.run_until_cancelled(tokio::time::timeout(fragment.limits.left(), fetching)).await
                {
                    let _ = sender.send(outcome.unwrap_or(Err(late)).map(|()| None)).await;
                }
            };
            tasks.spawn_on(fetching, &self.runtime);
            running += 1;
        }
        Box::new(std::iter::from_fn(move || {
            let _alive = &tasks;
            while running > 0 {
                match pages
                    .blocking_recv()
                    .unwrap_or_else(|| Err(QueryError::Unavailable("the query has been given up".into())))
                    .transpose()
                {
                    None => running -= 1,
                    page => return page,
                }
            }
            None
        }))
    }

    fn shards(&self, region: &str, access: &Access) -> usize {
        self.holders(region, access).len()
    }
}

async fn fetch(
    node: Arc<Node>,
    shard: ShardId,
    fragment: Arc<Fragment>,
    pages: &mpsc::Sender<Result<Option<Page>, QueryError>>,
) -> Result<(), QueryError> {
    let unavailable =
        |cause: ShardError| QueryError::Unavailable(format!("the query cannot read shard {shard}: {cause}"));
    let (mut paging, mut reply) = Paging::begin(node, shard, Ask::Search(fragment)).await.map_err(unavailable)?;
    while let Some(found) = reply {
        let _ = pages.send(Ok(Some(unpack!(found, Reply::Found(page) => *page).map_err(unavailable)??))).await;
        reply = paging.next().await.map_err(unavailable)?;
    }
    Ok(())
}

/// A shard's side of a fragment. It may wait for the disk.
pub(crate) fn pager(store: &Store, fragment: Arc<Fragment>) -> Result<Pager, ShardError> {
    let region = fragment.region().parse().map_err(|cause: NameError| ShardError::Unknown(cause.to_string()))?;
    let begin = |glances| {
        store.search(&region, &fragment.access, glances, Time::now()).map(|search| Work {
            worker: Worker::new(fragment.clone(), search.is_indexed()),
            search,
            wants_more: Ok(true),
        })
    };
    let mut work = begin(true)?;
    if work.search.has_further_leads() {
        while fragment.wanted_rows().is_some() && work.step()? {}
        if work.wants_more == Ok(true) {
            work = begin(false)?;
        }
    }
    Ok(Box::new(move || work.page()))
}

struct Work {
    search: Search,
    worker: Worker,
    wants_more: Result<bool, QueryError>,
}

impl Work {
    /// False at the end of the entries in hand, or once the worker needs no more.
    fn step(&mut self) -> Result<bool, StoreError> {
        let has_more = self.wants_more == Ok(true)
            && self.search.next_page(&mut |posting, key, value| {
                if matches!(self.wants_more, Ok(true)) {
                    self.wants_more = self.worker.take(posting, key, value);
                }
            })?;
        Ok(has_more && self.wants_more == Ok(true))
    }

    fn page(&mut self) -> Result<(Reply, bool), ShardError> {
        let (began, mut has_more) = (Instant::now(), true);
        while has_more && !self.worker.has_a_page() && began.elapsed() < SHIFT {
            if !self.step()? {
                has_more = self.wants_more == Ok(true) && self.search.has_further_leads();
                if has_more {
                    self.search.look_further()?;
                }
            }
        }
        Ok((Reply::Found(self.wants_more.clone().map(|_| self.worker.page(!has_more)).into()), has_more))
    }
}
