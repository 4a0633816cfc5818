//! What a site is told to have, and how members' files come to change that.
//!
//! The catalog is the truth, and every member runs it. A file counts only for what has changed in it since its
//! member last started, so an old file never undoes a newer one. What still differs is reported.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{MemberName, RegionName, SiteName};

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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderDefinition {
    /// The remote site.
    pub site: SiteName,
    /// Its receivers, as `host:port`. Members may reach them by different ways, so each prefers its own file's.
    pub addresses: Vec<String>,
    /// None is every region, also those yet to be created.
    pub regions: Option<BTreeSet<RegionName>>,
    pub batch_size: usize,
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
    pub regions: BTreeMap<RegionName, RegionKind>,
    pub senders: BTreeMap<String, SenderDefinition>,
    pub partitions: BTreeMap<String, Partition>,
}

impl Definitions {
    /// Applies what a member's file has changed since `before`. A new member's file only adds. No file removes
    /// a region, changes its kind or moves a tag, since that would hide data.
    pub(super) fn take_in(&mut self, before: Option<&Self>, file: &Self) {
        for (name, kind) in &file.regions {
            if before.is_none_or(|before| !before.regions.contains_key(name)) {
                self.regions.entry(name.clone()).or_insert(*kind);
            }
        }
        for (name, sender) in &file.senders {
            if before.map_or(!self.senders.contains_key(name), |before| before.senders.get(name) != Some(sender)) {
                self.senders.insert(name.clone(), sender.clone());
            }
        }
        let Some(before) = before else { return };
        self.senders.retain(|name, _| file.senders.contains_key(name) || !before.senders.contains_key(name));
        if file.policy != before.policy {
            self.policy = file.policy;
        }
        for (name, partition) in &mut self.partitions {
            if let Some(changed) = file.partitions.get(name).filter(|now| before.partitions.get(name) != Some(now)) {
                partition.members.clone_from(&changed.members);
            }
        }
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
        for (name, kind) in &file.regions {
            match self.regions.get(name) {
                None => differences.push(format!("region {name} has been destroyed")),
                Some(other) if other != kind => {
                    differences.push(format!("region {name} is of type {}", other.as_str()))
                }
                Some(_) => {}
            }
        }
        for (name, sender) in &file.senders {
            match self.senders.get(name) {
                None => differences.push(format!("sender {name} has been removed")),
                Some(other)
                    if (&other.site, &other.regions, other.batch_size)
                        != (&sender.site, &sender.regions, sender.batch_size) =>
                {
                    differences.push(format!("sender {name} has another site, regions or batch-size"));
                }
                Some(_) => {}
            }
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
