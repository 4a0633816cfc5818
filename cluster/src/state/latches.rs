//! The order of a shard's writes that wait for a store. Those that share a key take turns, and no other waits.
//! A replay of dead letters takes turns with its listener in the same way.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tidegate_event::RegionName;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Hashes of a kinship and of one of its keys, or zero for all of them. A collision only makes a write wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim(u64, u64);

impl Claim {
    pub(crate) fn kin(kinship: Option<&str>) -> Self {
        Self(xxh3_64(kinship.unwrap_or_default().as_bytes()), 0)
    }

    /// Of a listener's next batches, which a replay of its dead letters holds back.
    pub(crate) fn listener(name: &str) -> Self {
        Self(xxh3_64_with_seed(name.as_bytes(), 1), 0)
    }

    pub(crate) fn key(kinship: Option<&str>, region: &RegionName, key: &str) -> Self {
        Self(Self::kin(kinship).0, xxh3_64_with_seed(key.as_bytes(), xxh3_64(region.as_str().as_bytes())) | 1)
    }
}

#[derive(Debug, Default)]
struct Line {
    tickets: u64,
    /// Each token is cancelled when its holder is done.
    claims: BTreeMap<(Claim, u64), CancellationToken>,
}

impl Line {
    fn overlapping(&self, claim: Claim) -> impl Iterator<Item = &CancellationToken> {
        let (all, last) = (Claim(claim.0, 0), if claim.1 == 0 { Claim(claim.0, u64::MAX) } else { claim });
        let wide = self.claims.range((all, 0)..=(all, u64::MAX));
        wide.chain(self.claims.range((claim, 0)..=(last, u64::MAX))).map(|(_, token)| token)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Latches(Arc<Mutex<Line>>);

/// A turn at some keys, until it is dropped.
#[derive(Debug)]
pub struct Latch {
    latches: Latches,
    claims: Vec<Claim>,
    ticket: u64,
    done: CancellationToken,
}

impl Latches {
    /// Turns come in the order of the calls. All claims are made at once, so no two callers wait for each other.
    pub(crate) async fn take(&self, claims: Vec<Claim>) -> Latch {
        let (latch, earlier) = {
            let mut line = self.0.lock();
            let earlier: Vec<_> = claims.iter().flat_map(|claim| line.overlapping(*claim)).cloned().collect();
            line.tickets += 1;
            let latch = Latch { latches: self.clone(), claims, ticket: line.tickets, done: CancellationToken::new() };
            line.claims.extend(latch.claims.iter().map(|claim| ((*claim, latch.ticket), latch.done.clone())));
            (latch, earlier)
        };
        for holder in earlier {
            holder.cancelled().await;
        }
        latch
    }

    pub(crate) fn is_claimed(&self, claim: Claim) -> bool {
        self.0.lock().overlapping(claim).next().is_some()
    }
}

impl Drop for Latch {
    fn drop(&mut self) {
        let mut line = self.latches.0.lock();
        self.claims.iter().for_each(|claim| drop(line.claims.remove(&(*claim, self.ticket))));
        self.done.cancel();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn only_those_that_share_a_key_wait_and_one_that_gives_up_lets_no_one_past() {
        let (latches, region) = (Latches::default(), "r".parse().unwrap());
        let key = |key| vec![Claim::key(Some("t"), &region, key)];
        let first = latches.take(key("a")).now_or_never().unwrap();
        assert!(latches.take(key("b")).now_or_never().is_some());
        assert!(latches.take(key("a")).now_or_never().is_none());
        let mut all = Box::pin(latches.take(vec![Claim::kin(Some("t"))]));
        assert!((&mut all).now_or_never().is_none() && latches.take(key("b")).now_or_never().is_none());
        drop(first);
        drop(all.now_or_never().unwrap());
        assert!(!latches.is_claimed(Claim::kin(Some("t"))));
    }
}
