//! Each shard's leader brings its Raft group into line with the catalog, a step at a time.
//!
//! A new copy first learns, and votes only once it has caught up. An old one is let go only after that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::task::JoinHandle;

use super::Node;
use crate::catalog::Edit;
use crate::id::CopyId;
use crate::shard::{Change, Group, Shard};
use crate::{ShardError, ShardId};

const ROUND: Duration = Duration::from_millis(100);

/// A member is handed leadership only once it has been up for this long.
const PROBATION: Duration = Duration::from_secs(1);

/// Time for several elections.
const SUCCESSION: Duration = Duration::from_secs(4);

/// One shard's reconciling, from round to round.
#[derive(Default)]
struct Progress {
    step: Option<JoinHandle<Option<()>>>,
    /// A copy that has what was committed a round ago has caught up, however busy the shard.
    committed_before: Option<u64>,
}

impl Node {
    pub(super) async fn reconcile(self: Arc<Self>) {
        let mut shards = BTreeMap::<ShardId, Progress>::new();
        loop {
            tokio::time::sleep(ROUND).await;
            self.views.close_abandoned();
            // So that a request finds out at once how long its shard has been without a leader.
            self.catalog().shards().for_each(|shard| drop(self.leader_of(shard)));
            for shard in self.copies().into_iter().filter(|shard| shard.epoch().is_some()) {
                let (progress, group) = (shards.entry(shard.id()).or_default(), shard.group());
                let Some(mark) = progress.committed_before.replace(group.last_committed) else { continue };
                if progress.step.as_ref().is_none_or(JoinHandle::is_finished)
                    && !self.is_stopping.load(Ordering::Relaxed)
                {
                    let node = self.clone();
                    progress.step = Some(self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(
                        tidegate_task::watched(async move {
                            if let Err(cause) = node.take_step(&shard, group, mark).await {
                                tracing::debug!(shard = %shard.id(), "a change of copies has to wait: {cause}");
                            }
                        }),
                    )));
                }
            }
        }
    }

    async fn take_step(self: &Arc<Self>, shard: &Shard, group: Group, mark: u64) -> Result<(), ShardError> {
        let Some(placement) = self.catalog().placements.get(&shard.id()).cloned().filter(|_| group.is_committed) else {
            return Ok(());
        };
        let voters: BTreeSet<_> = placement.voters.iter().copied().collect();
        let wanted: BTreeSet<_> = voters.iter().chain(&placement.learners).copied().collect();
        let has_caught_up =
            |copy: &CopyId| *copy == shard.copy() || group.matched.get(copy).is_some_and(|matched| *matched >= mark);
        let is_fit = |copy: &&CopyId| {
            has_caught_up(copy)
                && self.peers.up_for(copy.member()).is_some_and(|up| up >= PROBATION)
                && !self.peers.is_damaged(copy.member(), shard.id())
        };
        // Only a leader gives the shard to a copy that needs it, and a damaged one would try for ever.
        if let Some(successor) = shard.damage().and_then(|_| group.voters.last()?.iter().find(is_fit)) {
            self.hand_over(shard, *successor).await;
            return Ok(());
        }

        let change = if !wanted.is_subset(&group.copies) {
            Some(Change::AddLearners(&wanted - &group.copies))
        } else if group.voters != [voters.clone()] {
            // The new voters must be able to commit on their own, or the change would stop the shard.
            let are_newcomers_ready = voters.iter().all(|copy| group.voters[0].contains(copy) || has_caught_up(copy));
            let is_present = |copy: &&CopyId| {
                **copy == shard.copy() || (has_caught_up(copy) && self.peers.is_connected(copy.member()))
            };
            if !are_newcomers_ready || 2 * voters.iter().filter(is_present).count() <= voters.len() {
                return Ok(());
            }
            Some(Change::SetVoters(voters))
        } else if !voters.contains(&shard.copy()) || (placement.is_settled && group.copies == wanted) {
            let mut preferred =
                placement.voters.iter().take(if voters.contains(&shard.copy()) { 1 } else { usize::MAX });
            if let Some(successor) = preferred.find(is_fit) {
                self.hand_over(shard, *successor).await;
            }
            return Ok(());
        } else {
            (group.copies != wanted).then(|| Change::RemoveLearners(&group.copies - &wanted))
        };
        let Some(change) = change else {
            return self.edit(Edit::Settled(shard.id(), placement), false).await.map(drop);
        };
        // By an old catalog, a leader could count on a copy that its member is about to delete.
        self.edit(Edit::Nothing, false).await?;
        if self.catalog().placements.get(&shard.id()) == Some(&placement) {
            shard.change_group(change).await
        } else {
            Ok(())
        }
    }

    /// openraft never takes a hand-over back, and the leader stands in no election until someone else has won one. If the
    /// only other voter that is up has a shorter log, no one does. So the copy is then started anew.
    pub(super) async fn hand_over(self: &Arc<Self>, shard: &Shard, to: CopyId) {
        let term = shard.term();
        shard.hand_over(to).await;
        if !shard.sees_end_of(term, SUCCESSION).await && shard.health().is_ok() {
            tracing::warn!(shard = %shard.id(), "no copy has taken leadership over, so this one starts again");
            // It must not be dropped halfway, as this task is when the member stops.
            let _ = tidegate_task::spawn(self.clone().reopen(shard.id())).await;
        }
    }

    /// Gives the shard to the voter that is furthest on, so that a clean stop costs no election timeout.
    pub(super) async fn step_down(&self, shard: &Shard) {
        let mut group = shard.group();
        let others = group.voters.pop().into_iter().flatten().filter(|copy| self.peers.up_for(copy.member()).is_some());
        match others.max_by_key(|copy| group.matched.get(copy)) {
            Some(successor) => shard.hand_over(successor).await,
            None => shard.flush_cursors().await,
        }
    }
}
