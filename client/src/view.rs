//! The entries of a query cache, with their indexes and their order of eviction. It does no I/O.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::value::RawValue;
use tidegate_query::{Access, Fragment, Index, IndexDefinition, Page, QueryError, Source, Worker};

use crate::{Error, EvictionPolicy, QueryCacheSettings};

type Key = Arc<str>;
/// How often an entry has been used, if that counts, and when last.
type Rank = (u64, u64);

#[derive(Debug, Default)]
struct Ranks {
    ticks: u64,
    by_key: BTreeMap<Key, Rank>,
    in_order: BTreeMap<Rank, Key>,
}

#[derive(Debug)]
struct Postings {
    index: Arc<Index>,
    keys: BTreeSet<(Vec<u8>, Key)>,
}

#[derive(Debug)]
pub(crate) struct View {
    region: String,
    policy: EvictionPolicy,
    /// The most values that it holds. Zero is no limit.
    max_entries: u64,
    /// How many keys have lost their value to that limit.
    evicted_values: usize,
    /// Every key that matches. It has no value if that was evicted, or in a view of keys only.
    pub(crate) entries: BTreeMap<Key, Option<Box<RawValue>>>,
    indexes: BTreeMap<String, Postings>,
    ranks: Mutex<Ranks>,
}

pub(crate) fn index(region: &str, name: &str, expression: &str) -> Result<Index, Error> {
    Index::new(region, &IndexDefinition { expression: expression.into(), from: None })
        .map_err(|cause| Error::Query(format!("index {name}: {cause}")))
}

impl Postings {
    fn file(&mut self, key: &Key, value: Option<&RawValue>, adds: bool) {
        for posting in value.into_iter().flat_map(|value| self.index.keys(key, value.get().as_bytes())) {
            if adds {
                self.keys.insert((posting, key.clone()))
            } else {
                self.keys.remove(&(posting, key.clone()))
            };
        }
    }
}

impl View {
    pub(crate) fn new(settings: &QueryCacheSettings) -> Result<Self, Error> {
        let mut view = Self {
            region: settings.region.clone(),
            policy: settings.policy,
            max_entries: if settings.keys_only { 0 } else { settings.max_entries },
            evicted_values: 0,
            entries: BTreeMap::new(),
            indexes: BTreeMap::new(),
            ranks: Mutex::default(),
        };
        settings.indexes.iter().try_for_each(|(name, expression)| view.add_index(name, expression)).map(|()| view)
    }

    pub(crate) fn add_index(&mut self, name: &str, expression: &str) -> Result<(), Error> {
        let mut postings = Postings { index: index(&self.region, name, expression)?.into(), keys: BTreeSet::new() };
        self.entries.iter().for_each(|(key, value)| postings.file(key, value.as_deref(), true));
        self.indexes.insert(name.into(), postings);
        Ok(())
    }

    /// It counts as a use.
    pub(crate) fn get(&self, key: &str) -> Option<Option<&RawValue>> {
        let (key, value) = self.entries.get_key_value(key)?;
        if value.is_some() {
            self.touch(key);
        }
        Some(value.as_deref())
    }

    pub(crate) fn evicted_values(&self) -> usize {
        self.evicted_values
    }

    /// True if another key's value had to go for it.
    pub(crate) fn set(&mut self, key: &str, value: Option<Box<RawValue>>) -> bool {
        let (key, old) = self.take_out(key).unwrap_or_else(|| (key.into(), None));
        let held_values = self.entries.len() - self.evicted_values;
        let is_full = self.max_entries > 0 && old.is_none() && held_values as u64 >= self.max_entries;
        if is_full {
            self.evict_coldest();
        }
        self.indexes.values_mut().for_each(|postings| postings.file(&key, value.as_deref(), true));
        self.touch(&key);
        self.entries.insert(key, value);
        is_full
    }

    pub(crate) fn remove(&mut self, key: &str) {
        self.take_out(key);
        let ranks = self.ranks.get_mut();
        ranks.by_key.remove(key).and_then(|rank| ranks.in_order.remove(&rank));
    }

    /// Takes an entry out of the view and its indexes, and leaves its rank.
    fn take_out(&mut self, key: &str) -> Option<(Key, Option<Box<RawValue>>)> {
        let (key, value) = self.entries.remove_entry(key)?;
        self.indexes.values_mut().for_each(|postings| postings.file(&key, value.as_deref(), false));
        // The keys that hold a value are exactly those that have a rank.
        if self.max_entries > 0 && !self.ranks.get_mut().by_key.contains_key(&key) {
            self.evicted_values -= 1;
        }
        Some((key, value))
    }

    fn evict_coldest(&mut self) {
        if let Some(coldest) = self.ranks.get_mut().in_order.values().next().cloned() {
            self.remove(&coldest);
            self.entries.insert(coldest, None);
            self.evicted_values += 1;
        }
    }

    pub(crate) fn clear(&mut self) {
        (self.entries, self.ranks, self.evicted_values) = Default::default();
        self.indexes.values_mut().for_each(|postings| postings.keys.clear());
    }

    fn touch(&self, key: &Key) {
        if self.max_entries > 0 {
            let ranks = &mut *self.ranks.lock();
            ranks.ticks += 1;
            let rank = ranks.by_key.entry(key.clone()).or_default();
            ranks.in_order.remove(rank);
            *rank = (rank.0 + u64::from(self.policy == EvictionPolicy::Lfu), ranks.ticks);
            ranks.in_order.insert(*rank, key.clone());
        }
    }

    /// The keys that can matter, each with what its index files it under.
    fn candidates<'a>(&'a self, access: &'a Access) -> Box<dyn Iterator<Item = (Option<&'a [u8]>, &'a str)> + 'a> {
        let from = |start: &'a str| {
            self.entries.range::<str, _>((Bound::Included(start), Bound::Unbounded)).map(|(key, _)| (None, &key[..]))
        };
        match access {
            Access::Keys(keys) => Box::new(keys.iter().map(|key| (None, &key[..]))),
            Access::Prefix(prefix) => Box::new(from(prefix).take_while(move |(_, key)| key.starts_with(prefix))),
            Access::Index { name, ranges, descends, .. } if let Some(postings) = self.indexes.get(name) => {
                let span = |(start, end): &'a (Vec<u8>, Vec<u8>)| {
                    postings.keys.range((start.clone(), Key::default())..(end.max(start).clone(), Key::default()))
                };
                let (found, mut seen) = (
                    ranges.spans().iter().flat_map(span).map(|(posting, key)| (Some(&posting[..]), &key[..])),
                    HashSet::new(),
                );
                let is_first = move |(_, key): &(_, &'a str)| seen.insert(*key);
                if *descends == Some(true) {
                    Box::new(found.rev().filter(is_first))
                } else {
                    Box::new(found.filter(is_first))
                }
            }
            Access::All | Access::Index { .. } => Box::new(from("")),
        }
    }
}

impl Source for View {
    fn indexes(&self, region: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError> {
        if region != self.region {
            return Err(QueryError::Unknown(format!("this query cache has region {}, and not {region}", self.region)));
        }
        Ok(self.indexes.iter().map(|(name, postings)| (name.clone(), postings.index.clone())).collect())
    }

    fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<Page, QueryError>> + '_> {
        let mut worker = Worker::new(fragment.clone(), true);
        for (posting, key) in self.candidates(&fragment.access) {
            let Some(Some(value)) = self.entries.get(key) else { continue };
            match worker.take(posting, key, value.get().as_bytes()) {
                Ok(true) => {}
                Ok(false) => break,
                Err(cause) => return Box::new([Err(cause)].into_iter()),
            }
        }
        Box::new([Ok(worker.page(true))].into_iter())
    }

    fn shards(&self, _: &str, _: &Access) -> usize {
        1
    }
}
