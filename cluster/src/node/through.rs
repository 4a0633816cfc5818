//! Writes that must wait for a store, at their shard's leader: those that need a value which is to be loaded, and
//! those that are written through.
//!
//! They hold latches on their keys meanwhile, so the shard goes on with all others. A write through is rehearsed, which
//! settles its conditions, patches and users' code; then stored; and only then recorded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use tidegate_event::{Epoch, Op, RegionName, Run, Time};
use tidegate_region::{Action, Intent, Reason, Verdict, Write};

use super::Node;
use crate::shard::{Chore, Shard, blocking};
use crate::state::{Claim, Decision, Errand, Kind, Proposal, Purpose, Rehearsal};
use crate::{RowChange, ShardError, StoreFailure, StoreOf};

pub(crate) const MIXED: &str =
    "a region that writes through to its store shares a transaction or a call's writes only with others that do";

type Stores = BTreeMap<RegionName, StoreOf>;

impl Node {
    pub(super) async fn decide(self: &Arc<Self>, shard: Shard, proposal: Proposal) -> Result<Verdict, ShardError> {
        let (writes, catalog) = (&proposal.writes, self.catalog());
        if writes.kind == Kind::Unasked || catalog.definitions.stores().next().is_none() {
            return shard.write(proposal).await;
        }
        let (runs, state) = (Run::split(&writes.runs)?, shard.replica.state.clone());
        let charters: Vec<_> = runs.iter().map(|run| state.surroundings.charter(&run.context.source.region)).collect();
        let is_call = matches!(writes.purpose, Purpose::Call(_));
        let is_through =
            charters.iter().take(if is_call { 1 } else { usize::MAX }).any(|charter| charter.writes_through());
        if is_through && !is_call && !charters.iter().all(|charter| charter.writes_through()) {
            return Err(ShardError::Conflict(MIXED.into()));
        }
        let (mut claims, mut needed) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (run, charter) in runs.iter().zip(&charters).filter(|(_, charter)| charter.store.is_some()) {
            if !is_through && writes.kind == Kind::Blind && charter.writer.is_none() {
                continue;
            }
            for write in run.items::<Write<'_>>() {
                let (Write { key, action, condition, .. }, region) = (write?, &run.context.source.region);
                claims.push(if is_call {
                    Claim::kin(state.kinship(key))
                } else {
                    Claim::key(state.kinship(key), region, key)
                });
                if matches!(action, Action::Patch(_) | Action::Check) || condition.is_some() || charter.writer.is_some()
                {
                    needed.entry(region).or_default().push(key.to_owned());
                }
            }
        }
        if claims.is_empty() {
            return shard.write(proposal).await;
        }
        shard.admit(&proposal)?;
        let epoch = shard.epoch().ok_or(ShardError::NotLeader)?;
        claims.dedup();
        let latch = state.latches.take(claims).await;
        // The record that is under way may evict one of the keys. No later one does.
        shard.record(Chore::Errand(Errand::Wait)).await?;
        for (of, keys) in needed.into_iter().filter_map(|(region, keys)| Some((self.store_of(region)?, keys))) {
            if let Some(failure) = self.load(&shard, &of, &keys, false).await?.failure {
                return Err(ShardError::Conflict(failure));
            }
        }
        let stores = runs.iter().filter_map(|run| self.store_of(&run.context.source.region));
        let (node, stores) = (self.clone(), stores.map(|of| (of.region.clone(), of)).collect());
        // What a store has taken is recorded even if the caller has gone.
        let writing = tokio::spawn(async move {
            let _latch = latch;
            if is_through {
                node.write_through(&shard, epoch, proposal, stores).await
            } else {
                shard.write(proposal).await
            }
        });
        writing.await.unwrap_or(Err(ShardError::NotLeader))
    }

    /// A part that the store rejects goes again in halves, until the write at fault stands alone.
    async fn write_through(
        self: &Arc<Self>,
        shard: &Shard,
        epoch: Epoch,
        proposal: Proposal,
        mut stores: Stores,
    ) -> Result<Verdict, ShardError> {
        let mut most = usize::MAX;
        loop {
            let (state, own) = (shard.replica.state.clone(), proposal.clone());
            let mut rehearsal = blocking(move || Decision::rehearse(&state, epoch, Time::now(), own, most)).await?;
            for Intent { context, .. } in &rehearsal.intents {
                let region = &context.source.region;
                if !stores.contains_key(region) {
                    stores.insert(region.clone(), self.store_of(region).ok_or(ShardError::Overtaken)?);
                }
            }
            if let Err(reason) = self.store(shard, epoch, &proposal, &stores, &mut rehearsal).await? {
                match (&proposal.writes.purpose, &reason) {
                    (Purpose::Writes, Reason::Rejected(_)) if rehearsal.places.len() > 1 => {
                        most = rehearsal.places.len() / 2
                    }
                    (Purpose::Writes, _) => return Ok(reason.at(&rehearsal.intents[0].key, rehearsal.places.start)),
                    _ => return Ok(reason.at("", 0)),
                }
                continue;
            }
            let (is_last, keys) = (rehearsal.verdict.is_some(), keys_of(&rehearsal.intents));
            match shard.write_stored(proposal.clone(), rehearsal).await {
                Ok(_) if !is_last => {}
                Ok(verdict) => return Ok(verdict),
                Err(cause) => return Err(self.give_up(shard, keys, cause).await),
            }
        }
    }

    /// Puts what the store has generated into the rehearsal.
    async fn store(
        self: &Arc<Self>,
        shard: &Shard,
        epoch: Epoch,
        proposal: &Proposal,
        stores: &Stores,
        rehearsal: &mut Rehearsal,
    ) -> Result<Result<(), Reason>, ShardError> {
        let intents = rehearsal.intents.iter().enumerate().filter(|(_, intent)| intent.op != Op::Invalidate);
        let (places, changes): (Vec<_>, Vec<_>) = intents
            .map(|(place, Intent { context, key, value, .. })| {
                (place, RowChange { of: &stores[&context.source.region], key, value: value.as_deref() })
            })
            .unzip();
        let Some(region) = changes.first().map(|change| change.of.region.clone()) else { return Ok(Ok(())) };
        let lost_fence = || {
            let locks = shard.replica.state.locks();
            proposal.writes.fences.iter().copied().find(|token| locks.find(*token, Time::now()).is_none())
        };
        let is_in_doubt = AtomicBool::new(false);
        let guard = async {
            let holds = shard.catch_up().await.is_ok() && shard.epoch() == Some(epoch) && lost_fence().is_none();
            is_in_doubt.store(holds, Ordering::Relaxed);
            if holds { Ok(()) } else { Err(StoreFailure::Unavailable("the write has been overtaken".into())) }
        };
        let outcome = self.stores()?.store(&changes, true, guard.boxed()).await;
        match outcome {
            Ok(returned) => {
                returned.into_iter().for_each(|(at, value)| rehearsal.intents[places[at]].value = Some(value))
            }
            Err(StoreFailure::Rejected(cause)) => return Ok(Err(Reason::Rejected(cause))),
            Err(failure) if is_in_doubt.into_inner() => {
                return Err(self.give_up(shard, keys_of(&rehearsal.intents), failure.of(&region)).await);
            }
            Err(_) if let Some(token) = lost_fence() => return Ok(Err(Reason::Fenced(token))),
            Err(_) if shard.epoch() != Some(epoch) => return Err(ShardError::NotLeader),
            Err(failure) => return Err(failure.of(&region)),
        }
        Ok(Ok(()))
    }

    /// The store may have the writes and the region has not, so the next read of these keys is to ask the store.
    async fn give_up(
        self: &Arc<Self>,
        shard: &Shard,
        keys: BTreeMap<RegionName, Vec<String>>,
        cause: ShardError,
    ) -> ShardError {
        for (region, keys) in keys {
            let _ = self.forget(shard, &region, keys).await;
        }
        cause
    }
}

fn keys_of(intents: &[Intent]) -> BTreeMap<RegionName, Vec<String>> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    intents
        .iter()
        .for_each(|intent| keys.entry(intent.context.source.region.clone()).or_default().push(intent.key.clone()));
    keys
}
