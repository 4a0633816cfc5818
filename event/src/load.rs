//! Values that have come from a region's store, and what an entry gives a store.
//!
//! A load is no write. It lies over an entry's writes, which stay as they are for merging and for digests. So it is in
//! no conflict, no other site hears of it, and any write that arrives replaces it.

use serde::{Deserialize, Serialize};

use crate::{Body, Dot, Ending, Entry, Extent, Life, Marks, Outcome, Sibling, Time, codec};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load<'a> {
    /// When it was made, which only a clear goes by.
    #[serde(borrow)]
    pub dot: Dot<'a>,
    pub deadline: Option<Time>,
    #[serde(serialize_with = "codec::as_bytes")]
    pub value: &'a [u8],
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn load(&self) -> Option<Load<'a>> {
        if let Outcome::Loaded(load) = self.outcome { Some(load) } else { None }
    }

    /// The entry as other sites know it.
    pub fn unloaded(&self) -> Self {
        if self.load().is_some() { Self::new(self.siblings.clone(), self.replaced.iter()) } else { self.clone() }
    }

    /// Its writes give up their values, and a destroy among them no longer stands for the row.
    pub fn with_load(&self, load: Load<'a>) -> Self {
        let cover = |write: &Sibling<'a>| match write.body {
            Body::Value(_) => write.emptied(Ending::Destroy, Extent::Evicted),
            Body::Destroyed if write.life == Life::Lasting => write.emptied(Ending::Destroy, write.extent),
            Body::Destroyed => *write,
        };
        let siblings = self.siblings.iter().map(cover).collect();
        Self { outcome: Outcome::Loaded(load), siblings, replaced: self.replaced.clone() }
    }

    /// What a store's row should be for it: a value, even one past its deadline, or none. Nothing if it does not tell,
    /// as when it was loaded, or has been evicted, invalidated or cut down by a filter.
    #[inline]
    pub fn storable(&self) -> Option<Body<'a>> {
        match self.shown_by(self.outcome) {
            _ if self.load().is_some() || self.is_partial() => None,
            (Body::Destroyed, Some(winner)) => {
                let write = &self.siblings[winner];
                (write.is_whole() && write.life == Life::Lasting).then_some(Body::Destroyed)
            }
            (Body::Destroyed, None) if self.dots().next().is_none() => None,
            (body, _) => Some(body),
        }
    }

    /// Whether these clears have removed all that it shows.
    #[inline]
    pub fn is_cleared_by(&self, cleared: &Marks) -> bool {
        match self.load() {
            Some(load) => cleared.covers(load.dot),
            None => !self.siblings.is_empty() && self.siblings.iter().all(|write| cleared.covers(write.dot)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Epoch;

    #[test]
    fn a_load_changes_neither_the_version_nor_what_is_shared_and_is_not_stored() {
        let dot = Dot { time: Time::from_millis(1), site: "a", epoch: Epoch(1) };
        let load = Load { dot, deadline: None, value: b"7" };
        for body in [Body::Destroyed, Body::Value(b"1")] {
            let written = Entry::new([Sibling::new(dot, body)].into(), []);
            let loaded = written.with_load(load);
            assert_eq!((loaded.value(), loaded.fingerprint()), (Some(load.value), written.fingerprint()));
            assert_eq!([&written, &loaded, &loaded.unloaded()].map(Entry::storable), [Some(body), None, None]);
            assert_eq!(
                (loaded.outline().value(), loaded.into_shareable().and_then(|shared| shared.value())),
                (None, None)
            );
        }
    }
}
