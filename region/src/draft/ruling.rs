//! Deciding one write against one entry.

use tidegate_conflict::{Resolution, Resolved, Rule};
use tidegate_event::{Body, CLEAR_KEY, Context, Delta, Entry, Epoch, Extent, Op, Outcome, Presence, Sibling, codec};

use super::{Author, Terms};
use crate::{Action, Conflict, Effect, ResolvedBy, StoreError, Verdict, Write};

/// Which other sites are known to have the result of a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Known {
    Nowhere,
    Elsewhere {
        /// The site that sent it holds the very same writes.
        at_via: bool,
        /// It is one write, which its origin made in this epoch.
        at_origin: Option<Epoch>,
    },
    /// They are not to be told.
    Private,
    /// No one is to be told.
    Upkeep,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Ruling<'a> {
    Unchanged(Verdict),
    /// The entry is a tombstone that nothing needs.
    Dropped,
    Changed {
        op: Option<Op>,
        old: Body<'a>,
        author: u32,
        known: Known,
        /// Only other sites need the new entry, so it is dropped as soon as it is in the log.
        is_spent: bool,
    },
}

/// What the writes of one run are decided by, and what they add to.
pub(super) struct Court<'a> {
    pub(super) author: Author<'a>,
    pub(super) terms: &'a Terms,
    pub(super) context: &'a Context,
    pub(super) effect: &'a mut Effect,
    pub(super) effect_bytes: &'a mut usize,
    pub(super) code_runs: &'a mut usize,
    /// Whether the writer has had the writes already.
    pub(super) is_vetted: bool,
}

impl Court<'_> {
    /// Decides a write against the encoded entry `old`. A changed entry is encoded into `out`.
    #[inline(never)]
    pub(super) fn rule<'a>(
        &mut self,
        write: &Write<'a>,
        old: Option<&'a [u8]>,
        out: &mut Vec<u8>,
    ) -> Result<Ruling<'a>, StoreError> {
        // An entry is some 250 bytes, and combinators would move it about.
        let decoded;
        let old = match old {
            Some(encoded) => {
                decoded = Entry::decode(encoded)?;
                Some(&decoded)
            }
            None => None,
        };
        if let Some(condition) = &write.condition
            && !condition.holds(old.filter(|old| old.value().is_some()).map(Entry::tag))
        {
            return Ok(Ruling::Unchanged(Verdict::ConditionFailed));
        }
        let past = &self.terms.history.past;
        let beneath;
        let written = match old {
            Some(old) if old.load().is_some() => {
                beneath = old.unloaded();
                Some(&beneath)
            }
            old => old,
        };
        Ok(match write.action {
            Action::Load(body, _) => self.load(body.value(), old, out),
            Action::Put(_) | Action::Patch(_) | Action::Destroy | Action::Invalidate => self.write(write, old, out),
            Action::Expire if let Some(old) = old => self.expire(write.key, old, out)?,
            Action::Shed(_) | Action::Pass if let Some(old) = old => self.shed(write.action, old, out),
            Action::Expire | Action::Shed(_) | Action::Pass | Action::Check | Action::Touch(_) => {
                Ruling::Unchanged(Verdict::Done)
            }
            Action::Merge { entry, .. } if write.key == CLEAR_KEY => self.clear(&Entry::decode(entry)?, out),
            Action::Merge { entry, .. } => {
                let theirs = Entry::decode(entry)?;
                self.take(write.key, old, &theirs, tidegate_conflict::merge(written, &theirs, past).as_ref(), out)?
            }
            Action::Amend { delta, .. } => self.amend(write.key, old, &Delta::decode(delta)?, out)?,
            Action::Recast(entry) => {
                let theirs = Entry::decode(entry)?;
                let new = tidegate_conflict::recast(written, &theirs, past, self.author.site.as_str());
                let lessened = new.iter().flat_map(|new| &new.siblings).filter(|write| {
                    !write.is_whole() && old.and_then(|old| old.sibling(write.dot)).is_some_and(Sibling::is_whole)
                });
                lessened.for_each(|write| self.effect.recast.raise(write.dot));
                self.take(write.key, old, &theirs, new.as_ref(), out)?
            }
            Action::Release(entry) => {
                let named = Entry::decode(entry)?.fingerprint();
                let Some(old) = old.filter(|old| old.fingerprint() == named && past.can_release(old)) else {
                    return Ok(Ruling::Unchanged(Verdict::Done));
                };
                self.effect.drops_early = true;
                self.drop_entry(old)
            }
            Action::Review => {
                old.map_or(Ok(Ruling::Unchanged(Verdict::Done)), |old| self.review(write.key, old, out))?
            }
        })
    }

    /// From here on the cleared writes are turned away. A sweep then removes those that the shard holds.
    fn clear<'a>(&mut self, cleared: &Entry<'_>, out: &mut Vec<u8>) -> Ruling<'a> {
        if cleared.dots().all(|dot| self.terms.history.past.cleared.covers(dot) || self.effect.cleared.covers(dot)) {
            return Ruling::Unchanged(Verdict::Done);
        }
        cleared.dots().for_each(|dot| self.effect.cleared.raise(dot));
        codec::append(out, &Entry::without(cleared.dots()));
        let known = Known::Elsewhere { at_via: true, at_origin: None };
        Ruling::Changed { op: None, old: Body::Destroyed, author: 0, known, is_spent: false }
    }

    /// A write that merging would not take needs no base, so a repeated delta does no harm.
    fn amend<'a>(
        &mut self,
        key: &str,
        old: Option<&Entry<'a>>,
        delta: &Delta<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Ruling<'a>, StoreError> {
        let (past, write) = (&self.terms.history.past, delta.entry.siblings[0]);
        let is_known = past.is_over(write.dot) || old.is_some_and(|old| old.covers(write.dot));
        let value = if is_known && !old.is_some_and(|old| old.has_less_of(&write)) {
            None
        } else {
            let mut bases =
                old.into_iter().flat_map(|old| old.siblings.iter().map(|write| write.body).chain([old.body()]));
            let Some(value) = bases.find_map(|base| delta.apply(base.value()?)) else {
                return Ok(Ruling::Unchanged(Verdict::Mismatch));
            };
            Some(value)
        };
        let (mut theirs, ours) = (delta.entry.reborrow(), old.map(Entry::reborrow));
        theirs.siblings[0].body = value.as_deref().map_or(write.body, Body::Value);
        let joined = tidegate_conflict::merge(ours.as_ref().map(Entry::unloaded).as_ref(), &theirs, past);
        Ok(match self.take(key, ours.as_ref(), &theirs, joined.as_ref(), out)? {
            Ruling::Unchanged(verdict) => Ruling::Unchanged(verdict),
            Ruling::Dropped => Ruling::Dropped,
            Ruling::Changed { op, author, known, is_spent, .. } => {
                Ruling::Changed { op, old: op.and(old).map_or(Body::Destroyed, Entry::body), author, known, is_spent }
            }
        })
    }

    /// Records what has come of joining another site's version to `old`.
    #[inline]
    fn take<'a>(
        &mut self,
        key: &str,
        old: Option<&Entry<'a>>,
        theirs: &Entry<'a>,
        joined: Option<&Entry<'a>>,
        out: &mut Vec<u8>,
    ) -> Result<Ruling<'a>, StoreError> {
        let past = &self.terms.history.past;
        let Some(new) = joined else {
            return Ok(Ruling::Unchanged(Verdict::Done));
        };
        // The sweep after a clear has yet to reach this entry, and consumers are told of the clear as a whole.
        let is_cleared = |old: &&Entry<'_>| old.value().is_some() && old.is_cleared_by(&past.cleared);
        if let Some(old) = old.filter(|_| new.siblings.is_empty()).filter(is_cleared)
            && past.can_drop(new)
        {
            return Ok(self.drop_entry(old));
        }
        theirs.siblings.iter().for_each(|write| self.author.clock.observe(write.dot.time, self.author.wall));
        theirs.dots().for_each(|dot| self.effect.touched.raise(dot));
        let is_theirs = new.siblings.iter().map(|write| write.dot).eq(theirs.siblings.iter().map(|write| write.dot));
        let at_origin = match new.siblings[..] {
            [Sibling { dot, .. }] if is_theirs && dot.site == self.context.source.origin.as_str() => Some(dot.epoch),
            _ => None,
        };
        self.conclude(key, old, new, Known::Elsewhere { at_via: is_theirs, at_origin }, out)
    }

    /// Brings an entry into line with the marks and the resolver.
    fn review<'a>(&mut self, key: &str, old: &Entry<'a>, out: &mut Vec<u8>) -> Result<Ruling<'a>, StoreError> {
        if let Some(load) = old.load() {
            return Ok(self.review_load(load, old, out));
        }
        let past = &self.terms.history.past;
        let swept = tidegate_conflict::merge(Some(old), &Entry::without([]), past);
        if past.can_drop(swept.as_ref().unwrap_or(old)) {
            Ok(self.drop_entry(old))
        } else if swept.is_some() || old.siblings.len() > 1 {
            self.conclude(key, Some(old), swept.as_ref().unwrap_or(old), Known::Nowhere, out)
        } else {
            Ok(Ruling::Unchanged(Verdict::Done))
        }
    }

    /// Resolves the new siblings, and works out what readers see of the change.
    #[inline]
    pub(super) fn conclude<'a>(
        &mut self,
        key: &str,
        old: Option<&Entry<'a>>,
        new: &Entry<'a>,
        known: Known,
        out: &mut Vec<u8>,
    ) -> Result<Ruling<'a>, StoreError> {
        let past = &self.terms.history.past;
        let arrival = new.siblings.iter().rposition(|write| !old.is_some_and(|old| old.holds(write.dot)));
        // A review resolves even a settled tombstone again: it may never be dropped, and other sites may show a value.
        let is_same = |old: &Entry<'_>| arrival.is_none() && old.siblings[..] == new.siblings[..];
        let inert = old.filter(|old| known != Known::Nowhere && is_same(old) && past.is_inert(old));
        // Only last-write-wins can do without the values that were evicted. Under any other rule, the key is a miss.
        let evicted = new
            .evicted()
            .filter(|_| self.terms.resolver.as_ref().is_ok_and(|resolver| *resolver.rule() != Rule::LastWriteWins));
        let is_expiry = known == Known::Private;
        let resolved = if new.siblings.len() > 1 && inert.is_none() && evicted.is_none() {
            Some(self.resolve(key, new)?)
        } else {
            None
        };
        let known = if new.is_whole() || new.siblings.iter().any(Sibling::is_whole) { known } else { Known::Private };
        let outcome = match resolved.as_ref().map(|resolved| &resolved.resolution) {
            None => evicted.map_or(inert.unwrap_or(new).outcome, |at| Outcome::Sibling(at as u32)),
            Some(Resolution::Candidate(at)) => Outcome::Sibling(*at as u32),
            Some(Resolution::Value(value)) => Outcome::Made(Body::Value(value.as_bytes())),
            Some(_) => Outcome::Made(Body::Destroyed),
        };
        if old.is_some_and(|old| arrival.is_none() && old == new && old.outcome == outcome) {
            return Ok(Ruling::Unchanged(Verdict::Done));
        }
        new.append_with(outcome, out);
        let (body, winner) = new.shown_by(outcome);
        if let (Some(resolved), Ok(resolver)) = (&resolved, &self.terms.resolver)
            && new.siblings.iter().filter(|write| write.extent != Extent::Withheld).count() > 1
            && (arrival.is_some() || (!is_expiry && old.is_some_and(|old| old.body() != body)))
        {
            let time = self.author.clock.tick(self.author.wall);
            self.log(&Conflict::new(time, key, &new.siblings, resolver.name(), resolved));
        }
        let is_spent = new.siblings.is_empty() && past.can_drop(new);
        self.effect.drops_early |= is_spent;
        let weight = Weight { presence: new.presence_by(outcome), is_mortal: new.deadline().is_some() };
        self.count(old.map(Weight::of), Some(weight).filter(|_| !is_spent));

        let old_body = old.map_or(Body::Destroyed, Entry::body);
        // A write that wins on arrival makes an event even if it repeats the value.
        let is_news = (winner.is_some() && winner == arrival)
            || old_body != body
            || old.map_or(Presence::Tombstone, Entry::presence) != weight.presence;
        let op = self.event(old, weight.presence).filter(|_| is_news);
        let author = winner.or(arrival).unwrap_or(new.siblings.len().saturating_sub(1)) as u32;
        Ok(Ruling::Changed { op, old: op.map_or(Body::Destroyed, |_| old_body), author, known, is_spent })
    }

    fn resolve(&mut self, key: &str, entry: &Entry<'_>) -> Result<Resolved, StoreError> {
        let resolver = self.terms.resolver.as_ref().map_err(|cause| StoreError::NoResolver(cause.clone()))?;
        self.effect.resolved_by.add(ResolvedBy::Only(resolver.name().into()));
        *self.code_runs += usize::from(resolver.rule().is_code());
        let (places, candidates): (Vec<_>, Vec<Sibling<'_>>) =
            entry.siblings.iter().copied().enumerate().filter(|(_, write)| write.extent != Extent::Withheld).unzip();
        let mut resolved = match candidates.len() {
            0 => return Ok(Resolved { resolution: Resolution::Candidate(0), failure: None }),
            1 => Resolved { resolution: Resolution::Candidate(0), failure: None },
            _ => resolver.resolve(key, &candidates),
        };
        if let Resolution::Candidate(at) = &mut resolved.resolution {
            *at = places[*at];
        }
        Ok(resolved)
    }

    fn log(&mut self, conflict: &Conflict) {
        let encoded = codec::encode(conflict);
        *self.effect_bytes += encoded.len();
        self.effect.conflicts.push(encoded.into());
        self.effect.failures += u64::from(conflict.failure.is_some());
        self.effect.failure.clone_from(&conflict.failure);
    }

    /// What readers are told when `old` becomes this. Where entries are evicted, a key of which nothing is held may
    /// still have a value at other sites, at consumers or in a store.
    #[inline]
    pub(super) fn event(&self, old: Option<&Entry<'_>>, new: Presence) -> Option<Op> {
        let may_be_evicted = || match old {
            _ if self.terms.charter.store.is_some() => true,
            Some(old) => old.evicted().is_some(),
            None => self.terms.charter.sheds() || !self.terms.history.past.evicted.is_empty(),
        };
        match (old.map_or(Presence::Tombstone, Entry::presence), new) {
            (Presence::Value(_), Presence::Value(_)) => Some(Op::Update),
            (_, Presence::Value(_)) => Some(Op::Create),
            (Presence::Value(_) | Presence::Invalid, Presence::Tombstone) => Some(Op::Destroy),
            (Presence::Value(_), Presence::Invalid) => Some(Op::Invalidate),
            (_, Presence::Tombstone) => may_be_evicted().then_some(Op::Destroy),
            (_, Presence::Invalid) => may_be_evicted().then_some(Op::Invalidate),
        }
    }

    pub(super) fn drop_entry<'a>(&mut self, old: &Entry<'_>) -> Ruling<'a> {
        self.count(Some(Weight::of(old)), None);
        self.note_shed(old);
        Ruling::Dropped
    }

    /// Of an entry whose writes are dropped.
    pub(super) fn note_shed(&mut self, old: &Entry<'_>) {
        let past = &self.terms.history.past;
        let shed = old.siblings.iter().filter(|write| old.evicted().is_some() && past.forgotten.covers(write.dot));
        shed.for_each(|write| self.effect.shed.raise(write.dot));
    }

    #[inline]
    pub(super) fn count(&mut self, old: Option<Weight>, new: Option<Weight>) {
        for (weight, step) in [(old, -1), (new, 1)] {
            let Some(Weight { presence, is_mortal }) = weight else { continue };
            self.effect.mortal += step * i64::from(is_mortal);
            match presence {
                Presence::Value(length) => {
                    self.effect.entries += step;
                    self.effect.bytes += step * length as i64;
                }
                Presence::Invalid => self.effect.invalid += step,
                Presence::Tombstone => self.effect.tombstones += step,
            }
        }
    }
}

/// What an entry adds to its region's counts.
#[derive(Clone, Copy)]
pub(super) struct Weight {
    presence: Presence,
    is_mortal: bool,
}

impl Weight {
    #[inline]
    pub(super) fn of(entry: &Entry<'_>) -> Self {
        Self { presence: entry.presence(), is_mortal: entry.deadline().is_some() }
    }
}
