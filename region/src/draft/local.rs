//! The rulings that begin at this site: callers' writes, expiry and eviction.

use std::borrow::Cow;

use tidegate_conflict::{create, overwrite};
use tidegate_event::{Body, Dot, Ending, Entry, Extent, Group, Life, Op, Outcome, Presence, Sibling, codec, json};

use super::Author;
use super::ruling::{Court, Known, Ruling, Weight};
use crate::{Action, Reason, StoreError, Ttl, Verdict, Write};

/// No sibling has this place, so the event is credited to this site, at the time of its record.
pub(super) const NO_AUTHOR: u32 = u32::MAX;

/// What a caller's write is about to do to `old`, as its writer is told.
pub(super) fn op_of(action: Action<'_>, old: Option<&[u8]>) -> Op {
    match (action, old) {
        (Action::Destroy, _) => Op::Destroy,
        (Action::Invalidate, _) => Op::Invalidate,
        (_, None) => Op::Create,
        (_, Some(_)) => Op::Update,
    }
}

/// The value that it leaves. None if a patch makes that too large.
#[inline]
pub(super) fn value_after<'a>(action: Action<'a>, old: Option<&[u8]>) -> Option<Option<Cow<'a, [u8]>>> {
    match action {
        Action::Put(value) => Some(Some(value.into())),
        Action::Patch(patch) => json::merge_patch(old, patch).ok().map(|value| Some(value.into())),
        _ => Some(None),
    }
}

impl Court<'_> {
    #[inline]
    pub(super) fn write<'a>(&mut self, write: &Write<'_>, old: Option<&Entry<'a>>, out: &mut Vec<u8>) -> Ruling<'a> {
        let (refuse, old_value) =
            (|reason: Reason| Ruling::Unchanged(reason.at(write.key, 0)), old.and_then(Entry::value));
        if old.is_some_and(Entry::is_partial) {
            return refuse(Reason::Partial);
        }
        let Some(mut value) = value_after(write.action, old_value) else { return Ruling::Unchanged(Verdict::TooLarge) };
        let after = match (&value, write.action) {
            (Some(value), _) => Presence::Value(value.len()),
            (_, Action::Invalidate) => Presence::Invalid,
            _ => Presence::Tombstone,
        };
        let Some(op) = self.event(old, after) else { return Ruling::Unchanged(Verdict::Done) };
        if let Some(writer) = self.terms.writer.as_ref().filter(|_| !self.is_vetted) {
            *self.code_runs += 1;
            let mut pending = tidegate_script::pending_write(self.context, write.key, op, old_value, value.as_deref());
            match writer.clone().and_then(|writer| tidegate_script::vet(&*writer, &mut pending)) {
                Ok(()) => value = pending.value().map(|value| value.as_bytes().to_vec().into()),
                Err(veto) => return refuse(Reason::Vetoed(veto)),
            }
        }
        let Author { site, epoch, clock, wall } = self.author;
        let life = match value.as_deref().map(|value| self.terms.charter.life(write.ttl, value, wall)) {
            Some(Ok(Life::Lasting)) if write.effective_ttl() == Some(Ttl::Inherited) => {
                old.and_then(|old| self.terms.charter.inherited_life(old)).unwrap_or(Life::Lasting)
            }
            Some(Ok(life)) => life,
            Some(Err(cause)) => return refuse(Reason::Vetoed(cause)),
            None if after == Presence::Invalid => Life::Invalid,
            None => Life::Lasting,
        };
        let (dot, body) = (
            Dot { time: clock.tick(wall), site: site.as_str(), epoch },
            value.as_deref().map_or(Body::Destroyed, Body::Value),
        );
        let stamps =
            self.terms.resolver.as_ref().map(|resolver| resolver.stamps(old, body, dot.time)).unwrap_or_default();
        let is_transacted = write.group != Group::Alone || old.is_some_and(Entry::is_transacted);
        let write = Sibling { life, is_transacted, stamps: &stamps, ..Sibling::new(dot, body) };
        let past = &self.terms.history.past;
        let new =
            if old.is_some() || past.evicted.is_empty() { overwrite(old, write, past) } else { create(write, past) };
        new.append_with(new.outcome, out);
        self.effect.authored = Some(dot.time);
        self.count(old.map(Weight::of), Some(Weight::of(&new)));
        Ruling::Changed {
            op: Some(op),
            old: old.map_or(Body::Destroyed, Entry::body),
            author: 0,
            known: Known::Nowhere,
            is_spent: false,
        }
    }

    /// Every site does this for itself.
    pub(super) fn expire<'a>(
        &mut self,
        key: &str,
        old: &Entry<'a>,
        out: &mut Vec<u8>,
    ) -> Result<Ruling<'a>, StoreError> {
        let wall = self.author.wall;
        if old.deadline().is_none_or(|deadline| wall < deadline) {
            return Ok(Ruling::Unchanged(Verdict::Done));
        } else if old.load().is_some() {
            self.effect.expired += 1;
            return Ok(self.unload(Some(Op::Expire), old, out));
        }
        let aged = Entry::new(old.siblings.iter().map(|write| write.aged(wall)).collect(), old.replaced.iter());
        let mut ruling = self.conclude(key, Some(old), &aged, Known::Private, out)?;
        if let Ruling::Changed { op: Some(op), author, .. } = &mut ruling
            && !op.leaves_value()
        {
            (*op, *author) = (Op::Expire, NO_AUTHOR);
            self.effect.expired += 1;
        }
        Ok(ruling)
    }

    /// The entry keeps its version, so no repair brings the value back, or takes its absence for a destroy.
    pub(super) fn shed<'a>(&mut self, action: Action<'_>, old: &Entry<'a>, out: &mut Vec<u8>) -> Ruling<'a> {
        let ending = if let Action::Shed(ending) = action { ending } else { None };
        if old.load().is_some() {
            self.count_ending(ending);
            return self.unload((action != Action::Pass).then_some(Op::Expire), old, out);
        }
        let goes = |write: &Sibling<'_>| {
            write.body != Body::Destroyed || (action == Action::Pass && write.life == Life::Invalid)
        };
        let empty = |write: &Sibling<'a>| {
            if goes(write) { write.emptied(ending.unwrap_or(Ending::Destroy), Extent::Evicted) } else { *write }
        };
        let is_held = old.value().is_some() || (action == Action::Pass && old.presence() == Presence::Invalid);
        let mut new = Entry::new(old.siblings.iter().map(empty).collect(), old.replaced.iter());
        let Some(evicted) = new.evicted().filter(|_| is_held) else {
            return Ruling::Unchanged(Verdict::Done);
        };
        new.outcome = Outcome::Sibling(evicted as u32);
        codec::append(out, &new);
        self.count(Some(Weight::of(old)), Some(Weight::of(&new)));
        self.count_ending(ending);
        let (op, old, known) = match action {
            Action::Pass => (None, Body::Destroyed, Known::Upkeep),
            _ => (Some(Op::Expire), old.body(), Known::Private),
        };
        Ruling::Changed { op, old, author: NO_AUTHOR, known, is_spent: false }
    }

    fn count_ending(&mut self, ending: Option<Ending>) {
        *(if ending.is_some() { &mut self.effect.expired } else { &mut self.effect.evicted }) += 1;
    }
}
