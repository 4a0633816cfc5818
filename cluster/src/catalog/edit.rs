//! The ways in which the catalog changes. Each can be repeated without harm, since a lost answer is asked again.

use serde::{Deserialize, Serialize};
use tidegate_event::{IndexName, MemberName, RegionName, SiteName};
use tidegate_query::IndexDefinition;
use tidegate_queue::{QueueKind, QueueName};

use super::{
    Catalog, Connectivity, Definitions, Facts, FunctionDefinition, LoadStep, Member, Outlook, Placement, Profile,
    RegionDefinition, Role, Standing, SubscriptionStep, TurnStep,
};
use crate::id::MemberId;
use crate::{ShardError, ShardId};

/// What an operator can ask for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    DestroyRegion(RegionName),
    /// None removes it.
    SetFunction(String, Option<FunctionDefinition>),
    /// None drops it.
    SetIndex(RegionName, IndexName, Option<IndexDefinition>),
    RemoveQueue(QueueKind, String),
    SetPaused(QueueKind, String, bool),
    /// For a listener whose latest turn has this number.
    Turn(QueueName, u64, TurnStep),
    Subscription(String, SubscriptionStep),
    Load(RegionName, LoadStep),
    /// Replaces the first definitions, if the site still has them, with the second, which a [`Review`](super::Review) has given.
    Redefine(Box<[Definitions; 2]>),
    SetRetired(SiteName, bool),
    /// Ends the isolation of this site, which has this name.
    Connect(SiteName),
    Rebalance,
    Move {
        shard: ShardId,
        from: MemberName,
        to: MemberName,
    },
    SetStanding(MemberName, Standing),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Edit {
    /// Only reads the catalog, as of some moment during the call.
    Nothing,
    /// A member has started with this file.
    Declare {
        id: MemberId,
        profile: Box<Profile>,
        is_new: bool,
        facts: Facts,
    },
    Operate(Operation),
    /// Replaces lost copies, and forgets members that have left.
    Maintain,
    /// The shard's group has come into line with this placement.
    Settled(ShardId, Placement),
    /// No shard has entries of the region that this version destroyed.
    Destroyed(RegionName, u64),
}

impl Catalog {
    /// The next version, or none if the edit changes nothing.
    pub(crate) fn edited(&self, edit: &Edit, outlook: &Outlook) -> Result<Option<Self>, ShardError> {
        let mut next = Self { version: self.version + 1, ..self.clone() };
        match edit {
            Edit::Nothing => {}
            Edit::Declare { id, profile, is_new, facts } => next.declare(*id, profile, *is_new, facts, outlook)?,
            Edit::Operate(operation) => next.operate(operation, outlook)?,
            Edit::Maintain => {
                next.replan(outlook, next.definitions.policy.auto_rebalance && outlook.down.is_empty());
                let holds_a_copy = |id| next.placements.values().any(|placement| placement.copy_on(id).is_some());
                next.members.retain(|id, member| member.standing != Standing::Leaving || holds_a_copy(*id));
            }
            Edit::Settled(shard, reached) => {
                if let Some(placement) = next.placements.get_mut(shard).filter(|placement| *placement == reached) {
                    (placement.retiring, placement.is_settled) = (Vec::new(), true);
                }
            }
            Edit::Destroyed(region, version) => {
                next.destroying.retain(|name, since| (name, &*since) != (region, version))
            }
        }
        if next.members.len() > 1 && (self.members.len() == 1 || self.definitions.check_shared_stores().is_ok()) {
            next.definitions.check_shared_stores().map_err(ShardError::Conflict)?;
        }
        if next.definitions != self.definitions {
            let starting = if let Edit::Declare { id, .. } = edit { Some(*id) } else { None };
            next.update_baselines(&self.definitions, starting);
        }
        next.follow_listeners(&self.definitions);
        next.follow_sources();
        next.version = self.version;
        Ok((next != *self).then(|| Self { version: self.version + 1, ..next }))
    }

    fn declare(
        &mut self,
        id: MemberId,
        profile: &Profile,
        is_new: bool,
        facts: &Facts,
        outlook: &Outlook,
    ) -> Result<(), ShardError> {
        let name = &profile.name;
        if !is_new && !self.members.contains_key(&id) {
            let advice = "start it with an empty data folder to add it again";
            return Err(ShardError::Conflict(format!(
                "member {name} has been removed from its site, or replaced; {advice}"
            )));
        }
        if let Some(namesake) = self.member_named(name).ok().filter(|namesake| *namesake != id) {
            if !is_new || !outlook.down.contains(&namesake) {
                return Err(ShardError::Conflict(format!("the site already has a member named {name}")));
            }
            // The folder may only be the wrong one, so no copy is written off that a shard cannot do without.
            let depends_on_it = |shard: &ShardId| {
                let Placement { voters, retiring, .. } = &self.placements[shard];
                !outlook.led_while_moving.contains(shard)
                    && voters.len() <= 2
                    && voters.iter().chain(retiring).any(|copy| copy.member() == namesake)
            };
            if let Some(shard) = self.shards().find(depends_on_it) {
                return Err(ShardError::Conflict(format!(
                    "member {name} has an empty data folder, but shard {shard} cannot go on without its old one"
                )));
            }
            // The member has come back with an empty disk. Its old copies are gone, and it gets new ones.
            // Its file is no newer for that.
            let former =
                self.members.remove(&namesake).map(|former| (id, Member { standing: Standing::Active, ..former }));
            self.members.extend(former);
        }
        self.enrol(id, profile, facts);
        let mut outlook = outlook.clone();
        outlook.down.remove(&id);
        outlook.lost.remove(&id);
        self.replan(&outlook, false);
        Ok(())
    }

    fn operate(&mut self, operation: &Operation, outlook: &Outlook) -> Result<(), ShardError> {
        match operation {
            Operation::SetFunction(name, function) => {
                let functions = &mut self.definitions.functions;
                functions.remove(name);
                functions.extend(function.clone().map(|function| (name.clone(), function)));
                if function.is_some() && functions.len() > FunctionDefinition::MAX {
                    return Err(ShardError::Conflict("the site has reached the limit of 256 functions".into()));
                }
            }
            Operation::RemoveQueue(QueueKind::Source, name) => drop(self.definitions.sources.remove(name)),
            Operation::RemoveQueue(QueueKind::Sender, name) => drop(self.definitions.senders.remove(name)),
            Operation::RemoveQueue(QueueKind::Listener, name) if self.store_listeners.contains_key(name) => {
                return Err(ShardError::Conflict(format!(
                    "listener {name} belongs to a region; change the region's `store`"
                )));
            }
            Operation::RemoveQueue(QueueKind::Listener, name) => drop(self.definitions.listeners.remove(name)),
            Operation::RemoveQueue(QueueKind::Subscription, name) => drop(self.subscriptions.remove(name)),
            Operation::Subscription(name, step) => self.take_subscription_step(name, step)?,
            Operation::SetIndex(region, name, index) => {
                self.kind_of(region.as_str())?;
                let indexes = &mut self.definitions.regions.entry(region.clone()).or_default().indexes;
                indexes.remove(name);
                indexes.extend(index.clone().map(|index| (name.clone(), index)));
                if index.is_some() && indexes.len() > RegionDefinition::MAX_INDEXES {
                    return Err(ShardError::Conflict(format!("region {region} has reached the limit of 32 indexes")));
                }
            }
            Operation::SetPaused(kind, name, is_paused) => *self.pause(*kind, name)? = *is_paused,
            Operation::Turn(queue, number, step) => self.take_turn_step(queue, *number, step),
            Operation::Load(region, step) => self.take_load_step(region, step)?,
            Operation::SetRetired(site, true) => drop(self.retired.insert(site.clone())),
            Operation::SetRetired(site, false) => drop(self.retired.remove(site)),
            Operation::Connect(here) => self.set_connectivity(here, Connectivity::Connected),
            Operation::DestroyRegion(name) => {
                if self.definitions.regions.remove(name).is_some() {
                    self.destroying.insert(name.clone(), self.version);
                }
            }
            Operation::Redefine(change) => self.redefine(change, outlook)?,
            Operation::Rebalance => self.replan(outlook, true),
            Operation::Move { shard, from, to } => self.move_copy(*shard, from, to, outlook)?,
            Operation::SetStanding(name, standing) => self.set_standing(name, *standing, outlook)?,
        }
        Ok(())
    }

    fn redefine(&mut self, [before, after]: &[Definitions; 2], outlook: &Outlook) -> Result<(), ShardError> {
        if self.definitions != *before && self.definitions != *after {
            return Err(ShardError::Overtaken);
        } else if let Some(name) = after.regions.keys().find(|name| self.destroying.contains_key(*name)) {
            return Err(ShardError::Conflict(format!("region {name} is still being destroyed")));
        }
        let gone = self.definitions.regions.keys().filter(|name| !after.regions.contains_key(*name));
        self.destroying.extend(gone.map(|name| (name.clone(), self.version)));
        self.definitions.clone_from(after);
        self.replan(outlook, false);
        Ok(())
    }

    /// A member is let go only if each of its shards can work now, and will be able to without it.
    fn set_standing(&mut self, name: &MemberName, standing: Standing, outlook: &Outlook) -> Result<(), ShardError> {
        let id = self.member_named(name)?;
        let held: Vec<_> =
            self.shards().map(|shard| (shard, self.voters(shard))).filter(|(_, voters)| voters.contains(&id)).collect();
        self.members.entry(id).and_modify(|member| member.standing = standing);
        self.replan(outlook, false);
        for (shard, before) in held.into_iter().filter(|_| standing != Standing::Active) {
            let after = self.voters(shard);
            let refusal = if !outlook.works(shard, &before) || !outlook.has_majority(&after) {
                let down = before.iter().filter(|id| outlook.down.contains(id)).filter_map(|id| self.name_of(*id));
                let down: Vec<_> = down.map(MemberName::as_str).collect();
                format!("shard {shard} cannot change its copies without {}, which must be up", down.join(" or "))
            } else if after.contains(&id) {
                format!("no other member that is up can take {name}'s copy of shard {shard}")
            } else {
                continue;
            };
            return Err(ShardError::Conflict(refusal));
        }
        Ok(())
    }

    fn move_copy(
        &mut self,
        shard: ShardId,
        from: &MemberName,
        to: &MemberName,
        outlook: &Outlook,
    ) -> Result<(), ShardError> {
        let (source, target) = (self.member_named(from)?, self.member_named(to)?);
        let placement =
            self.placements.get(&shard).ok_or_else(|| ShardError::Unknown(format!("the site has no shard {shard}")))?;
        let mut voters: Vec<_> = placement.voters.iter().map(|copy| copy.member()).collect();
        let refusal = match (voters.iter().position(|voter| *voter == source), voters.contains(&target)) {
            (None, true) => return Ok(()),
            (None, false) => format!("member {from} has no copy of shard {shard}"),
            (Some(_), true) => format!("member {to} already has a copy of shard {shard}"),
            _ if self.partition_of(shard).is_some() => {
                format!("shard {shard} is a fixed partition; change its `members`")
            }
            _ if self.members[&target].profile.role == Role::Accessor => format!("member {to} is an accessor"),
            _ if self.members[&target].standing != Standing::Active => format!("member {to} is drained"),
            _ if outlook.down.contains(&target) => format!("member {to} is down"),
            (Some(place), false) => {
                voters[place] = target;
                self.assign(shard, &voters);
                self.replan(outlook, false);
                return Ok(());
            }
        };
        Err(ShardError::Conflict(refusal))
    }

    fn member_named(&self, name: &MemberName) -> Result<MemberId, ShardError> {
        let found = self.members.iter().find(|(_, member)| member.profile.name == *name);
        found.map(|(id, _)| *id).ok_or_else(|| ShardError::Unknown(format!("the site has no member {name}")))
    }
}
