//! A condition on one entry.

use crate::bind::Binder;
use crate::error::malformed;
use crate::evaluate::{Means, Scope};
use crate::expression::{Expression, Unbound};
use crate::index::of_entry;
use crate::{QueryError, parse};

#[derive(Clone, Debug)]
pub struct Predicate {
    pub(crate) condition: Expression,
    /// The region that it names, if it is a whole SELECT.
    pub region: Option<String>,
}

impl Predicate {
    pub fn parse(text: &str) -> Result<Self, QueryError> {
        Self::with_parameters(text, &[""; 0])
    }

    /// Reads what follows WHERE, or a whole `SELECT * FROM /region WHERE …`. Each parameter is compact JSON.
    pub fn with_parameters(text: &str, parameters: &[impl AsRef<[u8]>]) -> Result<Self, QueryError> {
        let (query, mut binder) = (parse::program(text)?.query, Binder::new(parameters));
        let is_whole = match &query {
            Expression::Unbound(Unbound::Statement(select)) if select.columns.is_some() || select.from.len() > 1 => {
                return refuse();
            }
            query => matches!(query, Expression::Unbound(Unbound::Statement(_))),
        };
        if !is_whole {
            binder.enter_entry();
        }
        let (mut condition, region) = match binder.finish(query)? {
            Expression::Select(select) if is_whole => {
                let is_plain = !select.is_distinct
                    && select.grouping.is_none()
                    && select.order.is_empty()
                    && select.limit.is_none();
                let condition = Expression::And(select.from[0].conditions.clone());
                match (select.from[0].region().filter(|_| is_plain), of_entry(&select, 0, &condition)) {
                    (Some(region), Some(condition)) => (condition, Some(region.to_owned())),
                    _ => return refuse(),
                }
            }
            condition => (condition, None),
        };
        if condition.has(&|part| matches!(part, Expression::Select(_))) {
            return refuse();
        }
        condition.fold(&Scope::empty(&Means::default()))?;
        Ok(Self { condition, region })
    }

    /// Whether it is TRUE of an entry whose value is compact and checked.
    pub fn holds(&self, key: &str, value: &[u8]) -> Result<bool, QueryError> {
        Scope::of_entry(&Means::default(), key, value, |scope| self.condition.holds(scope))
    }
}

fn refuse() -> Result<Predicate, QueryError> {
    malformed(
        "each entry must be judged alone: give a condition, or SELECT * FROM one region WHERE a condition, with no subquery, DISTINCT, GROUP BY, ORDER BY or LIMIT",
    )
}
