//! What a site is told to have, and how members' files come to change that.
//!
//! The catalog is the truth, and every member runs it. A file counts only for what has changed in it since its
//! member last started, so an old file never undoes a newer one. What still differs is reported.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_conflict::Rule;
use tidegate_event::{MemberName, RegionName, SiteName};
use tidegate_queue::QueueName;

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
    pub is_paused: bool,
    /// How long after one repair the next begins, if nothing calls for one sooner.
    pub repair_interval: Duration,
}

impl SenderDefinition {
    /// A sender of every region, with the default settings.
    pub fn new(site: SiteName, addresses: Vec<String>) -> Self {
        Self {
            site,
            addresses,
            regions: None,
            batch_size: 1000,
            is_paused: false,
            repair_interval: Duration::from_secs(600),
        }
    }

    pub fn sends(&self, region: &RegionName) -> bool {
        self.regions.as_ref().is_none_or(|sent| sent.contains(region))
    }

    pub fn queue(&self, name: &str) -> QueueName {
        QueueName::Sender { name: name.into(), site: self.site.clone() }
    }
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
    pub senders: BTreeMap<String, SenderDefinition>,
    pub partitions: BTreeMap<String, Partition>,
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
        }
        for (name, sender) in &file.senders {
            if before.map_or(!self.senders.contains_key(name), |before| before.senders.get(name) != Some(sender)) {
                let was_paused = before.and_then(|before| before.senders.get(name)).map(|sender| sender.is_paused);
                let kept = self.senders.get(name).filter(|_| was_paused == Some(sender.is_paused));
                let is_paused = kept.unwrap_or(sender).is_paused;
                self.senders.insert(name.clone(), SenderDefinition { is_paused, ..sender.clone() });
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
        for (name, region) in &file.regions {
            match self.regions.get(name) {
                None => differences.push(format!("region {name} has been destroyed")),
                Some(other) if other.kind != region.kind => {
                    differences.push(format!("region {name} is of type {}", other.kind.as_str()))
                }
                Some(other) if other.resolver != region.resolver => {
                    differences.push(format!("the site resolves region {name} by {}", other.resolver))
                }
                Some(_) => {}
            }
        }
        for (name, sender) in &file.senders {
            match self.senders.get(name) {
                None => differences.push(format!("sender {name} has been removed")),
                Some(other)
                    if (&other.site, &other.regions, other.batch_size, other.repair_interval)
                        != (&sender.site, &sender.regions, sender.batch_size, sender.repair_interval) =>
                {
                    differences.push(format!("sender {name} has another site, regions, batch-size or repair-interval"));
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
