//! Making the rows of a SELECT: grouping, DISTINCT, ORDER BY and LIMIT.
//!
//! A shard's collector is emptied into pages, and the one at the member that was asked takes those in.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::QueryError;
use crate::aggregate::Tally;
use crate::evaluate::{Budget, Scope};
use crate::expression::Slot;
use crate::select::{Emit, Flow, Grouping, Select};
use crate::value::Value;

/// What an item of a map costs beyond its bytes.
const OVERHEAD: usize = 64;

#[derive(Debug, Serialize, Deserialize)]
struct Group {
    keys: Vec<Value<'static>>,
    tallies: Vec<Tally>,
}

/// What a shard has collected: groups by their keys, or rows with what they are sorted by.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Collected {
    groups: BTreeMap<Vec<u8>, Group>,
    rows: Vec<(Vec<u8>, Value<'static>)>,
}

impl Collected {
    pub(crate) fn into_rows(self) -> impl Iterator<Item = Value<'static>> {
        self.rows.into_iter().map(|(_, row)| row)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Collector {
    /// Its rows are those that need no sorting and have not been passed on.
    collected: Collected,
    /// By sort key and then by the row's own key, so that ties fall the same way in any plan. Each with its count.
    sorted: BTreeMap<(Vec<u8>, Vec<u8>), (Value<'static>, usize)>,
    /// For DISTINCT: by the key of each row that is kept, its sort key.
    seen: HashMap<Vec<u8>, Vec<u8>>,
    rows: usize,
    pub(crate) bytes: usize,
}

impl Collector {
    /// Takes one combination of the iterators' values.
    #[inline]
    pub(crate) fn add(&mut self, select: &Select, scope: &Scope<'_>) -> Result<(), QueryError> {
        let Some(Grouping { keys, aggregates, .. }) = &select.grouping else { return self.add_row(select, scope) };
        let (keys, mut key) = (keys.iter().map(|key| key.evaluate(scope)).collect::<Result<Vec<_>, _>>()?, Vec::new());
        keys.iter().for_each(|value| value.append_shown_key(&mut key));
        let group = Self::group(&mut self.collected, &mut self.bytes, key, keys, aggregates.len());
        for (tally, aggregate) in group.tallies.iter_mut().zip(aggregates) {
            self.bytes += tally.add(aggregate, aggregate.of.evaluate(scope)?);
        }
        scope.budget()?.allow(self.bytes)
    }

    pub(crate) fn absorb(&mut self, select: &Select, other: Collected, budget: &Budget) -> Result<(), QueryError> {
        let aggregates = select.grouping.as_ref().map_or(&[][..], |grouping| &grouping.aggregates);
        for (key, Group { keys, tallies }) in other.groups {
            let group = Self::group(&mut self.collected, &mut self.bytes, key, keys, aggregates.len());
            let parts = group.tallies.iter_mut().zip(aggregates).zip(tallies);
            self.bytes += parts.map(|((tally, aggregate), other)| tally.merge(aggregate, other)).sum::<usize>();
        }
        other.rows.into_iter().for_each(|(order, row)| self.keep(select, order, row));
        budget.allow(self.bytes)
    }

    /// Whether no later row can be among the results. With ORDER BY that takes `next`: the start of the first sort
    /// key of all rows to come, or one before them.
    pub(crate) fn is_satisfied(&self, select: &Select, next: Option<&[u8]>) -> bool {
        if select.grouping.is_some() || select.limit.is_none_or(|limit| self.rows < limit) {
            return false;
        }
        let (Some((_, descends)), Some(((last, _), _))) = (select.order.first(), self.sorted.last_key_value()) else {
            return true;
        };
        let mut pairs = next.into_iter().flatten().map(|byte| if *descends { !byte } else { *byte }).zip(last);
        pairs.find(|(next, last)| next != *last).is_some_and(|(next, last)| next > *last)
    }

    /// Passes on the rows that need wait for no others.
    #[inline]
    pub(crate) fn flush(&mut self, select: &Select, emit: Emit<'_>) -> Result<Flow, QueryError> {
        for (_, row) in self.collected.rows.drain(..) {
            self.bytes -= row.weight();
            emit(row)?;
        }
        Ok(if self.is_satisfied(select, None) { Flow::Break(()) } else { Flow::Continue(()) })
    }

    pub(crate) fn has_unsorted_rows(&self) -> bool {
        !self.collected.rows.is_empty()
    }

    pub(crate) fn into_collected(mut self) -> Collected {
        let sorted =
            self.sorted.into_iter().flat_map(|((order, _), (row, count))| std::iter::repeat_n((order, row), count));
        self.collected.rows.extend(sorted);
        self.collected
    }

    pub(crate) fn finish(mut self, select: &Select, scope: &Scope<'_>, emit: Emit<'_>) -> Result<(), QueryError> {
        if let Some(grouping) = &select.grouping {
            if grouping.keys.is_empty() {
                Self::group(&mut self.collected, &mut self.bytes, Vec::new(), Vec::new(), grouping.aggregates.len());
            }
            self.bytes = 0;
            for Group { mut keys, tallies } in std::mem::take(&mut self.collected.groups).into_values() {
                keys.extend(
                    tallies.into_iter().zip(&grouping.aggregates).map(|(tally, aggregate)| tally.result(aggregate)),
                );
                self.add_group(select, scope, grouping.first, &keys)?;
                let _ = self.flush(select, emit)?;
            }
        }
        self.sorted.into_values().flat_map(|(row, count)| std::iter::repeat_n(row, count)).try_for_each(emit)
    }

    fn add_group(
        &mut self,
        select: &Select,
        scope: &Scope<'_>,
        slot: Slot,
        values: &[Value<'_>],
    ) -> Result<(), QueryError> {
        let having = select.grouping.as_ref().and_then(|grouping| grouping.having.as_ref());
        match values.split_first() {
            Some((first, rest)) => self.add_group(select, &scope.with(slot, first), slot + 1, rest),
            None if having.map_or(Ok(true), |having| having.holds(scope))? => self.add_row(select, scope),
            None => Ok(()),
        }
    }

    #[inline]
    fn group<'a>(
        collected: &'a mut Collected,
        bytes: &mut usize,
        key: Vec<u8>,
        keys: Vec<Value<'_>>,
        tallies: usize,
    ) -> &'a mut Group {
        collected.groups.entry(key).or_insert_with_key(|key| {
            *bytes +=
                2 * OVERHEAD + key.len() + keys.iter().map(Value::weight).sum::<usize>() + tallies * size_of::<Tally>();
            Group {
                keys: keys.into_iter().map(Value::into_owned).collect(),
                tallies: (0..tallies).map(|_| Tally::default()).collect(),
            }
        })
    }

    fn add_row(&mut self, select: &Select, scope: &Scope<'_>) -> Result<(), QueryError> {
        let mut order = Vec::new();
        for (key, descends) in &select.order {
            let start = order.len();
            key.evaluate(scope)?.append_key(&mut order);
            order[start..].iter_mut().filter(|_| *descends).for_each(|byte| *byte = !*byte);
            scope.budget()?.allow(order.len())?;
        }
        let is_beaten =
            select.limit == Some(self.rows) && self.sorted.last_key_value().is_none_or(|((last, _), _)| order > *last);
        if !is_beaten {
            self.keep(select, order, select.projection.evaluate(scope)?);
        }
        scope.budget()?.allow(self.bytes)
    }

    fn keep(&mut self, select: &Select, order: Vec<u8>, row: Value<'_>) {
        let (is_sorted, mut key) = (!select.order.is_empty(), Vec::new());
        if !is_sorted && select.limit == Some(self.rows) {
            return;
        } else if select.is_distinct || (is_sorted && select.limit.is_some()) {
            row.append_shown_key(&mut key);
        } else if is_sorted {
            // Without a LIMIT, ties decide only the order of rows, and their text is much quicker to come by.
            row.append(&mut key);
            key = xxhash_rust::xxh3::xxh3_128(&key).to_be_bytes().into();
        }
        if select.is_distinct {
            match self.seen.get(&key).cloned() {
                Some(known) if known <= order => return,
                Some(known) => self.remove(&(known, key.clone())),
                None => {}
            }
            self.bytes += OVERHEAD + key.len() + order.len();
            self.seen.insert(key.clone(), order.clone());
        }
        self.rows += 1;
        if !is_sorted {
            self.bytes += row.weight();
            return self.collected.rows.push((order, row.into_owned()));
        }
        self.bytes += OVERHEAD + order.len() + key.len() + row.weight();
        self.sorted.entry((order, key)).or_insert_with(|| (row.into_owned(), 0)).1 += 1;
        if let Some(last) =
            self.sorted.keys().next_back().filter(|_| select.limit.is_some_and(|limit| self.rows > limit)).cloned()
        {
            self.remove(&last);
        }
    }

    /// Removes one of the sorted rows at a place.
    fn remove(&mut self, place: &(Vec<u8>, Vec<u8>)) {
        let Some((row, count)) = self.sorted.get_mut(place) else { return };
        let keys = OVERHEAD + place.0.len() + place.1.len();
        let bytes = row.weight() + keys + self.seen.remove(&place.1).map_or(0, |_| keys);
        (*count, self.rows, self.bytes) = (*count - 1, self.rows - 1, self.bytes.saturating_sub(bytes));
        if *count == 0 {
            self.sorted.remove(place);
        }
    }
}
