//! Deciding where copies belong. A copy stays where it is unless there is a reason to move it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidegate_event::MemberName;

use super::{Catalog, Member, Placement, Role, Standing};
use crate::ShardId;
use crate::id::{CopyId, MemberId};

/// The catalog has this many voters where there are members for them, so that it outlives any one.
const CATALOG_VOTERS: usize = 3;

/// What the member that plans knows of the others.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outlook {
    /// They are given nothing new.
    pub(crate) down: BTreeSet<MemberId>,
    /// Down for longer than the recovery delay. Their copies are rebuilt elsewhere, if there is an elsewhere.
    pub(crate) lost: BTreeSet<MemberId>,
    /// Moving shards that have a leader. They work even if a member that was to join them is down.
    pub(crate) led_while_moving: BTreeSet<ShardId>,
}

impl Outlook {
    /// Whether the shard, placed on these voters, can commit now.
    pub(super) fn works(&self, shard: ShardId, voters: &[MemberId]) -> bool {
        self.has_majority(voters) || self.led_while_moving.contains(&shard)
    }

    pub(super) fn has_majority(&self, voters: &[MemberId]) -> bool {
        2 * voters.iter().filter(|id| !self.down.contains(id)).count() > voters.len()
    }
}

/// One copy that is made, given up, or both.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub shard: ShardId,
    pub from: Option<MemberName>,
    pub to: Option<MemberName>,
}

struct Plan<'a> {
    catalog: &'a Catalog,
    outlook: &'a Outlook,
    /// Each shard's voters, the one that should lead first.
    voters: BTreeMap<ShardId, Vec<MemberId>>,
}

impl Catalog {
    /// Gives every shard its copies. With `balance`, also moves copies that are crowded or unevenly spread.
    pub(super) fn replan(&mut self, outlook: &Outlook, balance: bool) {
        let mut plan =
            Plan { catalog: self, outlook, voters: self.shards().map(|shard| (shard, self.voters(shard))).collect() };
        // A shard with no majority can change nothing, and the copies that are down are its only way back.
        for shard in self.shards().filter(|shard| outlook.works(*shard, &self.voters(*shard))) {
            plan.fill(shard);
        }
        while balance && plan.improve() {}
        plan.spread_leaders();
        for (shard, voters) in plan.voters {
            self.assign(shard, &voters);
        }
    }

    /// A member keeps the copy that it has, even one that it was about to give up.
    pub(super) fn assign(&mut self, shard: ShardId, voters: &[MemberId]) {
        let old = &self.placements[&shard];
        let copy = |member: &MemberId| old.copy_on(*member).unwrap_or_else(|| CopyId::new(*member, self.version));
        let learns = |id: &&MemberId| shard == ShardId::CATALOG && self.may_hold(**id, shard) && !voters.contains(id);
        let mut new = Placement {
            voters: voters.iter().map(copy).collect(),
            learners: self.members.keys().filter(learns).map(copy).collect(),
            ..Placement::default()
        };
        new.retiring = old.copies().filter(|copy| new.copy_on(copy.member()).is_none()).collect();
        let as_set = |copies: &[CopyId]| copies.iter().copied().collect::<BTreeSet<_>>();
        new.is_settled = old.is_settled && as_set(&old.voters) == as_set(&new.voters) && old.learners == new.learners;
        self.placements.insert(shard, new);
    }

    /// The copies that change hands between this catalog and `next`.
    pub(crate) fn moves_to(&self, next: &Self) -> Vec<Move> {
        let mut moves = Vec::new();
        for shard in self.shards() {
            let (before, after) = (self.voters(shard), next.voters(shard));
            let mut sources = before.iter().filter(|id| !after.contains(id)).map(|id| self.name_of(*id).cloned());
            let mut targets = after.iter().filter(|id| !before.contains(id)).map(|id| next.name_of(*id).cloned());
            let pair = || Some((sources.next(), targets.next())).filter(|(from, to)| from.is_some() || to.is_some());
            moves.extend(std::iter::from_fn(pair).map(|(from, to)| Move {
                shard,
                from: from.flatten(),
                to: to.flatten(),
            }));
        }
        moves
    }

    pub(super) fn voters(&self, shard: ShardId) -> Vec<MemberId> {
        self.placements[&shard].voters.iter().map(|copy| copy.member()).collect()
    }

    fn may_hold(&self, id: MemberId, shard: ShardId) -> bool {
        self.members.get(&id).is_some_and(|member| {
            member.profile.role == Role::Data && member.standing == Standing::Active && self.is_chosen(member, shard)
        })
    }

    /// Whether the shard is not a fixed partition, or one that names the member.
    fn is_chosen(&self, member: &Member, shard: ShardId) -> bool {
        self.partition_of(shard).is_none_or(|(_, partition)| partition.members.contains(&member.profile.name))
    }

    /// How many pairs of these members share a zone, and how many a host.
    fn crowding(&self, voters: &[MemberId]) -> (usize, usize) {
        let profiles: Vec<_> =
            voters.iter().filter_map(|id| self.members.get(id)).map(|member| &member.profile).collect();
        let pairs = || profiles.iter().enumerate().flat_map(|(place, a)| profiles[..place].iter().map(move |b| (a, b)));
        (
            pairs().filter(|(a, b)| a.zone.is_some() && a.zone == b.zone).count(),
            pairs().filter(|(a, b)| a.host() == b.host()).count(),
        )
    }
}

impl Plan<'_> {
    fn fill(&mut self, shard: ShardId) {
        let (catalog, needed) = (self.catalog, self.catalog.copies_wanted(shard));
        let wanted = if shard == ShardId::CATALOG { needed.max(CATALOG_VOTERS) } else { needed };
        let is_sound = |id: &MemberId| catalog.may_hold(*id, shard) && !self.outlook.lost.contains(id);
        let (mut voters, unsound): (Vec<_>, Vec<_>) = self.voters[&shard].iter().copied().partition(is_sound);
        while voters.len() < wanted {
            let cost = |id: &MemberId| (catalog.crowding(&[&voters[..], &[*id]].concat()), self.load(*id));
            let Some(best) = self.candidates(shard, &voters).min_by_key(cost) else { break };
            voters.push(best);
        }
        // A copy with no successor stays, since it may come back. Only an operator's `remove` lowers the count.
        for id in unsound {
            let limit = if catalog.may_hold(id, shard) { wanted } else { needed };
            if voters.len() < limit
                && catalog
                    .members
                    .get(&id)
                    .is_some_and(|member| member.standing != Standing::Leaving && catalog.is_chosen(member, shard))
            {
                voters.push(id);
            }
        }
        while voters.len() > wanted {
            let without = |place: usize| [&voters[..place], &voters[place + 1..]].concat();
            let cost = |place: &usize| {
                let id = voters[*place];
                (!self.outlook.down.contains(&id), catalog.crowding(&without(*place)), usize::MAX - self.load(id))
            };
            voters = (0..voters.len()).min_by_key(cost).map(without).unwrap_or_default();
        }
        if !voters.is_empty() {
            self.voters.insert(shard, voters);
        }
    }

    /// Makes the one move that helps most. Each lowers crowding, or else evens the load, so this ends.
    fn improve(&mut self) -> bool {
        let loads: BTreeMap<_, _> = self.catalog.members.keys().map(|id| (*id, self.load(*id) as isize)).collect();
        let mut moves = Vec::new();
        for (&shard, voters) in self
            .voters
            .iter()
            .filter(|(shard, _)| self.catalog.partition_of(**shard).is_none())
            .filter(|(_, voters)| self.outlook.has_majority(voters))
        {
            let now = self.catalog.crowding(voters);
            for (to, place) in
                self.candidates(shard, voters).flat_map(|to| (0..voters.len()).map(move |place| (to, place)))
            {
                let mut moved = voters.clone();
                let from = std::mem::replace(&mut moved[place], to);
                let (then, relief) = (self.catalog.crowding(&moved), loads.get(&from).unwrap_or(&0) - loads[&to]);
                if then < now || (then == now && relief >= 2 && shard != ShardId::CATALOG) {
                    moves.push(((then < now, relief), shard, moved));
                }
            }
        }
        let best = moves.into_iter().max_by_key(|(gain, ..)| *gain);
        best.map(|(_, shard, moved)| self.voters.insert(shard, moved)).is_some()
    }

    fn spread_leaders(&mut self) {
        for (shard, _, partition) in self.catalog.partitions() {
            let rank =
                |id: &MemberId| partition.members.iter().position(|name| Some(name) == self.catalog.name_of(*id));
            self.voters.entry(shard).and_modify(|voters| voters.sort_by_key(|id| rank(id).unwrap_or(usize::MAX)));
        }
        loop {
            let led = |id: MemberId| self.data_shards().filter(|voters| voters[0] == id).count();
            let hashed = self.voters.range(..ShardId(self.catalog.hashed_shards));
            let better = |(shard, voters): (&ShardId, &Vec<MemberId>)| {
                let is_fit = |id: &MemberId| self.catalog.may_hold(*id, *shard) && !self.outlook.lost.contains(id);
                Some((*shard, voters.iter().position(|id| is_fit(id) && led(*id) + 2 <= led(voters[0]))?))
            };
            let Some((shard, place)) = hashed.into_iter().find_map(better) else { return };
            self.voters.entry(shard).and_modify(|voters| voters.swap(0, place));
        }
    }

    fn candidates<'b>(&'b self, shard: ShardId, voters: &'b [MemberId]) -> impl Iterator<Item = MemberId> + 'b {
        let is_free = move |id: &MemberId| {
            self.catalog.may_hold(*id, shard) && !self.outlook.down.contains(id) && !voters.contains(id)
        };
        self.catalog.members.keys().copied().filter(is_free)
    }

    /// Every member with data holds the catalog's shard, so that one does not count.
    fn data_shards(&self) -> impl Iterator<Item = &Vec<MemberId>> {
        self.voters.range(..ShardId::CATALOG).map(|(_, voters)| voters)
    }

    fn load(&self, id: MemberId) -> usize {
        self.data_shards().filter(|voters| voters.contains(&id)).count()
    }
}
