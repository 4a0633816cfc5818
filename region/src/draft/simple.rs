//! The ruling on nearly every write: a value takes the place of an earlier one of its own epoch, or of nothing.
//!
//! [`Court::rule`] comes to the same, but builds and moves whole entries for it.

use tidegate_conflict::Rule;
use tidegate_event::{Body, CLEAR_KEY, Dot, Group, Op, Simple};

use super::ruling::{Court, Known, Ruling};
use super::{Author, Terms};
use crate::{Action, Write};

impl Court<'_> {
    /// None, with nothing recorded, if the write needs more than that.
    #[inline(always)]
    pub(super) fn rule_simply<'a>(
        &mut self,
        write: &Write<'a>,
        old: Option<&'a [u8]>,
        out: &mut Vec<u8>,
    ) -> Option<Ruling<'a>> {
        let Write { condition: None, group: Group::Alone, ttl: None, .. } = write else { return None };
        let (old, Author { site, epoch, clock, wall }) =
            (old.map_or(Some(None), |old| Simple::decode(old).map(Some))?, self.author);
        let is_later = |dot: Dot<'_>| old.is_none_or(|old| dot.time > old.dot.time && dot.covers(old.dot));
        let (value, known) = match write.action {
            Action::Put(value) if self.terms.takes_values_as_given() => {
                let dot =
                    Some(Dot { time: clock.tick(wall), site: site.as_str(), epoch }).filter(|dot| is_later(*dot))?;
                Simple { dot, value }.append(out);
                self.effect.authored = Some(dot.time);
                (value, Known::Nowhere)
            }
            Action::Merge { entry, .. } if write.key != CLEAR_KEY => {
                let is_new =
                    |theirs: &Simple<'_>| is_later(theirs.dot) && !self.terms.history.past.has_seen(theirs.dot);
                let Simple { dot, value } = Simple::decode(entry).filter(is_new)?;
                out.extend_from_slice(entry);
                clock.observe(dot.time, wall);
                self.effect.touched.raise(dot);
                let at_origin = (dot.site == self.context.source.origin.as_str()).then_some(dot.epoch);
                (value, Known::Elsewhere { at_via: true, at_origin })
            }
            _ => return None,
        };
        self.effect.entries += i64::from(old.is_none());
        self.effect.bytes += value.len() as i64 - old.map_or(0, |old| old.value.len() as i64);
        let (op, old) = old.map_or((Op::Create, Body::Destroyed), |old| (Op::Update, Body::Value(old.value)));
        Some(Ruling::Changed { op: Some(op), old, author: 0, known, is_spent: false })
    }
}

impl Terms {
    /// Whether a put leaves just its value, with no deadline, no stamps and no word of evicted writes.
    #[inline]
    fn takes_values_as_given(&self) -> bool {
        let has_stamps = self.resolver.as_ref().is_ok_and(|resolver| matches!(resolver.rule(), Rule::MergeFields));
        let has_deadlines = self.charter.ttl.is_some() || self.charter.ttl_field.is_some();
        self.writer.is_none() && !has_stamps && !has_deadlines && self.history.past.evicted.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use tidegate_conflict::{Past, Resolver};
    use tidegate_event::{Clock, Context, Entry, Epoch, Marks, Sibling, SiteName, Source, Time, codec};

    use super::*;
    use crate::{Charter, Effect, History, Ttl};

    fn dot(dice: &mut fastrand::Rng) -> Dot<'static> {
        let site = ["a", "b"][dice.usize(..2)];
        Dot { time: Time::from_millis(dice.u64(1..5)), site, epoch: Epoch(1 + dice.u64(..5) / 4) }
    }

    fn entry(dice: &mut fastrand::Rng) -> Vec<u8> {
        let body = [Body::Value(b"1"), Body::Value(b"{\"n\":2}"), Body::Destroyed][dice.usize(..7) / 3];
        let write = Sibling { is_transacted: dice.u8(..10) == 0, ..Sibling::new(dot(dice), body) };
        codec::encode(&Entry::new([write].into(), (dice.u8(..10) == 0).then(|| dot(dice))))
    }

    fn terms(dice: &mut fastrand::Rng) -> Terms {
        let mut marks = || Marks::from_iter((dice.u8(..6) == 0).then(|| dot(dice)));
        let [authored, learned, settled, forgotten, cleared, recast, evicted, gaps] = [(); 8].map(|()| marks());
        let past = Past { authored, learned, settled, forgotten, cleared, recast, evicted, gaps };
        let rule = if dice.u8(..6) == 0 { Rule::MergeFields } else { Rule::LastWriteWins };
        let (ttl, ttl_field) = ((dice.u8(..6) == 0).then_some(Duration::MAX), (dice.u8(..6) == 0).then(|| "n".into()));
        Terms {
            history: History { past, ..History::default() }.into(),
            resolver: Resolver::new(&rule, |_| None).map(Arc::new),
            writer: (dice.u8(..10) == 0).then(|| Err("it is missing".into())),
            charter: Charter { ttl, ttl_field, ..Charter::default() }.into(),
            locks: Arc::default(),
            custody: None,
        }
    }

    #[test]
    fn a_simple_ruling_is_the_one_that_the_whole_court_gives() {
        let (sites, mut simple): ([SiteName; 2], _) = (["a", "b"].map(|site| site.parse().unwrap()), [0; 2]);
        for seed in 0..20_000 {
            let dice = &mut fastrand::Rng::with_seed(seed);
            let (terms, old, theirs) = (terms(dice), (seed % 3 > 0).then(|| entry(dice)), entry(dice));
            let kind = dice.usize(..2);
            let action = [Action::Put(b"{\"n\":30}"), Action::Merge { entry: &theirs, epoch: Epoch(1) }][kind];
            let (group, ttl) = (
                dice.choice([Group::Alone, Group::Last(1)]).unwrap(),
                (seed % 11 == 0).then_some(Ttl::For(Duration::MAX)),
            );
            let write = Write { group, ttl, ..Write::new("k", action) };
            let context = Context::of(Source::at(&sites[dice.usize(..2)], &"r".parse().unwrap()));
            let [quick, whole] = [true, false].map(|is_quick| {
                let (clock, wall, mut effect, mut out) =
                    (Clock::default(), Time::from_millis(3), Effect::default(), Vec::new());
                let mut court = Court {
                    author: Author { site: &sites[0], epoch: Epoch(1), clock: &clock, wall },
                    terms: &terms,
                    context: &context,
                    effect: &mut effect,
                    effect_bytes: &mut 0,
                    code_runs: &mut 0,
                    is_vetted: false,
                };
                let ruling = match is_quick {
                    true => court.rule_simply(&write, old.as_deref(), &mut out),
                    false => court.rule(&write, old.as_deref(), &mut out).ok(),
                };
                (ruling, out, codec::encode(&effect), clock.tick(Time::default()))
            });
            if quick.0.is_some() {
                assert_eq!(quick, whole, "seed {seed}");
                simple[kind] += 1;
            } else {
                assert_eq!((quick.1, quick.2), (Vec::new(), codec::encode(&Effect::default())), "seed {seed}");
            }
        }
        assert!(simple.iter().all(|count| *count > 300), "{simple:?}");
    }
}
