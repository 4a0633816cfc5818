//! A version vector for a whole region.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Dot, Epoch, SiteName, Time};

/// For each epoch of each site, a time. It stands for all of that epoch's writes up to then.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks(BTreeMap<SiteName, BTreeMap<Epoch, Time>>);

impl Marks {
    #[inline]
    pub fn covers(&self, dot: Dot<'_>) -> bool {
        self.time(dot).is_some_and(|time| time >= dot.time)
    }

    /// A mark never moves down. The dot's site must have been checked.
    #[inline]
    pub fn raise(&mut self, dot: Dot<'_>) {
        if let Some(epochs) = self.0.get_mut(dot.site) {
            epochs.entry(dot.epoch).and_modify(|time| *time = dot.time.max(*time)).or_insert(dot.time);
        } else if let Ok(site) = dot.site.parse() {
            self.0.insert(site, [(dot.epoch, dot.time)].into());
        }
    }

    pub fn dots(&self) -> impl Iterator<Item = Dot<'_>> {
        self.0.iter().flat_map(|(site, epochs)| {
            epochs.iter().map(|(epoch, time)| Dot { time: *time, site: site.as_str(), epoch: *epoch })
        })
    }

    pub fn sites(&self) -> impl Iterator<Item = &SiteName> {
        self.0.keys()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the writes that `other` covers.
    pub fn join(&mut self, other: &Self) {
        other.dots().for_each(|dot| self.raise(dot));
    }

    /// The writes that both cover.
    pub fn meet(&self, other: &Self) -> Self {
        self.dots().filter_map(|dot| Some(Dot { time: other.time(dot)?.min(dot.time), ..dot })).collect()
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.dots().all(|dot| self.covers(dot))
    }

    /// What must be joined to `known` for it to include these.
    pub fn beyond(&self, known: &Self) -> Self {
        self.dots().filter(|dot| !known.covers(*dot)).collect()
    }

    /// Those of the epochs that `other` does not name.
    pub fn apart_from(&self, other: &Self) -> Self {
        self.dots().filter(|dot| other.time(*dot).is_none()).collect()
    }

    /// The marks of one site's epochs.
    pub fn of(&self, site: &SiteName) -> Self {
        self.dots().filter(|dot| dot.site == site.as_str()).collect()
    }

    #[inline]
    fn time(&self, dot: Dot<'_>) -> Option<Time> {
        self.0.get(dot.site)?.get(&dot.epoch).copied()
    }
}

impl<'a> FromIterator<Dot<'a>> for Marks {
    fn from_iter<I: IntoIterator<Item = Dot<'a>>>(dots: I) -> Self {
        let mut marks = Self::default();
        dots.into_iter().for_each(|dot| marks.raise(dot));
        marks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dot(epoch: u64, millis: u64) -> Dot<'static> {
        Dot { time: Time::from_millis(millis), site: "a", epoch: Epoch(epoch) }
    }

    #[test]
    fn a_mark_says_nothing_of_another_epoch_however_early_its_writes() {
        let marks = Marks::from_iter([dot(1, 100)]);
        assert_eq!([dot(1, 100), dot(1, 101), dot(2, 5)].map(|dot| marks.covers(dot)), [true, false, false]);
    }

    #[test]
    fn meet_and_beyond_go_epoch_by_epoch() {
        let (x, y) = (Marks::from_iter([dot(1, 9), dot(2, 3), dot(3, 1)]), Marks::from_iter([dot(1, 4), dot(2, 7)]));
        assert_eq!(x.meet(&y), Marks::from_iter([dot(1, 4), dot(2, 3)]));
        assert_eq!(x.beyond(&y), Marks::from_iter([dot(1, 9), dot(3, 1)]));
    }
}
