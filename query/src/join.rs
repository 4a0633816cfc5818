//! Reading regions, at the member that was asked.
//!
//! The first region of a query is streamed. A later one is gone through for each row before it: by a key or an index
//! where a condition allows that, and otherwise from a table in memory, hashed for an equality.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use crate::collector::Collector;
use crate::evaluate::Scope;
use crate::expression::{Expression, Slot};
use crate::select::{Each, Emit, Flow, Select, Visit};
use crate::value::{Comparison, Value};
use crate::{Access, Fragment, QueryError, Source, Summary, access};

/// After this many searches of a region, it is read into memory, if it fits.
const MAX_SEARCHES: usize = 1000;

/// How often an iterator has searched its region, and its table.
type Searched = (usize, Option<Rc<Table>>);

pub(crate) struct Joins<'a> {
    pub(crate) source: &'a dyn Source,
    hints: &'a [String],
    /// By the iterator's slot.
    tables: RefCell<HashMap<Slot, Searched>>,
    pub(crate) summary: RefCell<Summary>,
}

#[derive(Default)]
struct Table {
    /// Keys and values.
    entries: Vec<Value<'static>>,
    /// The side of an equality that does not depend on the entry.
    probe: Option<Expression>,
    by_key: HashMap<Vec<u8>, Vec<usize>>,
    /// Those that can equal a value with another key.
    loose: Vec<usize>,
}

impl<'a> Joins<'a> {
    pub(crate) fn new(source: &'a dyn Source, hints: &'a [String]) -> Self {
        Self { source, hints, tables: RefCell::default(), summary: RefCell::default() }
    }

    /// Which entries the iterator at `place` needs. With `may_order`, an index can also serve ORDER BY.
    pub(crate) fn access(&self, select: &Select, place: usize, scope: &Scope<'_>, may_order: bool) -> Access {
        self.access_by(select, place, may_order, &|condition| Some(closed(condition, scope)))
    }

    pub(crate) fn access_by(
        &self,
        select: &Select,
        place: usize,
        may_order: bool,
        prepare: &dyn Fn(&Expression) -> Option<Expression>,
    ) -> Access {
        let conditions = select.from[place..].iter().flat_map(|each| &each.conditions).filter_map(prepare);
        let indexes = self.source.indexes(select.from[place].region().unwrap_or_default()).unwrap_or_default();
        access::choose(select, place, conditions.collect(), may_order, &indexes, self.hints)
    }

    pub(crate) fn on_shards(
        &self,
        select: Select,
        access: Access,
        scope: &Scope<'_>,
        emit: Emit<'_>,
    ) -> Result<(), QueryError> {
        let (budget, mut collector) = (scope.budget()?, Collector::default());
        let fragment = Arc::new(Fragment { select, access, limits: budget.rest() });
        for page in self.source.scan(fragment.clone()) {
            let page = page?;
            self.summary.borrow_mut().count(&fragment.access, &page);
            collector.absorb(&fragment.select, page.collected, budget)?;
            if collector.flush(&fragment.select, emit)?.is_break() {
                break;
            }
            budget.spend(usize::from(u16::MAX))?;
        }
        collector.finish(&fragment.select, scope, emit)
    }

    /// Visits at least those entries that the iterator at `place` needs.
    pub(crate) fn entries(
        &self,
        select: &Select,
        place: usize,
        scope: &Scope<'_>,
        visit: Visit<'_>,
    ) -> Result<Flow, QueryError> {
        let each = &select.from[place];
        let mut visit = |entry: &Value<'_>| with_entry(each, entry, scope, visit);
        if place == 0 && !select.is_correlated {
            return self.stream(each, self.access(select, place, scope, false), scope, &mut visit);
        }
        let (searches, mut table) = self.tables.borrow().get(&each.slot).cloned().unwrap_or_default();
        if table.is_none() {
            let is_outer =
                |condition: &&Expression| condition.variables().into_iter().any(|slot| scope.get(slot).is_some());
            let access = self.access_by(select, place, false, &|condition| {
                Some(condition).filter(is_outer).map(|condition| closed(condition, scope))
            });
            if access == Access::All || searches == MAX_SEARCHES {
                table = match self.load(select, place, scope) {
                    Err(QueryError::Memory(_)) if access != Access::All => None,
                    loaded => Some(loaded?.into()),
                };
            }
            self.tables.borrow_mut().insert(each.slot, (searches + 1, table.clone()));
            if table.is_none() {
                return self.stream(each, access, scope, &mut visit);
            }
        }
        let table = table.unwrap_or_default();
        let probe = table.probe.as_ref().and_then(|probe| probe.evaluate(scope).ok()).filter(Value::is_plain);
        let places: Box<dyn Iterator<Item = usize>> = match probe {
            Some(probe) => Box::new(table.by_key.get(&probe.key()).into_iter().flatten().chain(&table.loose).copied()),
            None => Box::new(0..table.entries.len()),
        };
        for place in places {
            if visit(&table.entries[place])?.is_break() {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }

    /// The shards leave out the entries that fail a condition on the entry alone.
    fn stream(
        &self,
        each: &Each,
        access: Access,
        scope: &Scope<'_>,
        visit: &mut dyn FnMut(&Value<'static>) -> Result<Flow, QueryError>,
    ) -> Result<Flow, QueryError> {
        let is_own = |condition: &&Expression| {
            !condition.reads_regions() && condition.variables().into_iter().all(|slot| each.defines(slot))
        };
        let from = vec![Each {
            conditions: each.conditions.iter().filter(is_own).cloned().collect(),
            over: each.over.clone(),
            ..*each
        }];
        let projection =
            Expression::Set([each.slot, each.slot + u32::from(each.needs_value)].map(Expression::Variable).into());
        let select = Select {
            from,
            grouping: None,
            projection,
            is_distinct: false,
            order: Vec::new(),
            limit: None,
            is_correlated: false,
        };
        let fragment = Arc::new(Fragment { select, access, limits: scope.budget()?.rest() });
        for page in self.source.scan(fragment.clone()) {
            let page = page?;
            self.summary.borrow_mut().count(&fragment.access, &page);
            for entry in page.collected.into_rows() {
                if visit(&entry)?.is_break() {
                    return Ok(Flow::Break(()));
                }
            }
        }
        scope.budget()?.spend(usize::from(u16::MAX)).map(Flow::Continue)
    }

    fn load(&self, select: &Select, place: usize, scope: &Scope<'_>) -> Result<Table, QueryError> {
        let (each, budget, mut bytes) = (&select.from[place], scope.budget()?, 0);
        let (own, probe) = equality(each).unzip();
        let mut table = Table { probe: probe.cloned(), ..Table::default() };
        let access = self.access_by(select, place, false, &|condition| Some(condition.clone()));
        let _ = self.stream(each, access, scope, &mut |entry| {
            let key = own.and_then(|own| {
                with_entry(each, entry, scope, &mut |scope| {
                    own.evaluate(scope).ok().filter(Value::is_plain).map(|value| value.key())
                })
            });
            bytes += entry.weight() + key.as_ref().map_or(0, Vec::len) + 64;
            key.map_or(&mut table.loose, |key| table.by_key.entry(key).or_default()).push(table.entries.len());
            table.entries.push(entry.clone());
            budget.allow(bytes).map(Flow::Continue)
        })?;
        budget.hold(bytes).map(|()| table)
    }
}

/// The sides of a condition that equates something of the entry with something else: first the entry's.
pub(crate) fn equality(each: &Each) -> Option<(&Expression, &Expression)> {
    let share = |side: &Expression| {
        side.variables().into_iter().map(|slot| each.defines(slot)).collect::<std::collections::BTreeSet<_>>()
    };
    let is_join =
        |(own, other): &(&Expression, &Expression)| share(own) == [true].into() && share(other) == [false].into();
    each.conditions.iter().find_map(|condition| match condition {
        Expression::Compare(Comparison::Equal, sides) => {
            [(&sides[0], &sides[1]), (&sides[1], &sides[0])].into_iter().find(is_join)
        }
        _ => None,
    })
}

fn with_entry<T>(each: &Each, entry: &Value<'_>, scope: &Scope<'_>, work: &mut dyn FnMut(&Scope<'_>) -> T) -> T {
    let Value::Set(parts) = entry else { return work(scope) };
    work(&scope.with(each.slot, &parts[0]).with(each.slot + 1, &parts[1]))
}

/// The condition with the present values of the scope's variables.
fn closed(condition: &Expression, scope: &Scope<'_>) -> Expression {
    let mut condition = condition.clone();
    condition.replace(&mut |part| {
        let is_known = |used: std::collections::BTreeSet<Slot>| {
            !used.is_empty() && used.into_iter().all(|slot| scope.get(slot).is_some())
        };
        let value =
            Some(part).filter(|part| is_known(part.variables()) && !part.reads_regions())?.evaluate(scope).ok()?;
        Some(Expression::Literal(value.into_owned()))
    });
    condition
}
