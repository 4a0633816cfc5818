//! The rules by which a region chooses among concurrent writes.

use tidegate_event::{Outcome, Sibling};

/// A region's rule for concurrent writes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolver {
    /// The later write is visible, be it a value or a destroy. At equal times, the site whose name sorts last.
    #[default]
    LastWriteWins,
}

impl Resolver {
    #[inline]
    pub(crate) fn resolve(&self, siblings: &[Sibling<'_>]) -> Outcome {
        match self {
            Self::LastWriteWins => {
                let latest = (0..).zip(siblings).max_by_key(|(_, write)| (write.time, write.site, write.epoch));
                Outcome::Sibling(latest.map_or(0, |(place, _)| place))
            }
        }
    }
}
