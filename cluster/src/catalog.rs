//! The catalog: a site's members, definitions and placement, as one versioned document.
//!
//! It is changed only through its shard's log. Members also pass committed versions to each other, so each has
//! one even when it holds no data. Nothing here does I/O.

mod access;
mod bridges;
mod definitions;
mod edit;
mod files;
mod isolation;
mod merge;
mod plan;
mod queues;
mod review;
mod stores;
mod subscriptions;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidegate_event::{Bucket, MemberName, RegionName, SiteName, key_tag};
use tidegate_queue::Turns;
use tidegate_wire::Founding;

pub use self::access::{Grant, Rights, TokenDefinition};
pub use self::bridges::{KafkaDefinition, KafkaFormat, RegistryDefinition, SourceDefinition, SourceStart};
pub use self::definitions::{Definitions, FunctionDefinition, Partition, Policy, RegionDefinition, RegionKind};
pub(crate) use self::edit::Edit;
pub use self::edit::Operation;
pub use self::isolation::Connectivity;
pub use self::plan::Move;
pub(crate) use self::plan::Outlook;
pub use self::queues::{
    FileDefinition, ListenerDefinition, Secret, SenderDefinition, SinkDefinition, Start, TurnStep, WebhookDefinition,
};
pub(crate) use self::review::Facts;
pub use self::review::{Action, Change, Consent, Obstacle, Review, Subject};
pub use self::stores::{LoadOrder, LoadProgress, LoadStep, Loading, store_listener};
pub use self::subscriptions::{Interest, Revision, Subscription, SubscriptionDefinition, SubscriptionStep};
use crate::id::{CopyId, MemberId};
use crate::{ShardError, ShardId};

/// A surviving member's shards may have heard of later versions than its catalog.
const REFOUNDING_GAP: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    #[default]
    Data,
    /// Holds no data, and only routes.
    Accessor,
}

/// What a member's file says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub name: MemberName,
    /// Where other members reach it. Empty for a lone member.
    pub address: String,
    /// The URL of its HTTP API.
    pub api: String,
    pub zone: Option<String>,
    pub role: Role,
    /// Names by which functions can pick members.
    pub groups: BTreeSet<String>,
    /// In the catalog, this is the baseline with which the member's next file is compared.
    pub definitions: Definitions,
}

impl Profile {
    fn host(&self) -> &str {
        self.address.rsplit_once(':').map_or("", |(host, _)| host)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Standing {
    Active,
    /// It is given no copies, and gives up those it has.
    Drained,
    /// As drained, and then it is forgotten.
    Leaving,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) profile: Profile,
    pub(crate) standing: Standing,
}

/// Where a shard's copies belong. Its leader brings the Raft group into line with it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// The first should lead.
    pub(crate) voters: Vec<CopyId>,
    pub(crate) learners: Vec<CopyId>,
    /// Copies that must be kept until the group no longer has them.
    pub(crate) retiring: Vec<CopyId>,
    /// Whether the group's membership is known to be as above.
    pub(crate) is_settled: bool,
}

impl Placement {
    pub(crate) fn copies(&self) -> impl Iterator<Item = CopyId> {
        self.voters.iter().chain(&self.learners).chain(&self.retiring).copied()
    }

    pub(crate) fn copy_on(&self, member: MemberId) -> Option<CopyId> {
        self.copies().find(|copy| copy.member() == member)
    }
}

/// The default is the catalog of a member that belongs to no site yet.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    /// It rises by one with every change.
    pub(crate) version: u64,
    /// Drawn when the site is founded, so that members of two sites of one name never mix.
    pub(crate) founding: u64,
    /// The first founding, which a restored site keeps.
    lineage: u64,
    /// How many shards the buckets are spread over.
    pub(crate) hashed_shards: u16,
    pub(crate) definitions: Definitions,
    /// Regions whose entries are still being removed, and the version that destroyed each.
    pub(crate) destroying: BTreeMap<RegionName, u64>,
    /// Sites that no longer hold tombstones back, and the site itself while it is isolated.
    pub(crate) retired: BTreeSet<SiteName>,
    /// Those that write to regions' stores. They follow from the regions' settings.
    store_listeners: BTreeMap<String, ListenerDefinition>,
    loadings: BTreeMap<RegionName, Loading>,
    /// By listener.
    turns: BTreeMap<String, Turns>,
    subscriptions: BTreeMap<String, Subscription>,
    /// The version that has added each source.
    sources: BTreeMap<String, u64>,
    pub(crate) members: BTreeMap<MemberId, Member>,
    pub(crate) placements: BTreeMap<ShardId, Placement>,
}

impl Catalog {
    /// A site whose shards all begin on `founder`, and are then spread over it and the `others`.
    pub(crate) fn found(
        founding: u64,
        hashed_shards: u16,
        founder: (MemberId, Profile),
        others: Vec<(MemberId, Profile)>,
    ) -> Self {
        let definitions = founder.1.definitions.clone();
        let shards = (0..hashed_shards + definitions.partitions.len() as u16).map(ShardId).chain([ShardId::CATALOG]);
        let alone = Placement { voters: vec![CopyId::new(founder.0, 0)], is_settled: true, ..Placement::default() };
        let placements = shards.map(|shard| (shard, alone.clone())).collect();
        let mut catalog =
            Self { version: 1, founding, lineage: founding, hashed_shards, definitions, placements, ..Self::default() };
        for (id, profile) in [founder].into_iter().chain(others) {
            catalog.definitions.add_missing(&profile.definitions);
            catalog.members.insert(id, Member { profile, standing: Standing::Active });
        }
        catalog.follow_listeners(&Definitions::default());
        catalog.follow_sources();
        catalog.replan(&Outlook::default(), true);
        catalog
    }

    /// This site founded anew, on one member that has a copy of every shard. Its file counts as at a start of the member
    /// whose place it takes. Tokens that are new in the file always count, so that lost ones can be replaced.
    pub(crate) fn refound(&self, founding: u64, id: MemberId, profile: Profile) -> Self {
        let mut next = Self { version: self.version + REFOUNDING_GAP, founding, ..self.clone() };
        let file = &profile.definitions;
        if let Some((former, member)) =
            self.members.iter().max_by_key(|(_, member)| member.profile.name == profile.name)
        {
            next.definitions = self.review_start(*former, file, &Facts::default()).definitions;
            if !file.tokens.is_empty() && file.tokens != member.profile.definitions.tokens {
                next.definitions.tokens.clone_from(&file.tokens);
            }
        }
        next.definitions.policy = file.policy;
        next.members = [(id, Member { profile, standing: Standing::Active })].into();
        let alone = Placement { voters: vec![CopyId::new(id, next.version)], is_settled: true, ..Placement::default() };
        next.placements.values_mut().for_each(|placement| placement.clone_from(&alone));
        next.follow_listeners(&self.definitions);
        next.follow_sources();
        next
    }

    /// The catalog of a site that has one member.
    pub fn lone(hashed_shards: u16, profile: Profile) -> Self {
        Self::found(1, hashed_shards, (MemberId(0), profile), Vec::new())
    }

    pub(crate) fn is_founded(&self) -> bool {
        self.version > 0
    }

    pub fn definitions(&self) -> &Definitions {
        &self.definitions
    }

    pub fn founding(&self) -> Founding {
        Founding(self.founding)
    }

    pub fn hashed_shards(&self) -> u16 {
        self.hashed_shards
    }

    pub fn lineage(&self) -> u64 {
        self.lineage
    }

    /// Whether some shard may still have entries of a region that has been destroyed.
    pub fn is_destroying(&self) -> bool {
        !self.destroying.is_empty()
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> {
        self.placements.keys().copied()
    }

    pub fn kind_of(&self, region: &str) -> Result<RegionKind, ShardError> {
        let kind = self.definitions.regions.get(region).map(|region| region.kind);
        kind.ok_or_else(|| ShardError::Unknown(format!("the site has no region {region:?}")))
    }

    /// The shards that hold a region of this kind.
    pub fn shards_of(&self, kind: RegionKind) -> impl Iterator<Item = ShardId> {
        self.shards().filter(move |shard| (*shard == ShardId::CATALOG) == (kind == RegionKind::Replicate))
    }

    #[inline]
    pub fn shard_of(&self, kind: RegionKind, key: &str) -> ShardId {
        if kind == RegionKind::Replicate {
            return ShardId::CATALOG;
        }
        let pinned =
            self.partitions().find(|(_, _, partition)| key_tag(key).is_some_and(|tag| partition.tags.contains(tag)));
        pinned.map_or_else(|| self.shard_of_bucket(Bucket::of(key).number()), |(shard, ..)| shard)
    }

    /// Whether a transaction may join two keys, each with its region. The error says why not.
    pub fn check_colocated(&self, keys: [(&str, &str); 2]) -> Result<(), String> {
        let [(first_region, first), (region, key)] = keys;
        let kinds = [first_region, region].map(|region| self.kind_of(region).map_err(|cause| cause.to_string()));
        match kinds {
            [Err(cause), _] | [_, Err(cause)] => Err(cause),
            [Ok(RegionKind::Replicate), Ok(RegionKind::Replicate)] => Ok(()),
            [Ok(ours), Ok(theirs)] if ours != theirs => Err(format!(
                "region {first_region} is of type {} and region {region} of type {}, and the two types are in different shards; use one type, and in partitioned regions give the keys one {{tag}}",
                ours.as_str(),
                theirs.as_str()
            )),
            _ if first == key || (key_tag(key).is_some() && key_tag(key) == key_tag(first)) => Ok(()),
            _ => Err(format!(
                "keys {first:?} and {key:?} are not colocated; give them one {{tag}}, as in \"{{acme}}/1\" and \"{{acme}}/2\""
            )),
        }
    }

    #[inline]
    pub fn shard_of_bucket(&self, bucket: u16) -> ShardId {
        ShardId(bucket % self.hashed_shards)
    }

    /// Each fixed partition has a shard to itself.
    #[inline]
    pub fn partitions(&self) -> impl Iterator<Item = (ShardId, &str, &Partition)> {
        let shards = (self.hashed_shards..).map(ShardId);
        shards.zip(&self.definitions.partitions).map(|(shard, (name, partition))| (shard, name.as_str(), partition))
    }

    pub(crate) fn partition_of(&self, shard: ShardId) -> Option<(&str, &Partition)> {
        self.partitions().find(|(other, ..)| *other == shard).map(|(_, name, partition)| (name, partition))
    }

    /// How many voters the shard should have.
    pub(crate) fn copies_wanted(&self, shard: ShardId) -> usize {
        self.partition_of(shard).map_or(self.definitions.policy.copies.into(), |(_, partition)| partition.members.len())
    }

    pub(crate) fn name_of(&self, member: MemberId) -> Option<&MemberName> {
        self.members.get(&member).map(|member| &member.profile.name)
    }

    /// Adds a member or renews its profile, and takes in what its start may change.
    fn enrol(&mut self, id: MemberId, profile: &Profile, facts: &Facts) {
        let made = self.review_start(id, &profile.definitions, facts).definitions;
        let profile = Profile { definitions: self.next_baseline(id, &profile.definitions, &made), ..profile.clone() };
        self.definitions = made;
        let standing = self.members.get(&id).map_or(Standing::Active, |member| member.standing);
        self.members.insert(id, Member { profile, standing });
    }
}

#[cfg(test)]
mod tests;
