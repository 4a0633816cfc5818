//! The rulings of a region that has a store: loads, and keeping each value until the store has it.

use std::sync::Arc;

use tidegate_event::{Body, Dot, Entry, Life, Load, Op, codec};

use super::Author;
use super::local::NO_AUTHOR;
use super::ruling::{Court, Known, Ruling, Weight};
use crate::{Action, Basis, Reason, Verdict, Write};

/// What keeps a region's entries from ending.
pub struct Custody {
    /// The store may lack what has changed from this record on. None if the region does not write to it.
    pub unstored_from: Option<u64>,
    /// Whether a write that needs the key's value is under way.
    pub is_held: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

impl Custody {
    /// Of an entry that this record has last changed.
    pub fn is_unstored(&self, entry: &Entry<'_>, changed: u64) -> bool {
        self.unstored_from.is_some_and(|from| changed >= from) && entry.storable().is_some()
    }
}

impl Court<'_> {
    /// The verdict of a write that must not be made to an entry which this record has last changed.
    pub(super) fn withhold(
        &self,
        custody: &Custody,
        write: &Write<'_>,
        old: Option<&Entry<'_>>,
        changed: u64,
    ) -> Option<Verdict> {
        let is_unstored = old.is_some_and(|old| custody.is_unstored(old, changed));
        match write.action {
            Action::Expire | Action::Shed(_) | Action::Pass => {
                (is_unstored || (custody.is_held)(write.key)).then_some(Verdict::Done)
            }
            Action::Invalidate => (is_unstored && !self.is_vetted).then(|| Reason::Unstored.at(write.key, 0)),
            Action::Load(_, Basis { epoch, index, clears }) => {
                let is_cleared = clears != self.terms.history.clears || !self.effect.cleared.is_empty();
                (changed > index || epoch != self.author.epoch || is_cleared).then_some(Verdict::ConditionFailed)
            }
            _ => None,
        }
    }

    /// With no value, the store has no row, and what the entry shows is evicted.
    pub(super) fn load<'a>(&mut self, value: Option<&[u8]>, old: Option<&Entry<'a>>, out: &mut Vec<u8>) -> Ruling<'a> {
        let (Author { site, epoch, clock, wall }, charter) = (self.author, &self.terms.charter);
        let value = match (value, old) {
            (None, Some(old)) => return self.shed(Action::Shed(None), old, out),
            (Some(value), _) if old.and_then(|old| old.value_at(wall)) != Some(value) => value,
            _ => return Ruling::Unchanged(Verdict::Done),
        };
        let deadline = match charter.life(None, value, wall) {
            Ok(Life::Until(deadline, _)) => Some(deadline),
            Ok(_) => None,
            Err(_) => charter.ttl.map(|ttl| wall.plus(ttl)),
        };
        let load = Load { dot: Dot { time: clock.tick(wall), site: site.as_str(), epoch }, deadline, value };
        let new = old.map_or_else(|| Entry::without([]), Entry::reborrow).with_load(load);
        codec::append(out, &new);
        self.effect.authored = Some(load.dot.time);
        self.count(old.map(Weight::of), Some(Weight::of(&new)));
        let old = old.map_or(Body::Destroyed, Entry::body);
        let op = Some(if old == Body::Destroyed { Op::Create } else { Op::Update });
        Ruling::Changed { op, old, author: NO_AUTHOR, known: Known::Private, is_spent: false }
    }

    /// Ends a loaded value. The writes beneath it stay.
    pub(super) fn unload<'a>(&mut self, op: Option<Op>, old: &Entry<'a>, out: &mut Vec<u8>) -> Ruling<'a> {
        let new = old.unloaded();
        let is_spent = new.dots().next().is_none();
        codec::append(out, &new);
        self.count(Some(Weight::of(old)), (!is_spent).then(|| Weight::of(&new)));
        let (old, known) = if op.is_some() { (old.body(), Known::Private) } else { (Body::Destroyed, Known::Upkeep) };
        Ruling::Changed { op, old, author: NO_AUTHOR, known, is_spent }
    }

    /// Drops what a review would of the writes beneath a load, and all if the load is cleared.
    pub(super) fn review_load<'a>(&mut self, load: Load<'a>, old: &Entry<'a>, out: &mut Vec<u8>) -> Ruling<'a> {
        let (past, beneath) = (&self.terms.history.past, old.unloaded());
        let swept = tidegate_conflict::merge(Some(&beneath), &Entry::without([]), past);
        let is_spent = past.can_drop(swept.as_ref().unwrap_or(&beneath));
        let kept = match swept {
            _ if is_spent && past.cleared.covers(load.dot) => return self.drop_entry(old),
            _ if is_spent => {
                self.note_shed(old);
                Entry::without([])
            }
            swept => swept.unwrap_or(beneath),
        };
        let new = if past.cleared.covers(load.dot) { kept } else { kept.with_load(load) };
        if new == *old {
            return Ruling::Unchanged(Verdict::Done);
        }
        codec::append(out, &new);
        self.count(Some(Weight::of(old)), Some(Weight::of(&new)));
        Ruling::Changed { op: None, old: Body::Destroyed, author: 0, known: Known::Upkeep, is_spent: false }
    }
}
