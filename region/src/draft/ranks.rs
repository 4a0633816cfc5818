//! Keeping a rank for each entry that has a value, in each order that its region needs.

use tidegate_event::{Time, codec};

use super::clerk::Clerk;
use crate::{Ranking, StoreError, Table, Touch};

/// What a rank adds to a record beyond its key.
const RANK_BYTES: usize = 12;

impl Clerk<'_> {
    /// Ranks that are no longer needed are removed with their entries, too.
    #[inline]
    pub(super) fn has_ranks(&self) -> bool {
        Ranking::ALL.into_iter().any(|ranking| self.ranks_by(ranking))
    }

    pub(super) fn touch(&mut self, key: &str, has_value: bool, touch: Touch) -> Result<(), StoreError> {
        if touch.uses > 0 && self.court.terms.charter.region_idle_timeout.is_some() {
            self.court.effect.read = self.court.effect.read.max(touch.at);
            *self.court.effect_bytes += 1;
        }
        self.rank(key, has_value, touch)
    }

    pub(super) fn rank(&mut self, key: &str, has_value: bool, Touch { at, uses }: Touch) -> Result<(), StoreError> {
        for ranking in Ranking::ALL {
            let old = if self.ranks_by(ranking) { self.rank_of(key, ranking)? } else { continue };
            let new = (has_value && self.court.terms.charter.ranks_by(ranking)).then(|| ranking.after(old, at, uses));
            if old != new {
                self.court.effect.ranked[ranking as usize] += i64::from(new.is_some()) - i64::from(old.is_some());
                self.court.effect.ranks[ranking as usize].insert(key.into(), new);
                *self.court.effect_bytes += key.len() + RANK_BYTES;
            }
        }
        Ok(())
    }

    pub(super) fn is_idle(&self, key: &str) -> Result<bool, StoreError> {
        let Some(timeout) = self.court.terms.charter.idle_timeout else { return Ok(false) };
        let read = self.store.touch_of(&self.court.context.source.region, key).unwrap_or_default().at;
        Ok(self.rank_of(key, Ranking::Lru)?.is_some_and(|used| used.max(read).plus(timeout) <= self.court.author.wall))
    }

    #[inline]
    fn ranks_by(&self, ranking: Ranking) -> bool {
        self.court.terms.charter.ranks_by(ranking) || self.court.terms.history.ranked[ranking as usize] > 0
    }

    fn rank_of(&self, key: &str, ranking: Ranking) -> Result<Option<Time>, StoreError> {
        if let Some(rank) = self.court.effect.ranks[ranking as usize].get(key) {
            return Ok(*rank);
        }
        let (table, mut copy) = (Table::Ranks(self.court.context.source.region.clone(), ranking), Vec::new());
        Ok(self.memory.table(&table).entry(self.memory.hash(key), key, &mut copy)?.map(codec::decode).transpose()?)
    }
}
