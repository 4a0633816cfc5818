//! COUNT, SUM, AVG, MIN and MAX. Each shard works out its part, and the parts are merged.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::expression::Expression;
use crate::value::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Count,
    Sum,
    Avg,
    Min,
    Max,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Aggregate {
    pub(crate) kind: Kind,
    pub(crate) is_distinct: bool,
    pub(crate) of: Expression,
    /// A LIMIT that applies to what is counted.
    pub(crate) at_most: Option<usize>,
}

impl Aggregate {
    /// What `COUNT(*)` counts. No query can spell it.
    pub(crate) const STAR: Expression = Expression::And(Vec::new());
}

/// What one aggregate has had of one group. NULL and UNDEFINED do not count, and SUM and AVG take only numbers.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    count: u64,
    integers: i128,
    /// A sum and what rounding has taken from it, so that the order of the values hardly matters.
    floats: Option<(f64, f64)>,
    /// By their keys: the distinct values, or the least or the greatest.
    values: BTreeMap<Vec<u8>, Value<'static>>,
}

impl Tally {
    /// Gives how many more bytes it holds, at most.
    #[inline]
    pub(crate) fn add(&mut self, aggregate: &Aggregate, value: Value<'_>) -> usize {
        match (aggregate.kind, value) {
            (_, Value::Undefined | Value::Null) => {}
            (Kind::Min | Kind::Max, value) => return self.keep(aggregate.kind, value.key(), value),
            (_, value) if aggregate.is_distinct => return self.keep(aggregate.kind, value.key(), value),
            (kind, value) => self.count_in(kind, &value),
        }
        0
    }

    pub(crate) fn merge(&mut self, aggregate: &Aggregate, other: Self) -> usize {
        self.count += other.count;
        self.add_integer(other.integers);
        other.floats.into_iter().flat_map(|(sum, lost)| [sum, lost]).for_each(|part| self.add_float(part));
        other.values.into_iter().map(|(key, value)| self.keep(aggregate.kind, key, value)).sum()
    }

    pub(crate) fn result(mut self, aggregate: &Aggregate) -> Value<'static> {
        let mut values = std::mem::take(&mut self.values).into_values();
        if matches!(aggregate.kind, Kind::Min | Kind::Max) {
            return values.next().unwrap_or(Value::Null);
        }
        values.for_each(|value| self.count_in(aggregate.kind, &value));
        let total = self.floats.map_or(0.0, |(sum, lost)| if sum.is_finite() { sum + lost } else { sum })
            + self.integers as f64;
        match aggregate.kind {
            Kind::Count => {
                Value::Integer(self.count.min(aggregate.at_most.map_or(u64::MAX, |most| most as u64)).into())
            }
            _ if self.count == 0 => Value::Null,
            Kind::Sum if self.floats.is_none() => Value::Integer(self.integers),
            Kind::Sum => Value::float(total),
            _ => Value::float(total / self.count as f64),
        }
    }

    fn keep(&mut self, kind: Kind, key: Vec<u8>, value: Value<'_>) -> usize {
        let best = self.values.keys().next().filter(|_| matches!(kind, Kind::Min | Kind::Max));
        let held = match best {
            Some(best) if (key < *best) != (kind == Kind::Min) => return 0,
            Some(_) => self.values.pop_first().map_or(0, |(key, value)| key.len() + value.weight()),
            None if self.values.contains_key(&key) => return 0,
            None => 0,
        };
        let value = if kind == Kind::Count { Value::Bool(true) } else { value.into_owned() };
        let bytes = key.len() + value.weight();
        self.values.insert(key, value);
        if held == 0 { bytes + 32 } else { 0 }
    }

    #[inline]
    fn count_in(&mut self, kind: Kind, value: &Value<'_>) {
        match value {
            _ if kind == Kind::Count => {}
            Value::Integer(number) => self.add_integer(*number),
            Value::Float(number, _) => self.add_float(*number),
            _ => return,
        }
        self.count += 1;
    }

    fn add_integer(&mut self, number: i128) {
        match self.integers.checked_add(number) {
            Some(sum) => self.integers = sum,
            None => self.add_float(number as f64),
        }
    }

    fn add_float(&mut self, number: f64) {
        let (sum, lost) = self.floats.unwrap_or_default();
        let (new, (larger, smaller)) =
            (sum + number, if sum.abs() >= number.abs() { (sum, number) } else { (number, sum) });
        self.floats = Some((new, if new.is_finite() { lost + (larger - new) + smaller } else { 0.0 }));
    }
}
