//! A whole query, at the member that was asked.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bind::Binder;
use crate::evaluate::{Budget, Means, Scope};
use crate::expression::Expression;
use crate::join::Joins;
use crate::value::Value;
use crate::{Access, Fragment, Index, Page, QueryError, explain, parse};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub timeout: Duration,
    /// How much of it has passed.
    pub spent: Duration,
    /// In bytes, for sorting, grouping, joining and subqueries.
    pub memory: usize,
}

impl Limits {
    pub fn left(self) -> Duration {
        self.timeout.saturating_sub(self.spent)
    }
}

/// A site's regions. Its calls may block.
pub trait Source {
    /// A region's indexes, by name. It fails if there is no such region.
    fn indexes(&self, region: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError>;
    /// Runs a fragment on each shard that can have entries for it, until the pages are dropped.
    fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<Page, QueryError>> + '_>;
    /// How many shards that would be.
    fn shards(&self, region: &str, access: &Access) -> usize;
}

/// What running a query has taken.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub rows: u64,
    /// How many entries were looked at.
    pub examined: u64,
    pub indexes: BTreeSet<String>,
}

impl Summary {
    pub(crate) fn count(&mut self, access: &Access, page: &Page) {
        self.examined += page.examined;
        if let Access::Index { name, .. } = access
            && page.is_indexed
            && !self.indexes.contains(name)
        {
            self.indexes.insert(name.clone());
        }
    }
}

#[derive(Clone, Debug)]
pub struct Query {
    expression: Expression,
    hints: Vec<String>,
    pub is_traced: bool,
}

impl Query {
    /// Each parameter is compact JSON.
    pub fn parse(text: &str, parameters: &[impl AsRef<[u8]>]) -> Result<Self, QueryError> {
        let parse::Program { is_traced, hints, query } = parse::program(text)?;
        let mut expression = Binder::new(parameters).finish(query)?;
        expression.fold(&Scope::empty(&Means::default()))?;
        Ok(Self { expression, hints, is_traced })
    }

    /// The names of its columns, if its rows are objects of them.
    pub fn columns(&self) -> Option<Vec<&str>> {
        let Expression::Select(select) = &self.expression else { return None };
        let Expression::Struct(fields) = &select.projection else { return None };
        Some(fields.iter().map(|(name, _)| name.as_str()).collect())
    }

    /// How it would run, a step to a line.
    pub fn explain(&self, source: &dyn Source) -> Result<Vec<String>, QueryError> {
        check_regions(&self.expression, source)?;
        Ok(explain::lines(&self.expression, &Joins::new(source, &self.hints)))
    }

    /// Gives `emit` each row, as JSON. A query that is not a SELECT has one row, or the items of its collection.
    pub fn run(
        mut self,
        source: &dyn Source,
        limits: Limits,
        mut emit: impl FnMut(&[u8]) -> Result<(), QueryError>,
    ) -> Result<Summary, QueryError> {
        check_regions(&self.expression, source)?;
        let (budget, joins) = (Budget::new(limits), Joins::new(source, &self.hints));
        let means = Means { budget: Some(&budget), joins: Some(&joins), parsed: None };
        let (scope, mut json, mut rows) = (Scope::empty(&means), Vec::new(), 0);
        let mut emit = |row: Value<'static>| {
            json.clear();
            row.append(&mut json);
            rows += 1;
            emit(&json)
        };
        self.expression.parts_mut().into_iter().try_for_each(|part| part.fold(&scope))?;
        match &self.expression {
            Expression::Select(select) => select.run(&scope, &mut emit)?,
            other => match other.evaluate(&scope)? {
                Value::Set(items) => items.iter().cloned().try_for_each(emit)?,
                value => emit(value.into_owned())?,
            },
        }
        Ok(Summary { rows, ..joins.summary.take() })
    }
}

fn check_regions(expression: &Expression, source: &dyn Source) -> Result<(), QueryError> {
    if let Expression::Select(select) = expression {
        select.from.iter().filter_map(|each| each.region()).try_for_each(|region| source.indexes(region).map(drop))?;
    }
    expression.parts().into_iter().try_for_each(|part| check_regions(part, source))
}
