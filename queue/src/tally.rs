//! Running counts of changes, from which a queue's backlog is known without reading it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::Source;

use crate::Selection;

/// How many changes each source has put in a log up to some position. Sorted by source, and cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally(Vec<(Arc<Source>, u64)>);

impl Tally {
    pub fn add(&mut self, source: &Source, count: u32) {
        match self.0.binary_search_by(|(known, _)| known.as_ref().cmp(source)) {
            Ok(at) => self.0[at].1 += u64::from(count),
            Err(at) => self.0.insert(at, (Arc::new(source.clone()), count.into())),
        }
    }

    /// The changes that are not among the `later` ones.
    pub fn before(&self, later: &Self) -> Self {
        let of = |source| later.0.iter().find(|(other, _)| other == source).map_or(0, |(_, count)| *count);
        Self(
            self.0
                .iter()
                .map(|(source, count)| (source.clone(), count.saturating_sub(of(source))))
                .filter(|(_, count)| *count > 0)
                .collect(),
        )
    }

    /// How many of the changes `selection` takes.
    pub fn selected(&self, selection: &Selection) -> u64 {
        self.0.iter().filter(|(source, _)| selection.takes(source)).map(|(_, count)| count).sum()
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = &Source> {
        self.0.iter().map(|(source, _)| source.as_ref())
    }
}
