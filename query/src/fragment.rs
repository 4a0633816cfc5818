//! The part of a query that runs on a shard.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::collector::{Collected, Collector};
use crate::evaluate::{Budget, Means, Scope};
use crate::select::{Flow, Select};
use crate::value::Value;
use crate::{Access, Limits, QueryError};

/// A shard sends what it has once that is this much.
const PAGE_BYTES: usize = 1 << 20;

/// A SELECT from one region, and which of the region's entries can matter to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fragment {
    pub(crate) select: Select,
    pub access: Access,
    pub limits: Limits,
}

impl Fragment {
    pub fn region(&self) -> &str {
        self.select.from[0].region().unwrap_or_default()
    }

    /// How many rows it needs at most, if it need not see every entry for them.
    pub fn wanted_rows(&self) -> Option<usize> {
        self.select.limit.filter(|_| self.select.grouping.is_none())
    }
}

/// Some of a shard's answer.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Page {
    pub(crate) collected: Collected,
    /// How many entries were looked at for it.
    pub(crate) examined: u64,
    /// Whether they came from the index that was asked for. A copy that is still building it scans instead.
    pub(crate) is_indexed: bool,
}

/// Runs a fragment over the entries that it is given, in any order.
#[derive(Debug)]
pub struct Worker {
    fragment: Arc<Fragment>,
    budget: Budget,
    collector: Collector,
    examined: u64,
    is_indexed: bool,
}

impl Worker {
    pub fn new(fragment: Arc<Fragment>, is_indexed: bool) -> Self {
        Self {
            budget: Budget::new(fragment.limits),
            fragment,
            collector: Collector::default(),
            examined: 0,
            is_indexed,
        }
    }

    /// False once it needs no more entries. If they come from an index, `posting` is the key that this one has there.
    #[inline]
    pub fn take(&mut self, posting: Option<&[u8]>, key: &str, value: &[u8]) -> Result<bool, QueryError> {
        let (select, collector) = (&self.fragment.select, &mut self.collector);
        let is_ordered = matches!(self.fragment.access, Access::Index { descends: Some(_), .. });
        if collector.is_satisfied(select, posting.filter(|_| is_ordered)) {
            return Ok(false);
        }
        self.examined += 1;
        let (means, slot) = (Means { budget: Some(&self.budget), ..Means::default() }, select.from[0].slot);
        let mut add = |scope: &Scope<'_>| collector.add(select, scope).map(|()| Flow::Continue(()));
        let outcome = select.proceed(
            0,
            &Scope::empty(&means).with(slot, &Value::Text(key.into())).with(slot + 1, &Value::read(value)),
            &mut add,
        );
        outcome.map(|_| true).map_err(|error| match error {
            QueryError::Evaluation(cause) => {
                QueryError::Evaluation(format!("{cause}, for key {key:?} of region {}", self.fragment.region()))
            }
            error => error,
        })
    }

    pub fn has_a_page(&self) -> bool {
        self.collector.bytes >= PAGE_BYTES
    }

    /// Groups and sorted rows are kept for a later page, unless they fill one or this is the last.
    pub fn page(&mut self, is_last: bool) -> Page {
        let is_due = is_last || self.has_a_page() || self.collector.has_unsorted_rows();
        let collected =
            if is_due { std::mem::take(&mut self.collector).into_collected() } else { Collected::default() };
        Page { collected, examined: std::mem::take(&mut self.examined), is_indexed: self.is_indexed }
    }
}
