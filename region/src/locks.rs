//! The leases that a shard knows of. The catalog's shard grants them all, and the others get those that guard their keys.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::{RegionName, Time};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockName {
    Named(String),
    /// With no key it is the whole region's, which excludes those of its keys.
    Of(RegionName, Option<String>),
}

impl LockName {
    pub fn excludes(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Of(ours, our_key), Self::Of(theirs, their_key)) => {
                ours == theirs && (our_key.is_none() || their_key.is_none() || our_key == their_key)
            }
            _ => self == other,
        }
    }

    pub(crate) fn guards(&self, region: &RegionName, key: &str) -> bool {
        match self {
            Self::Named(_) => true,
            Self::Of(own, own_key) => own == region && own_key.as_ref().is_none_or(|own| own == key),
        }
    }
}

impl fmt::Display for LockName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => write!(f, "the lock {name:?}"),
            Self::Of(region, None) => write!(f, "the lock on region {region}"),
            Self::Of(region, Some(key)) => write!(f, "the lock on key {key:?} of region {region}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub name: LockName,
    /// Greater than that of any earlier lease at the site.
    pub token: u64,
    pub until: Time,
    /// Drawn by whoever has asked, so that asking again gives the same lease.
    pub claim: u64,
    pub holder: Option<String>,
    /// Of the site. One that is restored or recovered has another, and none of the former leases.
    pub founding: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Locks {
    leases: BTreeMap<u64, Lease>,
    tokens: BTreeMap<LockName, u64>,
    pub last_token: u64,
    pub founding: u64,
}

impl Locks {
    pub fn held(&self, now: Time) -> impl Iterator<Item = &Lease> {
        self.leases.values().filter(move |lease| now < lease.until)
    }

    pub fn find(&self, token: u64, now: Time) -> Option<&Lease> {
        self.leases.get(&token).filter(|lease| now < lease.until)
    }

    /// Whether a lease other than those of `tokens` is on the key or its region.
    pub(crate) fn bars(&self, region: &RegionName, key: &str, tokens: &[u64], now: Time) -> bool {
        let bars = |key: Option<&str>| {
            let token = self.tokens.get(&LockName::Of(region.clone(), key.map(str::to_owned)));
            token.is_some_and(|token| !tokens.contains(token) && self.find(*token, now).is_some())
        };
        !self.leases.is_empty() && (bars(None) || bars(Some(key)))
    }

    /// A lease ends the earlier ones that it excludes, whatever this shard's clock says of them.
    pub fn enter(&mut self, lease: Lease, now: Time) {
        if self.founding != lease.founding {
            *self = Self { founding: lease.founding, ..Self::default() };
        }
        if self.leases.range(lease.token + 1..).any(|(_, later)| later.name.excludes(&lease.name)) {
            return;
        }
        for (_, ended) in self.leases.extract_if(.., |_, other| other.until <= now || other.name.excludes(&lease.name))
        {
            self.tokens.remove(&ended.name);
        }
        self.last_token = self.last_token.max(lease.token);
        self.tokens.insert(lease.name.clone(), lease.token);
        self.leases.insert(lease.token, lease);
    }

    pub fn release(&mut self, token: u64) {
        if let Some(lease) = self.leases.remove(&token) {
            self.tokens.remove(&lease.name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_lease_ends_an_earlier_one_in_whichever_order_a_shard_hears_of_them() {
        let (region, now): (RegionName, _) = ("r".parse().unwrap(), Time::default());
        let lease = |token, key: Option<&str>| Lease {
            name: LockName::Of(region.clone(), key.map(Into::into)),
            token,
            until: Time::MAX,
            claim: 0,
            holder: None,
            founding: 0,
        };
        for leases in [[lease(1, Some("k")), lease(2, None)], [lease(2, None), lease(1, Some("k"))]] {
            let mut locks = Locks::default();
            leases.into_iter().for_each(|lease| locks.enter(lease, now));
            assert_eq!(Vec::from_iter(locks.held(now).map(|lease| lease.token)), [2]);
            assert!(locks.bars(&region, "other", &[1], now) && !locks.bars(&region, "other", &[2], now));
            assert!(!locks.bars(&region, "other", &[], Time::MAX));
        }
    }
}
