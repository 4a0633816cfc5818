//! Granting locks, which the catalog's shard does, and making the other shards know of them.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::Time;
use tidegate_region::{Lease, LockName, Locks};

use super::State;
use super::errand::Note;
use crate::ShardError;

const MAX_LOCKS: usize = 10_000;
/// A waiter that has not asked again for this long loses its place.
const PLACE_KEPT: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum LockStep {
    /// If it `waits`, it keeps a place in the line. A claim that is refused gives `Conflict`.
    Claim {
        name: LockName,
        claim: u64,
        lease: Duration,
        holder: Option<String>,
        waits: bool,
    },
    Renew(u64, Duration),
    /// For a shard whose keys it guards.
    Post(Lease),
    Release(u64),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum LockQuery {
    All,
    Token(u64),
    Claim(u64),
}

#[derive(Debug)]
pub(super) struct Waiter {
    name: LockName,
    claim: u64,
    asked: Time,
}

impl State {
    pub(crate) fn locks(&self) -> Arc<Locks> {
        let locks = self.ledger().locks.clone();
        let is_current = locks.last_token == 0 || locks.founding == self.surroundings.catalog().founding;
        if is_current { locks } else { Arc::default() }
    }

    pub(super) fn plan_lock(&self, step: LockStep, now: Time) -> Result<Option<Note>, ShardError> {
        let (locks, founding) = (self.locks(), self.surroundings.catalog().founding);
        Ok(match step {
            LockStep::Claim { claim, .. } if locks.held(now).any(|lease| lease.claim == claim) => None,
            LockStep::Claim { name, claim, lease, holder, waits } => {
                let mut line = self.lock_line.lock();
                line.retain(|waiter| now.since(waiter.asked) < PLACE_KEPT);
                let place = line.iter().position(|waiter| waiter.claim == claim).unwrap_or_else(|| {
                    line.push(Waiter { name: name.clone(), claim, asked: now });
                    line.len() - 1
                });
                line[place].asked = now;
                let obstacle = match locks.held(now).find(|other| other.name.excludes(&name)) {
                    Some(Lease { name: other, until, holder, .. }) => {
                        let holder = holder.as_ref().map(|holder| format!(" by {holder:?}")).unwrap_or_default();
                        Some(format!("{} is held{holder} until {until}", describe_obstacle(other, &name)))
                    }
                    None if locks.held(now).count() >= MAX_LOCKS => {
                        Some("the site has reached the limit of 10,000 locks".into())
                    }
                    None => line[..place].iter().find(|waiter| waiter.name.excludes(&name)).map(|waiter| {
                        format!("others have been waiting for {}", describe_obstacle(&waiter.name, &name))
                    }),
                };
                if obstacle.is_none() || !waits {
                    line.remove(place);
                }
                obstacle.map_or(Ok(()), |obstacle| Err(ShardError::Conflict(obstacle)))?;
                // The clock keeps tokens rising at a site that has been put back from a copy. They fit a double.
                let token = (locks.last_token + 1).max(now.millis() * 1000);
                Some(Note::Leased(Lease { name, token, until: now.plus(lease), claim, holder, founding }))
            }
            LockStep::Renew(token, lease) => {
                let held = locks.find(token, now).ok_or_else(|| ShardError::no_lock(token))?;
                Some(Note::Leased(Lease { until: now.plus(lease), ..held.clone() }))
            }
            LockStep::Post(lease) => (locks.find(lease.token, now) != Some(&lease)).then_some(Note::Leased(lease)),
            LockStep::Release(token) => locks.find(token, Time::default()).map(|_| Note::Released(token)),
        })
    }

    pub(super) fn leases(&self, query: LockQuery, now: Time) -> Vec<Lease> {
        let is_wanted = |lease: &&Lease| match query {
            LockQuery::All => true,
            LockQuery::Token(token) => lease.token == token,
            LockQuery::Claim(claim) => lease.claim == claim,
        };
        self.locks().held(now).filter(is_wanted).cloned().collect()
    }
}

/// Names a lock that is in the way of the `wanted` one. Its key is left out unless the caller has given it, since the
/// right to lock a region is no right to read its keys.
fn describe_obstacle(obstacle: &LockName, wanted: &LockName) -> String {
    match obstacle {
        LockName::Of(region, Some(_)) if obstacle != wanted => format!("a lock on a key of region {region}"),
        _ => obstacle.to_string(),
    }
}
