//! Keeps a copy that may have lost records from electing a leader that lacks them.
//!
//! Raft relies on a voter never forgetting a record. A data folder that is put back from an old copy has, and it cannot
//! know. Say that L and R have acknowledged a write while A was away, and R is then put back. R and A are a majority
//! without the write. If they elect each other while L is slow, L has to delete it.
//!
//! So from its start until it has caught up with a leader, a copy also goes by what the other members say of their logs.
//! If no member that has the write is running, nothing here can tell.

use std::time::Duration;

use tidegate_queue::log::RecordId;

use super::Replica;
use crate::ShardError;
use crate::network::Peers;

/// How long after its start a copy waits for a voter that is silent, or for one with a longer log to be elected. After
/// that only committed records hold an election up, so that a member which hangs cannot stop the shard for ever.
const PATIENCE: Duration = Duration::from_secs(15);

/// Where a copy's log stands, as its member reports it.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct LogEnds {
    pub(crate) last: RecordId,
    pub(crate) committed: Option<RecordId>,
}

impl Replica {
    /// Whether this copy may vote for a candidate whose log ends at `last`. The candidate can be this copy itself.
    pub(crate) fn check_candidate(&self, peers: &Peers, last: Option<RecordId>) -> Result<(), ShardError> {
        if self.has_caught_up() {
            return Ok(());
        }
        let surroundings = &self.state.surroundings;
        let catalog = surroundings.catalog();
        let Some(placement) = catalog.placements.get(&self.id) else { return Ok(()) };
        let is_patient = self.opened.elapsed() < PATIENCE;
        for other in placement.copies().filter(|copy| copy.member() != surroundings.member) {
            let ends = peers.log_ends(other.member(), self.id);
            if ends.is_some_and(|ends| ends.committed > last) {
                let member = catalog.name_of(other.member()).map(ToString::to_string).unwrap_or_default();
                self.note_objection(format!(
                    "shard {} waits for member {member}, which has acknowledged writes that the other copies lack",
                    self.id
                ));
                return Err(ShardError::NoLeader(self.id));
            }
            let could_lead = !placement.learners.contains(&other) && !peers.is_known_to_be_down(other.member());
            if is_patient && could_lead && ends.is_none_or(|ends| Some(ends.last) > last) {
                return Err(ShardError::NoLeader(self.id));
            }
        }
        Ok(())
    }

    /// Why this copy has kept out of an election, if it has not caught up since.
    pub(crate) fn objection(&self) -> Option<String> {
        self.objection.lock().clone().filter(|_| !self.has_caught_up())
    }

    fn note_objection(&self, objection: String) {
        if self.objection.lock().replace(objection.clone()).is_none() {
            tracing::warn!("{objection}");
        }
    }
}
