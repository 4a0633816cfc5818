//! A member's picture of its whole site, from the catalog and what the others last reported.

use std::collections::BTreeMap;

use tidegate_event::MemberName;

use crate::id::{CopyId, MemberId};
use crate::network::{CopyReport, Report};
use crate::node::Node;
use crate::{Profile, ShardId, Standing};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Overview {
    /// By name.
    pub members: Vec<MemberOverview>,
    pub shards: Vec<ShardOverview>,
    /// What is wrong at this member, apart from its shards.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemberOverview {
    pub profile: Profile,
    pub is_up: bool,
    pub standing: Standing,
    /// Where its file differs from the catalog. Empty if this member has never reached it.
    pub differences: Vec<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ShardOverview {
    pub shard: ShardId,
    /// The fixed partition that it holds.
    pub partition: Option<String>,
    pub leader: Option<MemberName>,
    pub copies: Vec<CopyOverview>,
    /// How many fewer voters are up, working and current than there should be.
    pub missing_copies: usize,
    /// Whether copies are being made or given up.
    pub is_moving: bool,
    /// Of its log at the leader.
    pub log_bytes: u64,
    pub problem: Option<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CopyOverview {
    pub member: MemberName,
    /// `voter`, `behind`, `learner`, `joining`, `leaving`, `damaged`, `down` or `stopped`.
    pub state: &'static str,
    /// Its log on disk, or what it has received of a transfer.
    pub bytes: u64,
}

impl Node {
    pub(crate) fn overview(&self) -> Overview {
        let catalog = self.catalog();
        let report_of = |id: MemberId| if id == self.id() { Some(self.report()) } else { self.peers.report(id) };
        let reports: BTreeMap<_, Report> =
            catalog.members.keys().filter_map(|id| Some((*id, report_of(*id)?))).collect();
        let mut members: Vec<_> = (catalog.members.iter())
            .map(|(id, member)| MemberOverview {
                profile: member.profile.clone(),
                is_up: reports.contains_key(id),
                standing: member.standing,
                differences: match self.peers.file_of(*id) {
                    _ if *id == self.id() => catalog.differences(*id, &self.profile.definitions),
                    Some(file) => catalog.differences(*id, &file),
                    None => Vec::new(),
                },
            })
            .collect();
        members.sort_by(|a, b| a.profile.name.cmp(&b.profile.name));

        let shards = catalog.placements.iter().map(|(&shard, placement)| {
            let report = |id: MemberId| -> Option<&CopyReport> {
                reports.get(&id)?.copies.iter().find(|copy| copy.shard == shard)
            };
            let leader = self.leader_of(shard).ok().flatten();
            // A settled placement is committed, while a report may be a moment old.
            let votes = |copy: CopyId| match placement.is_settled {
                true => placement.voters.contains(&copy),
                false => leader.and_then(report).is_some_and(|report| report.voters.contains(&copy)),
            };
            let is_working = |copy: CopyId| {
                reports.contains_key(&copy.member())
                    && report(copy.member()).is_none_or(|report| report.problem.is_none())
            };
            let is_damaged = |copy: CopyId| report(copy.member()).is_some_and(|report| report.damage.is_some());
            let is_behind = |copy: CopyId| {
                report(copy.member()).is_none_or(|report| !report.has_caught_up)
                    || leader.and_then(report).is_some_and(|report| report.behind.contains(&copy))
            };
            let counts = |copy: &CopyId| votes(*copy) && is_working(*copy) && !is_damaged(*copy) && !is_behind(*copy);
            let trouble = |copy: CopyId| {
                report(copy.member()).and_then(|report| report.problem.clone().or_else(|| report.damage.clone()))
            };
            let describe = |copy: CopyId| {
                let state = match () {
                    () if !reports.contains_key(&copy.member()) => "down",
                    () if !is_working(copy) => "stopped",
                    () if is_damaged(copy) => "damaged",
                    () if placement.retiring.contains(&copy) => "leaving",
                    () if placement.learners.contains(&copy) => "learner",
                    () if votes(copy) && is_behind(copy) => "behind",
                    () if votes(copy) => "voter",
                    () => "joining",
                };
                let bytes = report(copy.member()).map_or(0, |report| report.bytes);
                Some(CopyOverview { member: catalog.name_of(copy.member())?.clone(), state, bytes })
            };
            let chosen = catalog
                .partition_of(shard)
                .filter(|_| leader.is_some())
                .into_iter()
                .flat_map(|(_, fixed)| &fixed.members);
            let stranger = chosen.into_iter().find(|name| members.iter().all(|member| member.profile.name != **name));
            let stranger = stranger.map(|name| format!("its partition names {name}, which is not a member"));
            ShardOverview {
                shard,
                partition: catalog.partition_of(shard).map(|(name, _)| name.to_owned()),
                leader: leader.and_then(|id| catalog.name_of(id).cloned()),
                copies: placement.copies().filter_map(describe).collect(),
                missing_copies: catalog.copies_wanted(shard).saturating_sub(placement.copies().filter(counts).count()),
                is_moving: !placement.is_settled,
                log_bytes: leader.and_then(report).map_or(0, |report| report.bytes),
                problem: placement.copies().find_map(trouble).or(stranger),
            }
        });

        let refusals = self.search.as_ref().map(|search| search.refusals.lock().clone()).unwrap_or_default();
        let problems = (self
            .admitted()
            .err()
            .into_iter()
            .chain(self.surroundings.room.problem())
            .map(|problem| problem.to_string()))
        .chain(self.hosting_problem.lock().clone())
        .chain(self.copies().into_iter().filter_map(|copy| copy.replica.objection()))
        .chain(catalog.check_connected(&self.surroundings.site).err().map(|isolation| isolation.to_string()))
        .chain(refusals.iter().map(|(address, reason)| format!("the member at {address} refuses this one: {reason}")));
        Overview { shards: shards.collect(), members, problems: problems.collect() }
    }
}
