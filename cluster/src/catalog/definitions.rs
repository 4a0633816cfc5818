//! What a site is told to have, and how members' files come to change that.
//!
//! The catalog is the truth, and every member runs it. A file counts only for what has changed in it since its
//! member last started, so an old file never undoes a newer one. What still differs is reported.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_conflict::Rule;
use tidegate_event::{IndexName, MemberName, RegionName, SiteName};
use tidegate_query::IndexDefinition;
use tidegate_region::{Charter, StoreDefinition};
use tidegate_script::{Code, Registered};

use super::queues::{self, Queued};
use super::{Grant, ListenerDefinition, SourceDefinition, TokenDefinition};
use crate::SenderDefinition;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RegionKind {
    /// Spread over the shards.
    #[default]
    Partition,
    /// Whole on every member that holds data.
    Replicate,
}

impl RegionKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Partition => "partition",
            Self::Replicate => "replicate",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegionDefinition {
    pub kind: RegionKind,
    pub resolver: Rule,
    pub indexes: BTreeMap<IndexName, IndexDefinition>,
    pub charter: Arc<Charter>,
}

impl RegionDefinition {
    pub const MAX_INDEXES: usize = 32;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FunctionDefinition {
    pub code: Code,
    /// Whether a call whose outcome is not known may be made again.
    pub is_idempotent: bool,
}

impl FunctionDefinition {
    /// Of a site. Every member holds them all, and passes them on.
    pub const MAX: usize = 256;
}

/// Tags whose keys have a shard of their own, on chosen members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    /// Fixed when the site is created, since changing them would strand entries.
    pub tags: BTreeSet<String>,
    /// The first should lead.
    pub members: Vec<MemberName>,
}

/// How copies are kept. The default is a lone member's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub copies: u8,
    /// How long a member may be down before its copies are rebuilt elsewhere. None is for ever.
    pub recovery_delay: Option<Duration>,
    pub auto_rebalance: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self { copies: 1, recovery_delay: None, auto_rebalance: false }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definitions {
    pub policy: Policy,
    pub regions: BTreeMap<RegionName, RegionDefinition>,
    /// The store that a new region gets if its name fits a pattern, which has one `*`.
    pub store_patterns: BTreeMap<String, Arc<StoreDefinition>>,
    pub senders: BTreeMap<String, SenderDefinition>,
    pub listeners: BTreeMap<String, ListenerDefinition>,
    pub sources: BTreeMap<String, SourceDefinition>,
    pub functions: BTreeMap<String, FunctionDefinition>,
    pub partitions: BTreeMap<String, Partition>,
    pub tokens: BTreeMap<String, TokenDefinition>,
    /// The sites that the receiver takes changes from, and to which regions. None is all.
    pub feeders: Option<BTreeMap<SiteName, Grant>>,
}

impl Definitions {
    /// Applies what a member's file has changed since `before`. A new member's file only adds. No file removes
    /// a region, changes its kind or moves a tag, since that would hide data.
    pub(super) fn take_in(&mut self, before: Option<&Self>, file: &Self) {
        for (name, region) in &file.regions {
            match (before.map(|before| before.regions.get(name)), self.regions.get_mut(name)) {
                (None | Some(None), None) => drop(self.regions.insert(name.clone(), region.clone())),
                (Some(was), Some(is)) if was.is_none_or(|was| was.resolver != region.resolver) => {
                    is.resolver.clone_from(&region.resolver);
                }
                _ => {}
            }
            let was = before.map(|before| before.regions.get(name).map(|was| was.charter.clone()).unwrap_or_default());
            if let Some(is) = self.regions.get_mut(name).filter(|_| was.is_some_and(|was| was != region.charter)) {
                is.charter.clone_from(&region.charter);
            }
            let was = before.and_then(|before| before.regions.get(name)).map(|was| &was.indexes);
            if let Some(RegionDefinition { indexes, .. }) = self.regions.get_mut(name) {
                indexes.retain(|name, _| {
                    region.indexes.contains_key(name) || was.is_none_or(|was| !was.contains_key(name))
                });
                for (name, index) in &region.indexes {
                    if was.map_or(!indexes.contains_key(name), |was| was.get(name) != Some(index)) {
                        indexes.insert(name.clone(), index.clone());
                    }
                }
            }
        }
        take_in(&mut self.senders, before.map(|before| &before.senders), &file.senders);
        take_in(&mut self.listeners, before.map(|before| &before.listeners), &file.listeners);
        take_in(&mut self.sources, before.map(|before| &before.sources), &file.sources);
        for (name, function) in &file.functions {
            if before.map_or(!self.functions.contains_key(name), |before| before.functions.get(name) != Some(function))
            {
                self.functions.insert(name.clone(), function.clone());
            }
        }
        self.functions.retain(|name, _| {
            file.functions.contains_key(name) || before.is_none_or(|before| !before.functions.contains_key(name))
        });
        if before.map_or(self.store_patterns.is_empty(), |before| before.store_patterns != file.store_patterns) {
            self.store_patterns.clone_from(&file.store_patterns);
        }
        // Access is taken as a whole, so that a file which changes any of it also revokes what it lacks.
        if before.map_or(self.tokens.is_empty(), |before| before.tokens != file.tokens) {
            self.tokens.clone_from(&file.tokens);
        }
        if before.map_or(self.feeders.is_none(), |before| before.feeders != file.feeders) {
            self.feeders.clone_from(&file.feeders);
        }
        let Some(before) = before else { return };
        if file.policy != before.policy {
            self.policy = file.policy;
        }
        for (name, partition) in &mut self.partitions {
            if let Some(changed) = file.partitions.get(name).filter(|now| before.partitions.get(name) != Some(now)) {
                partition.members.clone_from(&changed.members);
            }
        }
    }

    /// Whether a member that has registered this can run the writers and the functions.
    pub fn check_code(&self, code: &Registered) -> Result<(), String> {
        for (name, writer) in
            self.regions.iter().filter_map(|(name, region)| Some((name, region.charter.writer.as_ref()?)))
        {
            code.writer(writer).map_err(|cause| format!("region {name}: {cause}"))?;
        }
        self.functions.iter().try_for_each(|(name, function)| {
            code.function(&function.code).map(drop).map_err(|cause| format!("function {name}: {cause}"))
        })
    }

    /// Without what the other lacks.
    pub(super) fn shared_with(&self, other: &Self) -> Self {
        let mut shared = self.clone();
        shared.senders.retain(|name, _| other.senders.contains_key(name));
        shared.listeners.retain(|name, _| other.listeners.contains_key(name));
        shared.sources.retain(|name, _| other.sources.contains_key(name));
        shared.functions.retain(|name, _| other.functions.contains_key(name));
        for (name, region) in &mut shared.regions {
            region
                .indexes
                .retain(|index, _| other.regions.get(name).is_some_and(|other| other.indexes.contains_key(index)));
        }
        shared.tokens.retain(|_, _| !other.tokens.is_empty());
        shared.feeders.take_if(|_| other.feeders.is_none());
        shared
    }

    /// What a start with `file` takes from the site, after one with this.
    pub(crate) fn losses(&self, file: &Self) -> Vec<String> {
        fn gone<T>(kind: &str, was: &BTreeMap<String, T>, is: &BTreeMap<String, T>) -> impl Iterator<Item = String> {
            was.keys().filter(|name| !is.contains_key(*name)).map(move |name| format!("{kind} {name}"))
        }
        let queues =
            gone("sender", &self.senders, &file.senders).chain(gone("listener", &self.listeners, &file.listeners));
        let others = gone("source", &self.sources, &file.sources).chain(gone("token", &self.tokens, &file.tokens));
        queues
            .chain(others)
            .chain(gone("function", &self.functions, &file.functions))
            .chain(
                self.stores()
                    .filter(|(name, _)| file.regions.get(*name).is_some_and(|region| region.charter.store.is_none()))
                    .map(|(name, _)| format!("the store of region {name}")),
            )
            .chain((self.feeders.is_some() && file.feeders.is_none()).then(|| "`allow`".into()))
            .collect()
    }

    /// What a member's file says that the site does not do. A file need not repeat all of the catalog.
    pub(crate) fn differences(&self, file: &Self) -> Vec<String> {
        let mut differences = Vec::new();
        if file.policy != self.policy {
            let Policy { copies, recovery_delay, auto_rebalance } = self.policy;
            let delay = recovery_delay.map_or("never".into(), |delay| format!("{delay:?}"));
            differences.push(format!(
                "the site has copies = {copies}, recovery-delay = {delay} and auto-rebalance = {auto_rebalance}"
            ));
        }
        for (name, region) in &file.regions {
            match self.regions.get(name) {
                None => differences.push(format!("region {name} has been destroyed")),
                Some(other) if other.kind != region.kind => {
                    differences.push(format!("region {name} is of type {}", other.kind.as_str()))
                }
                Some(other) if other.resolver != region.resolver => {
                    differences.push(format!("the site resolves region {name} by {}", other.resolver))
                }
                Some(other) if other.charter != region.charter => {
                    differences.push(format!("region {name} has other settings"))
                }
                Some(other) => {
                    let changed = region.indexes.iter().filter(|(name, index)| other.indexes.get(*name) != Some(index));
                    differences.extend(
                        changed.map(|(index, _)| format!("index {index} of region {name} has been dropped or changed")),
                    );
                }
            }
        }
        let elsewhere = |sender: &SenderDefinition| SenderDefinition { addresses: Vec::new(), ..sender.clone() };
        differences.extend(compare("sender", &self.senders, &file.senders, elsewhere));
        differences.extend(compare("listener", &self.listeners, &file.listeners, Clone::clone));
        differences.extend(compare("source", &self.sources, &file.sources, Clone::clone));
        let functions = file.functions.iter().filter(|(name, function)| self.functions.get(*name) != Some(function));
        differences.extend(functions.map(|(name, _)| format!("function {name} has been removed or replaced")));
        let tokens = BTreeSet::from_iter(self.tokens.keys().chain(file.tokens.keys())).into_iter();
        let differs = |name: &&String| !file.tokens.is_empty() && self.tokens.get(*name) != file.tokens.get(*name);
        differences
            .extend(tokens.filter(differs).map(|name| format!("token {name} has been added, changed or removed")));
        if file.feeders.is_some() && file.feeders != self.feeders {
            differences.push("the receiver has another `allow`".into());
        }
        for (name, partition) in &file.partitions {
            match self.partitions.get(name) {
                Some(other) if other == partition => {}
                Some(other) if other.tags == partition.tags => {
                    differences.push(format!("partition {name} has other members"))
                }
                _ => differences.push(format!("the site was not created with the tags of partition {name}")),
            }
        }
        differences
    }
}

fn take_in<T: Queued>(
    site: &mut BTreeMap<String, T>,
    before: Option<&BTreeMap<String, T>>,
    file: &BTreeMap<String, T>,
) {
    let is_paused = |consumer: &T| *consumer.clone().pause();
    for (name, consumer) in file {
        let was = before.and_then(|before| before.get(name));
        if before.map_or(!site.contains_key(name), |_| was != Some(consumer)) {
            // A filter that was set at run time must not be lifted by an edit of something else.
            let (mut new, lens) = (consumer.clone(), |consumer: &T| consumer.clone().lens().cloned());
            let present = site.get(name).filter(|_| was.map(lens) == Some(lens(consumer))).and_then(lens);
            if let Some((new, present)) = new.lens().zip(present) {
                *new = present;
            }
            if was.is_some_and(is_paused) != is_paused(consumer) {
                site.remove(name);
            }
            queues::set(site, name, new);
        }
    }
    site.retain(|name, _| file.contains_key(name) || before.is_none_or(|before| !before.contains_key(name)));
}

/// Only what `essence` keeps counts, and a pause does not.
fn compare<'a, T: Queued>(
    kind: &'a str,
    site: &'a BTreeMap<String, T>,
    file: &'a BTreeMap<String, T>,
    essence: fn(&T) -> T,
) -> impl Iterator<Item = String> {
    let essence = move |consumer| {
        let mut essence = essence(consumer);
        *essence.pause() = false;
        essence
    };
    file.iter().filter_map(move |(name, consumer)| match site.get(name) {
        None => Some(format!("{kind} {name} has been removed")),
        Some(other) => (essence(other) != essence(consumer)).then(|| format!("{kind} {name} has other settings")),
    })
}
