//! What a site is told to have: its regions, queues, functions and tokens.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_conflict::Rule;
use tidegate_event::{IndexName, MemberName, RegionName, SiteName};
use tidegate_query::IndexDefinition;
use tidegate_region::{Charter, StoreDefinition};
use tidegate_script::{Code, Registered};

use super::{Grant, ListenerDefinition, SourceDefinition, TokenDefinition, queues};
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
    /// Each queue that the other has too is paused or running as it is there.
    pub fn keep_pauses_of(&mut self, other: &Self) {
        queues::keep_pauses(&mut self.senders, &other.senders);
        queues::keep_pauses(&mut self.listeners, &other.listeners);
        queues::keep_pauses(&mut self.sources, &other.sources);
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
}
