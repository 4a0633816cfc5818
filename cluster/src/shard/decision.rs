//! Deciding the waiting requests into one record. This is the part of leading that may wait for the disk.

use std::collections::{HashMap, VecDeque};

use tidegate_event::{Epoch, Run, Time};
use tidegate_region::{Author, Draft, Request, Verdict};
use tokio::sync::oneshot;

use super::receipts::{Progress, Receipt, RequestId};
use super::{Proposal, Replica};
use crate::ShardError;

pub(super) type Answer = oneshot::Sender<Result<Verdict, ShardError>>;

/// A proposal that waits for its verdict.
#[derive(Debug)]
pub(super) struct Waiting {
    id: RequestId,
    is_repeated: bool,
    catalog_version: u64,
    pub(super) request: Request,
    pub(super) answer: Answer,
}

impl Waiting {
    pub(super) fn new(proposal: Proposal, answer: Answer) -> Result<Self, ShardError> {
        let Proposal { id, is_repeated, catalog_version, runs } = proposal;
        Ok(Self { id, is_repeated, catalog_version, request: Request::new(Run::split(&runs)?), answer })
    }
}

#[derive(Default)]
pub(super) struct Decision {
    pub(super) draft: Draft,
    /// What did not fit in the record. The first may be partly in it.
    pub(super) waiting: VecDeque<Waiting>,
    pub(super) verdicts: Vec<(Answer, Result<Verdict, ShardError>)>,
    pub(super) receipts: Vec<Receipt>,
    /// Whether the record is needed for its receipts, even if it has no changes.
    pub(super) has_repeats: bool,
    /// The receipts by session and number, since a request and its repetition can meet in one record.
    decided: HashMap<(u64, u64), Progress>,
}

impl Decision {
    pub(super) fn make(replica: &Replica, epoch: Epoch, mut waiting: VecDeque<Waiting>) -> Self {
        let (mut decision, surroundings) = (Self::default(), &replica.surroundings);
        let author = Author { site: &surroundings.site, epoch, clock: &surroundings.clock, wall: Time::now() };
        while let Some(next) = waiting.front_mut()
            && let Some(verdict) = decision.decide(replica, author, next).transpose()
        {
            decision.verdicts.extend(waiting.pop_front().map(|done| (done.answer, verdict)));
        }
        Self { waiting, ..decision }
    }

    /// None if the record filled up first.
    fn decide(
        &mut self,
        replica: &Replica,
        author: Author<'_>,
        waiting: &mut Waiting,
    ) -> Result<Option<Verdict>, ShardError> {
        let (id, ledger) = (waiting.id, replica.ledger());
        match self.decided.get(&(id.session, id.number)).copied().or_else(|| ledger.receipts.progress(id)) {
            Some(Progress::Decided(verdict)) => return Ok(Some(verdict)),
            Some(Progress::Abandoned) => return Err(ShardError::TimedOut(replica.id)),
            Some(Progress::Left(left)) => waiting.request.skip_to(left as usize)?,
            None => {}
        }
        let is_destroyed =
            |region: &&_| ledger.destroyed.get(*region).is_some_and(|version| *version > waiting.catalog_version);
        if let Some(region) = waiting.request.regions().find(is_destroyed) {
            return Err(ShardError::Unknown(format!("region {region} has been destroyed")));
        }
        drop(ledger);
        let verdict = self.draft.decide(&replica.store, author, &mut waiting.request);
        let progress = match verdict {
            Ok(Some(verdict)) => Progress::Decided(verdict),
            Ok(None) => Progress::Left(waiting.request.writes() as u32),
            Err(_) => Progress::Abandoned,
        };
        self.has_repeats |= waiting.is_repeated;
        self.decided.insert((id.session, id.number), progress);
        self.receipts.push(Receipt { id, progress });
        Ok(verdict?)
    }
}
