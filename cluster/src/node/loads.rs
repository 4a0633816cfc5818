//! Reading through, at a shard's leader. The store is asked apart from the shard's task, which only records the result.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tidegate_event::{Body, Dot, Entry, Life, Load, RegionName, Time, codec};
use tidegate_region::{Action, Basis, Verdict, Write};
use tokio::sync::OnceCell;

use super::Node;
use crate::shard::{Shard, blocking};
use crate::{LoadProgress, Rows, ShardError, Shards, StoreOf, Stores};

/// How many keys one query asks for.
const LOAD_KEYS: usize = 256;
/// How often a key is loaded that keeps changing meanwhile, and yet has no value.
const ATTEMPTS: usize = 5;

/// None if the key has changed meanwhile.
type Flight = OnceCell<Result<Option<Rows>, ShardError>>;

/// The loads of single keys that are under way, for other misses to join.
#[derive(Debug, Default)]
pub(super) struct Flights(Mutex<HashMap<(RegionName, String), Weak<Flight>>>);

impl Flights {
    fn join(&self, region: &RegionName, key: &str) -> Arc<Flight> {
        let mut flights = self.0.lock();
        if flights.len() == flights.capacity() {
            flights.retain(|_, flight| flight.strong_count() > 0);
        }
        let known = flights.entry((region.clone(), key.into())).or_default();
        let flight = known.upgrade().filter(|flight| !flight.initialized()).unwrap_or_default();
        *known = Arc::downgrade(&flight);
        flight
    }
}

struct Loaded {
    rows: Rows,
    /// Whether the last of the keys that were asked for has stayed as it was.
    is_current: bool,
    /// Whether none was left out for a clear.
    is_intact: bool,
}

impl Node {
    pub(super) fn stores(&self) -> Result<&dyn Stores, ShardError> {
        self.catalog().check_connected(&self.surroundings.site)?;
        self.data.settings.stores.as_deref().ok_or_else(|| ShardError::NotServing("the member opens no stores".into()))
    }

    pub(super) fn store_of(&self, region: &RegionName) -> Option<StoreOf> {
        self.catalog().store(region).ok().map(|store| StoreOf { region: region.clone(), store: store.clone() })
    }

    /// The key's encoded entry.
    pub(super) async fn read(
        self: &Arc<Self>,
        shard: &Shard,
        region: &RegionName,
        key: &str,
    ) -> Result<Option<Bytes>, ShardError> {
        if self.surroundings.charter(region).has_region_timeout() {
            Shards::new(self.clone()).expire_region_if_due(&(Arc::new(shard.clone()) as _), region).await;
        }
        let Some(of) = self.store_of(region) else { return shard.get(region, key, true).await };
        for _ in 0..ATTEMPTS {
            let entry = shard.get(region, key, true).await?;
            if Entry::live_value_of(entry.as_deref().unwrap_or_default(), Time::now())?.is_some() {
                return Ok(entry);
            }
            let (state, own) = (shard.replica.state.clone(), (region.clone(), key.to_owned()));
            if let Some(row) = blocking(move || state.unstored(&own.0, &own.1)).await? {
                // The store is about to have it, so it is the answer even past its deadline.
                let mut entry = Entry::decode(row.contents())?;
                entry
                    .siblings
                    .iter_mut()
                    .filter(|write| write.deadline().is_some())
                    .for_each(|write| write.life = Life::Lasting);
                return Ok(Some(codec::encode(&entry).into()));
            }
            let load = async || {
                let loaded = self.load_some(shard, &of, vec![key.into()], false).await?;
                Ok(loaded.filter(|loaded| loaded.is_current).map(|loaded| loaded.rows))
            };
            let Some(rows) = self.flights.join(region, key).get_or_init(load).await.clone()? else { continue };
            let Some((_, value)) = rows.first() else { return Ok(None) };
            let value = value.as_ref().map_err(|cause| ShardError::Conflict(unreadable(region, key, cause)))?;
            let dot = Dot { time: Time::default(), site: self.surroundings.site.as_str(), epoch: Default::default() };
            let answer = Entry::without([]).with_load(Load { dot, deadline: None, value });
            // A value that was there, and only idle, keeps its tag.
            let kept = shard
                .get(region, key, false)
                .await?
                .filter(|kept| Entry::live_value_of(kept, Time::now()) == Ok(Some(value)));
            return Ok(Some(kept.unwrap_or_else(|| codec::encode(&answer).into())));
        }
        Err(ShardError::NotServing(format!("key {key:?} keeps changing while it is being loaded")))
    }

    /// Unless it `replaces`, only the keys that have no value are loaded.
    pub(super) async fn load(
        self: &Arc<Self>,
        shard: &Shard,
        of: &StoreOf,
        keys: &[String],
        replaces: bool,
    ) -> Result<LoadProgress, ShardError> {
        let mut progress = LoadProgress { keys: keys.len() as u64, ..LoadProgress::default() };
        for keys in keys.chunks(LOAD_KEYS) {
            let Some(loaded) = self.load_some(shard, of, keys.to_vec(), replaces).await? else { continue };
            if !loaded.is_intact {
                return Err(ShardError::Overtaken);
            }
            for (key, value) in loaded.rows {
                match value {
                    Ok(_) => progress.loaded += 1,
                    Err(cause) => {
                        (progress.failed, progress.failure) =
                            (progress.failed + 1, Some(unreadable(&of.region, &key, &cause)))
                    }
                }
            }
        }
        Ok(progress)
    }

    /// Evicts keys whose rows may have changed.
    pub(super) async fn forget(
        self: &Arc<Self>,
        shard: &Shard,
        region: &RegionName,
        keys: Vec<String>,
    ) -> Result<(), ShardError> {
        let (basis, keys) = begin(shard, region, keys, true).await?;
        self.record_loads(region, &basis, keys.iter().map(|key| (&key[..], Body::Destroyed))).await.map(drop)
    }

    /// None if no key needs it.
    async fn load_some(
        self: &Arc<Self>,
        shard: &Shard,
        of: &StoreOf,
        keys: Vec<String>,
        replaces: bool,
    ) -> Result<Option<Loaded>, ShardError> {
        let (basis, keys) = begin(shard, &of.region, keys, replaces).await?;
        if keys.is_empty() {
            return Ok(None);
        }
        let rows = self.stores()?.load(of, &keys).await.map_err(|failure| failure.of(&of.region))?;
        let found: HashMap<_, _> = rows.iter().map(|(key, value)| (key, value)).collect();
        let loads = keys.iter().filter_map(|key| match found.get(key) {
            Some(value) => value.as_ref().ok().map(|value| (&key[..], Body::Value(value))),
            None => Some((&key[..], Body::Destroyed)),
        });
        let verdict = self.record_loads(&of.region, &basis, loads).await?;
        let now = shard.replica.state.begin_load(shard.epoch().ok_or(ShardError::NotLeader)?, &of.region);
        if now.epoch != basis.epoch {
            return Err(ShardError::NotLeader);
        }
        Ok(Some(Loaded {
            is_current: verdict != Verdict::ConditionFailed,
            is_intact: now.clears == basis.clears,
            rows,
        }))
    }

    fn record_loads<'a>(
        self: &Arc<Self>,
        region: &RegionName,
        basis: &Basis,
        loads: impl Iterator<Item = (&'a str, Body<'a>)>,
    ) -> impl Future<Output = Result<Verdict, ShardError>> + Send + 'static {
        let shards = Shards::new(self.clone());
        let writes = shards.writes_to(region).map(|mut writes| {
            loads.for_each(|(key, body)| writes.push(&Write::new(key, Action::Load(body, *basis))));
            writes
        });
        async move { shards.write(writes?).await }
    }
}

/// Gives the keys that are to be loaded.
async fn begin(
    shard: &Shard,
    region: &RegionName,
    keys: Vec<String>,
    replaces: bool,
) -> Result<(Arc<Basis>, Vec<String>), ShardError> {
    let (state, region) = (shard.replica.state.clone(), region.clone());
    let basis = state.begin_load(shard.epoch().ok_or(ShardError::NotLeader)?, &region);
    Ok((basis, blocking(move || state.missing(&region, keys, replaces, Time::now())).await?))
}

fn unreadable(region: &RegionName, key: &str, cause: &str) -> String {
    format!("the row of key {key:?} in the store of region {region} cannot be read: {cause}")
}
