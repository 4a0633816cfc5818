//! The filters and substitutions of a program that embeds Tidegate.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt;
use std::sync::Arc;

/// An entry that a queue is about to show to its consumer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Subject<'a> {
    /// Its region.
    pub region: &'a str,
    /// Its key.
    pub key: &'a str,
    /// Its value, as compact JSON.
    pub value: &'a str,
}

/// Chooses the entries that a queue carries, as `where` does.
///
/// It is asked about the values before and after each change, and again in snapshots and repairs, so it must be
/// quick, and always give the same answer for the same entry. If it panics, the queue waits and tries again.
pub trait Filter: Send + Sync + 'static {
    /// Whether the consumer gets this entry.
    fn keeps(&self, subject: &Subject<'_>) -> bool;
}

/// Replaces the values that a queue carries, after `select`. A remote site holds the results as partial entries.
///
/// As a [`Filter`], it must be quick and always give the same answer.
pub trait Substitute: Send + Sync + 'static {
    /// The JSON that the consumer gets in place of the value. After an error the queue waits and tries again.
    fn substitute(&self, subject: &Subject<'_>) -> Result<String, Box<dyn Error + Send + Sync>>;
}

/// Those that are registered, by name.
#[derive(Clone, Default)]
pub struct Hooks {
    pub filters: BTreeMap<String, Arc<dyn Filter>>,
    pub substitutes: BTreeMap<String, Arc<dyn Substitute>>,
}

impl fmt::Debug for Hooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.filters.keys()).entries(self.substitutes.keys()).finish()
    }
}

pub(super) fn find<T: Clone>(registered: &BTreeMap<String, T>, kind: &str, name: &str) -> Result<T, String> {
    registered.get(name).cloned().ok_or_else(|| {
        format!("no {kind} named {name:?} is registered; only a program that embeds Tidegate can have one")
    })
}
