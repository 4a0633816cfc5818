//! A SELECT whose names are bound, and running it.

use serde::{Deserialize, Serialize};

use crate::QueryError;
use crate::aggregate::Aggregate;
use crate::collector::Collector;
use crate::evaluate::Scope;
use crate::expression::{Expression, Slot};
use crate::value::Value;

pub(crate) type Flow = std::ops::ControlFlow<()>;

/// Takes a row of the result.
pub(crate) type Emit<'a> = &'a mut dyn FnMut(Value<'static>) -> Result<(), QueryError>;

/// Takes one combination of the iterators' values.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&Scope<'_>) -> Result<Flow, QueryError>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Select {
    /// At least one.
    pub(crate) from: Vec<Each>,
    pub(crate) grouping: Option<Grouping>,
    pub(crate) projection: Expression,
    pub(crate) is_distinct: bool,
    /// Each with whether it descends.
    pub(crate) order: Vec<(Expression, bool)>,
    pub(crate) limit: Option<usize>,
    /// Whether it uses variables of a query around it.
    pub(crate) is_correlated: bool,
}

/// An iterator. An entry's key is the variable `slot`, and its value, or a collection's item, the next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Each {
    pub(crate) slot: Slot,
    pub(crate) over: Over,
    /// The parts of WHERE that need no later iterator.
    pub(crate) conditions: Vec<Expression>,
    /// Whether the query uses more of an entry than its key.
    pub(crate) needs_value: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Over {
    Region(String),
    Collection(Expression),
}

/// The keys and then the aggregates are the variables from `first` on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grouping {
    pub(crate) first: Slot,
    pub(crate) keys: Vec<Expression>,
    pub(crate) aggregates: Vec<Aggregate>,
    pub(crate) having: Option<Expression>,
}

impl Each {
    pub(crate) fn region(&self) -> Option<&str> {
        if let Over::Region(region) = &self.over { Some(region) } else { None }
    }

    pub(crate) fn defines(&self, slot: Slot) -> bool {
        (self.slot..self.slot + 2).contains(&slot)
    }
}

impl Select {
    pub(crate) fn defines(&self, slot: Slot) -> bool {
        let is_of_group = |group: &Grouping| {
            (group.first..group.first + (group.keys.len() + group.aggregates.len()) as Slot).contains(&slot)
        };
        self.from.iter().any(|each| each.defines(slot)) || self.grouping.as_ref().is_some_and(is_of_group)
    }

    /// Whether each shard can run all of it on its own entries.
    pub(crate) fn is_shardable(&self) -> bool {
        let reads_more = || Expression::Select(self.clone().into()).parts().into_iter().any(Expression::reads_regions);
        let is_lone = self.from[0].region().is_some() && self.from[1..].iter().all(|each| each.region().is_none());
        !self.is_correlated && is_lone && !reads_more()
    }

    pub(crate) fn run(&self, scope: &Scope<'_>, emit: Emit<'_>) -> Result<(), QueryError> {
        let mut collector = Collector::default();
        if let Some(joins) = scope.means.joins.filter(|_| self.is_shardable()) {
            return joins.on_shards(self.clone(), joins.access(self, 0, scope, true), scope, emit);
        }
        let _ =
            self.iterate(0, scope, &mut |scope| collector.add(self, scope).and_then(|()| collector.flush(self, emit)))?;
        collector.finish(self, scope, emit)
    }

    /// Its rows, as the value of a subquery.
    pub(crate) fn collect(&self, scope: &Scope<'_>) -> Result<Value<'static>, QueryError> {
        let (budget, mut rows, mut bytes) = (scope.budget()?, Vec::new(), 0);
        self.run(scope, &mut |row| {
            bytes += row.weight();
            rows.push(row);
            budget.allow(bytes)
        })?;
        Ok(Value::Set(rows.into()))
    }

    /// Goes through the iterators from the one at `place` on.
    fn iterate(&self, place: usize, scope: &Scope<'_>, visit: Visit<'_>) -> Result<Flow, QueryError> {
        let Some(each) = self.from.get(place) else { return visit(scope) };
        match (&each.over, scope.means.joins) {
            (Over::Collection(collection), _) => {
                for item in collection.evaluate(scope)?.each() {
                    if self.proceed(place, &scope.with(each.slot + 1, &item), visit)?.is_break() {
                        return Ok(Flow::Break(()));
                    }
                }
                Ok(Flow::Continue(()))
            }
            (Over::Region(_), Some(joins)) => {
                joins.entries(self, place, scope, &mut |scope| self.proceed(place, scope, visit))
            }
            (Over::Region(_), None) => Err(QueryError::Malformed("no region can be read here".into())),
        }
    }

    /// Goes on from a value of the iterator at `place`, if that meets its conditions.
    #[inline]
    pub(crate) fn proceed(&self, place: usize, scope: &Scope<'_>, visit: Visit<'_>) -> Result<Flow, QueryError> {
        let each = &self.from[place];
        scope.budget()?.spend(scope.get(each.slot + 1).map_or(0, Value::weight) * (1 + each.conditions.len()))?;
        for condition in &each.conditions {
            if !condition.holds(scope)? {
                return Ok(Flow::Continue(()));
            }
        }
        self.iterate(place + 1, scope, visit)
    }
}
