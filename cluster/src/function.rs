//! Running a function: finding where its calls belong, making them there, and gathering what they return.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream, StreamExt};
use serde::{Deserialize, Serialize};
use tidegate_event::{MemberName, RegionName, key_tag};
use tidegate_region::{Action, Reason, Verdict, Write};
use tidegate_script::Invocation;

use crate::id::MemberId;
use crate::network::{Call, Reply, unpack};
use crate::node::Node;
use crate::shard::blocking;
use crate::state::Purpose;
use crate::{Catalog, Cluster, FunctionDefinition, RegionKind, Rights, ShardError, ShardId, Writes};

/// On a whole region, each call gets up to this many keys.
const PAGE_KEYS: usize = 256;
const CALLS_AT_ONCE: usize = 16;
/// How long a call of an idempotent function is tried again, and how long one on a member may take.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// What each call of one run is given.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commission {
    pub function: String,
    /// Compact JSON.
    pub args: String,
    pub rights: Rights,
    /// Whether this call may have been made before.
    pub is_repeated: bool,
}

/// Where a function runs. Empty [`Writes`] bring the region's context and the tokens of locks.
#[derive(Debug)]
pub enum Venue {
    /// One call for each set of colocated keys.
    Keys(RegionName, Writes, Vec<String>),
    Region(RegionName, Writes),
    /// The members of these names or groups; all, if both are empty.
    Members {
        names: BTreeSet<MemberName>,
        groups: BTreeSet<String>,
    },
}

/// What has come of one call.
#[derive(Debug)]
pub struct Return {
    pub keys: Vec<String>,
    pub member: Option<MemberName>,
    /// Its results, or its refusal.
    pub outcome: Result<Verdict, ShardError>,
}

impl Catalog {
    pub fn function(&self, name: &str) -> Result<&FunctionDefinition, ShardError> {
        self.definitions
            .functions
            .get(name)
            .ok_or_else(|| ShardError::Unknown(format!("the site has no function {name:?}")))
    }
}

impl Cluster {
    /// Calls are made as the stream is read, and end in no set order.
    pub fn run_function(&self, commission: Commission, venue: Venue) -> Result<BoxStream<'static, Return>, ShardError> {
        let (catalog, cluster, commission) = (self.serving()?, self.clone(), Arc::new(commission));
        catalog.function(&commission.function)?;
        Ok(match venue {
            Venue::Keys(region, mut writes, keys) => {
                let (kind, mut units) = (catalog.kind_of(region.as_str())?, BTreeMap::<_, Vec<_>>::new());
                let mut seen = BTreeSet::new();
                for key in keys.into_iter().filter(|key| seen.insert(key.clone())) {
                    let unit = (kind == RegionKind::Partition)
                        .then(|| key_tag(&key).map(str::to_owned).ok_or_else(|| key.clone()));
                    units.entry(unit).or_default().push(key);
                }
                let call = move |keys| cluster.clone().call_on_keys(commission.clone(), writes.take(), keys);
                stream::iter(units.into_values()).map(call).buffer_unordered(CALLS_AT_ONCE).boxed()
            }
            Venue::Region(region, mut writes) => {
                let shards: Vec<_> = catalog.shards_of(catalog.kind_of(region.as_str())?).collect();
                let walk = move |shard| cluster.clone().walk(commission.clone(), region.clone(), writes.take(), shard);
                stream::iter(shards).map(walk).flatten_unordered(CALLS_AT_ONCE).boxed()
            }
            Venue::Members { names, groups } => {
                let call = move |(id, name)| cluster.clone().call_on_member(commission.clone(), id, name);
                stream::iter(chosen(&catalog, &names, &groups)?).map(call).buffer_unordered(CALLS_AT_ONCE).boxed()
            }
        })
    }

    /// Calls for a page of the shard's keys at a time.
    fn walk(
        self,
        commission: Arc<Commission>,
        region: RegionName,
        writes: Writes,
        shard: ShardId,
    ) -> BoxStream<'static, Return> {
        let step = move |(mut writes, mut next): (Writes, Option<Option<String>>)| {
            let (cluster, commission, region) = (self.clone(), commission.clone(), region.clone());
            async move {
                while let Some(after) = next {
                    let list = |_| cluster.shards().keys_of(shard, &region, "", after.clone(), PAGE_KEYS);
                    let (keys, last) = match cluster.persist(&commission, list).await {
                        Ok(page) => page,
                        Err(cause) => {
                            return Some((
                                Return { keys: Vec::new(), member: None, outcome: Err(cause) },
                                (writes, None),
                            ));
                        }
                    };
                    let keys: Vec<_> =
                        keys.into_iter().filter(|listed| listed.has_value).map(|listed| listed.key).collect();
                    next = last.map(Some);
                    if !keys.is_empty() {
                        return Some((cluster.call_on_keys(commission, writes.take(), keys).await, (writes, next)));
                    }
                }
                None
            }
        };
        stream::unfold((writes, Some(None)), step).boxed()
    }

    async fn call_on_keys(self, commission: Arc<Commission>, mut blank: Writes, keys: Vec<String>) -> Return {
        let call = |commission| {
            let mut writes = blank.take();
            keys.iter().for_each(|key| writes.push(&Write::new(key, Action::Check)));
            writes.purpose = Purpose::Call(commission);
            self.shards().write(writes)
        };
        let outcome = self.persist(&commission, call).await;
        Return { keys, member: None, outcome }
    }

    async fn call_on_member(self, commission: Arc<Commission>, id: MemberId, name: MemberName) -> Return {
        let node = &self.node;
        let call = |commission| async move {
            let late = ShardError::Fault("it has not returned within 30 s".into());
            let reply =
                tokio::time::timeout(PATIENCE, node.call(id, Call::Function(commission))).await.unwrap_or(Err(late))?;
            unpack!(reply, Reply::Verdict(verdict) => verdict)
        };
        let outcome =
            self.persist(&commission, call).await.inspect(|verdict| self.shards().meters().count_verdict(verdict));
        Return { keys: Vec::new(), member: Some(name), outcome }
    }

    /// Tries again through an outage, if the function is idempotent.
    async fn persist<T, F>(
        &self,
        commission: &Arc<Commission>,
        mut attempt: impl FnMut(Arc<Commission>) -> F,
    ) -> Result<T, ShardError>
    where
        F: Future<Output = Result<T, ShardError>>,
    {
        let (began, mut commission) = (Instant::now(), commission.clone());
        let is_idempotent = self.catalog().function(&commission.function)?.is_idempotent;
        loop {
            match attempt(commission.clone()).await {
                Err(
                    ShardError::NoLeader(_)
                    | ShardError::TimedOut(_)
                    | ShardError::Unreachable
                    | ShardError::NotServing(_),
                ) if is_idempotent && began.elapsed() < PATIENCE => {}
                outcome => return outcome,
            }
            Arc::make_mut(&mut commission).is_repeated = true;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

fn chosen(
    catalog: &Catalog,
    names: &BTreeSet<MemberName>,
    groups: &BTreeSet<String>,
) -> Result<Vec<(MemberId, MemberName)>, ShardError> {
    let profiles = || catalog.members.iter().map(|(id, member)| (*id, &member.profile));
    if let Some(name) = names.iter().find(|name| profiles().all(|(_, profile)| profile.name != **name)) {
        return Err(ShardError::Unknown(format!("the site has no member {name}")));
    } else if let Some(group) =
        groups.iter().find(|group| profiles().all(|(_, profile)| !profile.groups.contains(*group)))
    {
        return Err(ShardError::Unknown(format!("no member is in the group {group:?}")));
    }
    let is_all = names.is_empty() && groups.is_empty();
    let chosen = profiles()
        .filter(|(_, profile)| is_all || names.contains(&profile.name) || !profile.groups.is_disjoint(groups));
    Ok(chosen.map(|(id, profile)| (id, profile.name.clone())).collect())
}

impl Node {
    pub(crate) async fn run_here(self: Arc<Self>, commission: Arc<Commission>) -> Result<Verdict, ShardError> {
        let code = self.catalog().function(&commission.function)?.code.clone();
        let outcome = blocking(move || {
            let (args, member, is_repeated) = (&commission.args, self.profile.name.as_str(), commission.is_repeated);
            Invocation { args, region: None, keys: &[], member, is_repeated }
                .run(&*self.surroundings.programs.function(&code)?, None)
        });
        Ok(outcome.await.map_or_else(|cause| Reason::Failed(cause).at("", 0), Verdict::Returned))
    }
}
