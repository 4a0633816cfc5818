//! Deciding the waiting requests into one record. This is the part of leading that may wait for the disk.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use tidegate_event::{Epoch, Run, Time, codec};
use tidegate_queue::{CommitInfo, QueueName};
use tidegate_region::{Author, Draft, Intent, Request, Verdict};
use tokio::sync::oneshot;

use super::intakes::Taken;
use super::receipts::{Progress, Receipt, RequestId};
use super::{Annex, Consignment, Proposal, Purpose, Routed, State};
use crate::ShardError;

type Answer = oneshot::Sender<Result<Verdict, ShardError>>;

/// A proposal that waits for its verdict.
#[derive(Debug)]
pub(crate) struct Waiting {
    id: RequestId,
    is_repeated: bool,
    catalog_version: u64,
    consignment: Option<Box<Consignment>>,
    pub(crate) purpose: Purpose,
    pub(crate) request: Request,
    pub(crate) answer: Answer,
    /// What the store has taken, to be recorded in place of deciding.
    pub(crate) stored: Option<Box<Rehearsal>>,
}

/// What the next part of a request would do, as much as one record holds.
#[derive(Clone, Debug)]
pub(crate) struct Rehearsal {
    epoch: Epoch,
    pub(crate) intents: Vec<Intent>,
    /// The places of its writes in the request.
    pub(crate) places: Range<usize>,
    /// None if the request goes on.
    pub(crate) verdict: Option<Verdict>,
}

impl Waiting {
    pub(crate) fn new(proposal: Proposal, answer: Answer) -> Result<Self, ShardError> {
        let Proposal {
            id,
            is_repeated,
            writes: Routed { catalog_version, runs, consignment, purpose, fences, made, .. },
        } = proposal;
        let mut request = Request::new(Run::split(&runs)?);
        request.skip_to(request.writes().saturating_sub(made))?;
        request.fences = fences;
        Ok(Self { id, is_repeated, catalog_version, consignment, purpose, request, answer, stored: None })
    }
}

#[derive(Default)]
pub(crate) struct Decision {
    draft: Draft,
    /// What did not fit in the record. The first may be partly in it.
    pub(crate) waiting: VecDeque<Waiting>,
    pub(crate) verdicts: Vec<(Answer, Result<Verdict, ShardError>)>,
    receipts: Vec<Receipt>,
    /// Whether the record is needed for its receipts, even if it has no changes.
    has_repeats: bool,
    taken: BTreeMap<QueueName, Taken>,
    /// The receipts by session and number, since a request and its repetition can meet in one record.
    decided: HashMap<(u64, u64), Progress>,
}

impl Decision {
    pub(crate) fn make(state: &State, epoch: Epoch, wall: Time, mut waiting: VecDeque<Waiting>) -> Self {
        let draft = Draft::expecting(waiting.iter().map(|waiting| &waiting.request), *state.swelling.lock());
        let (mut decision, surroundings) = (Self { draft, ..Self::default() }, &state.surroundings);
        let author = Author { site: &surroundings.site, epoch, clock: &surroundings.clock, wall };
        while let Some(next) = waiting.front_mut()
            && let Some(verdict) = decision.decide(state, author, next).transpose()
        {
            decision.verdicts.extend(waiting.pop_front().map(|done| (done.answer, verdict)));
        }
        *state.swelling.lock() = decision.draft.swelling().clamp(1.0, 3.0);
        Self { waiting, ..decision }
    }

    /// Decides up to `most` of the writes that no record has yet, and records nothing.
    pub(crate) fn rehearse(
        state: &State,
        epoch: Epoch,
        wall: Time,
        proposal: Proposal,
        most: usize,
    ) -> Result<Rehearsal, ShardError> {
        let (mut decision, mut waiting) = (Self::default(), Waiting::new(proposal, oneshot::channel().0)?);
        if let Some(Progress::Left(left)) = state.ledger().receipts.progress(waiting.id) {
            waiting.request.skip_to(left as usize)?;
        }
        let (first, surroundings) = (waiting.request.decided(), &state.surroundings);
        waiting.request.pause_at = first.saturating_add(most);
        let verdict = decision.decide(
            state,
            Author { site: &surroundings.site, epoch, clock: &surroundings.clock, wall },
            &mut waiting,
        )?;
        let places = first..waiting.request.decided();
        Ok(Rehearsal { epoch, intents: decision.draft.into_intents()?, places, verdict })
    }

    /// How long its record is; none if it needs no record.
    pub(crate) fn bytes(&self) -> Option<usize> {
        (self.draft.has_changes() || self.has_repeats || !self.taken.is_empty()).then(|| self.draft.bytes())
    }

    pub(crate) fn take_record(&mut self, info: CommitInfo) -> Bytes {
        let (mut draft, receipts) = (std::mem::take(&mut self.draft), std::mem::take(&mut self.receipts));
        let (effects, vouchers) = (std::mem::take(&mut draft.effects), std::mem::take(&mut draft.vouchers));
        let taken = std::mem::take(&mut self.taken);
        let annex = codec::encode(&Annex { receipts, effects, vouchers, taken, ..Annex::default() }).into();
        draft.finish(&CommitInfo { annex, ..info }.trailer())
    }

    /// None if the record filled up first.
    fn decide(
        &mut self,
        state: &State,
        author: Author<'_>,
        waiting: &mut Waiting,
    ) -> Result<Option<Verdict>, ShardError> {
        let (id, ledger) = (waiting.id, state.ledger());
        match self.decided.get(&(id.session, id.number)).cloned().or_else(|| ledger.receipts.progress(id)) {
            Some(Progress::Decided(verdict)) => return Ok(Some(verdict)),
            Some(Progress::Abandoned) => return Err(ShardError::TimedOut(state.id)),
            Some(Progress::Left(left)) => waiting.request.skip_to(left as usize)?,
            None => {}
        }
        let is_destroyed =
            |region: &&_| ledger.destroyed.get(*region).is_some_and(|(version, _)| *version > waiting.catalog_version);
        if let Some(region) = waiting.request.regions().find(is_destroyed) {
            return Err(ShardError::Unknown(format!("region {region} has been destroyed")));
        }
        if let Some(Consignment { source, run, .. }) = waiting.consignment.as_deref()
            && ledger.intakes.get(source).is_none_or(|intake| intake.run != *run)
        {
            return Err(ShardError::Overtaken);
        }
        drop(ledger);
        let first = waiting.request.decided();
        let verdict = match (&waiting.purpose, waiting.stored.as_deref_mut()) {
            (_, Some(stored)) if stored.epoch != author.epoch => return Err(ShardError::NotLeader),
            (Purpose::Writes, None) => {
                self.draft.decide(&state.store, author, |region| state.terms(region), &mut waiting.request)
            }
            _ if self.draft.is_full() => return Ok(None),
            (_, Some(Rehearsal { intents, places, verdict, .. })) => {
                waiting.request.skip_to(waiting.request.writes().saturating_sub(places.len()))?;
                self.has_repeats |= verdict.is_none();
                self.draft
                    .enter_stored(&state.store, author, |region| state.terms(region), intents, verdict)
                    .map(|()| verdict.clone())
            }
            (Purpose::Transaction, _) => state.transact(&mut self.draft, author, &waiting.request).map(Some),
            (Purpose::Call(commission), _) => {
                state.call(&mut self.draft, author, commission, &waiting.request, waiting.is_repeated).map(Some)
            }
        };
        if let Some(Consignment { source, places, .. }) = waiting.consignment.as_deref() {
            self.taken
                .entry(source.clone())
                .or_default()
                .add(places.get(first..waiting.request.decided()).unwrap_or_default());
        }
        let progress = match &verdict {
            Ok(Some(verdict)) => Progress::Decided(verdict.clone()),
            Ok(None) => Progress::Left(waiting.request.writes() as u32),
            Err(_) => Progress::Abandoned,
        };
        self.has_repeats |= waiting.is_repeated;
        self.decided.insert((id.session, id.number), progress.clone());
        self.receipts.push(Receipt { id, progress });
        // Whoever writes through goes on with the rest.
        Ok(verdict?.or(waiting.stored.as_ref().map(|_| Verdict::Done)))
    }
}
