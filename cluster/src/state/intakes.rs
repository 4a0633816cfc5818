//! What a shard has taken in from each source. A record that holds a source's writes also holds their offsets.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, Time};
use tidegate_queue::{QueueName, QueueState};

use super::errand::Note;
use super::{Ledger, State};
use crate::{Catalog, QueueStatus, ShardError, ShardId};

/// For each partition, the next offset.
pub type Offsets = BTreeMap<i32, i64>;

/// How far a source has got in the whole site.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standpoint {
    /// The topic, and the id of its cluster. None until the source has seen it.
    pub origin: Option<(String, String)>,
    /// It rises whenever offsets that were read before come to name other records.
    pub lap: u64,
    /// Every record before these has been written or made a dead letter. Shards may have later ones too.
    pub done: Offsets,
    /// How many offsets were removed before they were read.
    pub lost: u64,
    /// When a gap of any kind was last found.
    pub last_gap: Option<Time>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Intake {
    /// A version of the catalog that has the source.
    pub(super) known_in: u64,
    /// The run of the driver that has last claimed it. No other's writes are taken.
    pub(crate) run: u64,
    /// Stands for all that decides which records are this shard's.
    basis: u64,
    /// The shard has each of its records before these.
    pub(crate) offsets: Offsets,
    pub(super) written: u64,
    /// Kept by the catalog's shard.
    pub(crate) standpoint: Standpoint,
}

/// Where the writes of a proposal come from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Consignment {
    pub(crate) source: QueueName,
    pub(crate) run: u64,
    /// The partition and the offset of each.
    pub(crate) places: Vec<(i32, i64)>,
}

/// What one record adds to an [`Intake`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Taken {
    offsets: Offsets,
    written: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum IntakeStep {
    /// By a driver that goes by this version of the catalog. With a basis, it is about to write.
    Claim(u64, Option<u64>),
    Advance(Standpoint),
}

/// What a source's driver tells.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceReport {
    pub state: QueueState,
    pub problem: Option<String>,
    /// Offsets that are yet to be read, if that is known.
    pub pending: Option<u64>,
    /// Since when a record may have been waiting.
    pub oldest: Option<Time>,
    /// All that the topic held at this time has been taken in.
    pub reached: Time,
    pub failures: u64,
}

impl Taken {
    pub(super) fn add(&mut self, places: &[(i32, i64)]) {
        for run in places.chunk_by(|a, b| a.0 == b.0) {
            self.offsets.extend(run.last().map(|(partition, offset)| (*partition, offset + 1)));
        }
        self.written += places.len() as u64;
    }
}

impl Intake {
    pub(super) fn enter(&mut self, taken: Taken) {
        self.offsets.extend(taken.offsets);
        self.written += taken.written;
    }
}

impl State {
    pub(super) fn take_step(&self, source: QueueName, run: u64, step: IntakeStep) -> Result<Option<Note>, ShardError> {
        let (catalog, before) = (self.surroundings.catalog(), self.ledger().intakes.get(&source).cloned());
        let mut intake = before.clone().unwrap_or_default();
        match step {
            // Until the shard knows that catalog, it may not know the listeners that are to get the writes either.
            IntakeStep::Claim(version, basis) if version <= catalog.version && catalog.has_queue(&source) => {
                (intake.known_in, intake.run) = (version, run);
                if let Some(basis) = basis.filter(|basis| *basis != intake.basis) {
                    (intake.basis, intake.offsets) = (basis, Offsets::new());
                }
            }
            IntakeStep::Advance(standpoint) if intake.run == run => intake.standpoint = standpoint,
            _ => return Err(ShardError::Overtaken),
        }
        Ok((before.as_ref() != Some(&intake)).then(|| Note::Intake(source, intake.into())))
    }

    pub(crate) fn hear_source(&self, epoch: Epoch, source: &QueueName, report: SourceReport) {
        let (catalog, mut reports) = (self.surroundings.catalog(), self.source_reports.lock());
        reports.insert(source.clone(), (epoch, report));
        reports.retain(|source, _| catalog.has_queue(source));
    }

    pub(crate) fn source_report(&self, epoch: Epoch, source: &QueueName) -> SourceReport {
        let heard = self.source_reports.lock().get(source).cloned().filter(|(heard_in, _)| *heard_in == epoch);
        heard.map(|(_, report)| report).unwrap_or_default()
    }

    pub(super) fn source_status(
        &self,
        catalog: &Catalog,
        ledger: &Ledger,
        epoch: Epoch,
        wall: Time,
    ) -> impl Iterator<Item = (QueueName, QueueStatus)> {
        catalog.sources().map(move |(name, source)| {
            let (intake, mut status) = (ledger.intakes.get(&name), QueueStatus::idle());
            if let Some(Intake { written, standpoint, .. }) = intake {
                (status.delivered, status.lost, status.last_gap) = (*written, standpoint.lost, standpoint.last_gap);
            }
            status.letters = ledger.letters.get(&name.letter_box()).copied().unwrap_or_default();
            if self.id == ShardId::CATALOG {
                let SourceReport { state, problem, pending, oldest, failures, .. } = self.source_report(epoch, &name);
                let lag = oldest.map_or(Duration::ZERO, |oldest| wall.since(oldest));
                status.add(QueueStatus { state, problem, pending, lag, failures, ..QueueStatus::idle() });
            }
            if source.is_paused || catalog.is_isolated(&self.surroundings.site) {
                (status.state, status.problem) = (QueueState::Paused, None);
            }
            (name, status)
        })
    }
}
