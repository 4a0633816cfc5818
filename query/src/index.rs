//! What an index files each entry under.
//!
//! It only has to find at least the entries that a condition holds for, since each is then tested anyway.

use serde::{Deserialize, Serialize};
use tidegate_event::{codec, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::QueryError;
use crate::bind::Binder;
use crate::error::malformed;
use crate::evaluate::{Means, Scope};
use crate::expression::{Expression, Fallback, KEY, Step, Unbound, VALUE};
use crate::key::kind;
use crate::method::Method;
use crate::parse::{self, Iterated, Statement};
use crate::ranges::cut;
use crate::select::{Over, Select};
use crate::value::Value;

/// An entry with more keys than this is looked at by every search instead.
const MAX_KEYS: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexDefinition {
    pub expression: String,
    /// As in a query, without the word. None is the region alone.
    pub from: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    /// Of the variables [`KEY`] and [`VALUE`].
    pub(crate) expression: Expression,
}

impl Index {
    pub fn new(region: &str, definition: &IndexDefinition) -> Result<Self, QueryError> {
        let own = || Ok(vec![Iterated { name: None, over: Expression::Unbound(Unbound::Region(region.into())) }]);
        let from = definition.from.as_deref().map_or_else(own, parse::index)?;
        let columns = Some(vec![(None, parse::program(&definition.expression)?.query)]);
        let mut binder = Binder::new(&[""; 0]);
        binder.is_index = true;
        let query = binder.finish(Expression::Unbound(Unbound::Statement(
            Statement { from, columns, ..Statement::default() }.into(),
        )))?;
        let has_subquery =
            query.parts().into_iter().any(|part| part.has(&|part| matches!(part, Expression::Select(_))));
        let select = match query {
            Expression::Select(select) if select.is_shardable() && select.from[0].region() == Some(region) => select,
            _ => return malformed(format!("an index's `from` must begin with /{region}, and name no other region")),
        };
        let expression =
            of_entry(&select, 0, &select.projection).filter(|_| !has_subquery && select.grouping.is_none());
        let Some(mut expression) = expression.filter(|expression| !expression.variables().is_empty()) else {
            return malformed("an index needs an expression of the entry, with no subquery and no aggregate");
        };
        if expression.parts().into_iter().any(|part| part.has(&is_manifold)) {
            return malformed("an index on the items of a collection must be a path, such as `lines[*].sku`");
        }
        expression.fold(&Scope::empty(&Means::default()))?;
        Ok(Self { expression })
    }

    /// The same for indexes that file entries alike.
    pub fn id(&self) -> u64 {
        xxh3_64(&codec::encode(&self.expression))
    }

    /// Sorted, and no two alike.
    pub fn keys(&self, key: &str, value: &[u8]) -> Vec<Vec<u8>> {
        Scope::of_entry(&Means::default(), key, value, |scope| self.keys_in(scope))
    }

    /// As [`keys`](Self::keys), with no list being made of a single one.
    #[inline]
    pub(crate) fn visit_keys(&self, scope: &Scope<'_>, mut visit: impl FnMut(&[u8])) {
        match self.is_single().then(|| self.expression.evaluate(scope)) {
            Some(Ok(value)) => visit(&cut(value.key())),
            _ => self.keys_in(scope).iter().for_each(|key| visit(key)),
        }
    }

    fn keys_in(&self, scope: &Scope<'_>) -> Vec<Vec<u8>> {
        let mut keys = Vec::new();
        let filed = match &self.expression {
            Expression::Path(start, steps) if !self.is_single() => {
                start.evaluate(scope).ok().and_then(|start| gather(start, steps, scope, &mut keys))
            }
            single => single.evaluate(scope).ok().map(|value| keys.push(cut(value.key()))),
        };
        keys.sort_unstable();
        keys.dedup();
        filed.map_or_else(|| vec![vec![kind::ANY]], |()| keys)
    }

    /// Whether every entry has just one key.
    pub(crate) fn is_single(&self) -> bool {
        !is_manifold(&self.expression)
    }

    /// Whether it has each value that an expression of the entry can take.
    pub(crate) fn covers(&self, wanted: &Expression) -> bool {
        let (Expression::Path(start, steps), Expression::Path(wanted_start, wanted_steps)) = (&self.expression, wanted)
        else {
            return self.expression == *wanted;
        };
        start == wanted_start
            && steps.len() == wanted_steps.len()
            && steps.iter().zip(wanted_steps).all(|(own, wanted)| step_covers(own, wanted))
    }
}

/// An expression about the iterator at `place`, as one of an entry alone. None if it needs any other iterator than
/// those over that entry's collections.
pub(crate) fn of_entry(select: &Select, place: usize, expression: &Expression) -> Option<Expression> {
    let (slot, mut expression, mut is_possible) = (select.from[place].slot, expression.clone(), true);
    expression.replace(&mut |part| {
        let Expression::Variable(used) = part else { return None };
        let found = match select.from[place..].iter().find(|each| each.defines(*used)).map(|each| &each.over) {
            _ if *used == slot => Some(Expression::Variable(KEY)),
            _ if *used == slot + 1 => Some(Expression::Variable(VALUE)),
            // Only a path can be indexed here, and it names one variable, so the work cannot multiply.
            Some(Over::Collection(collection @ Expression::Path(start, _)))
                if matches!(**start, Expression::Variable(_)) && collection.parts().len() == 1 =>
            {
                of_entry(select, place, collection).map(|collection| collection.followed_by([Step::Each]))
            }
            Some(Over::Collection(collection @ Expression::Variable(_))) => {
                of_entry(select, place, collection).map(|collection| collection.followed_by([Step::Each]))
            }
            _ => None,
        };
        is_possible &= found.is_some();
        found
    });
    is_possible.then_some(expression)
}

fn is_manifold(expression: &Expression) -> bool {
    matches!(expression, Expression::Path(_, steps) if steps.iter().any(|step| matches!(step, Step::Each | Step::Every(_))))
}

fn step_covers(own: &Step, wanted: &Step) -> bool {
    let has = |keys: &[String], name: &str| keys.is_empty() || keys.iter().any(|key| key == name);
    match (own, wanted) {
        (Step::Every(keys), Step::Field { name, otherwise, fallback: Fallback::Undefined }) => {
            has(keys, name) && otherwise.iter().all(|other| has(keys, other))
        }
        (Step::Every(keys), Step::Index(Expression::Literal(Value::Text(name)))) => has(keys, name),
        (Step::Every(keys), Step::Each | Step::Index(_) | Step::Call(Method::Get, _)) => keys.is_empty(),
        _ => own == wanted,
    }
}

/// None if the entry cannot be filed.
fn gather(value: Value<'_>, steps: &[Step], scope: &Scope<'_>, keys: &mut Vec<Vec<u8>>) -> Option<()> {
    let Some(at) = steps.iter().position(|step| matches!(step, Step::Each | Step::Every(_))) else {
        let value = steps.iter().try_fold(value, |value, step| step.take(value, scope)).ok()?;
        keys.extend((value.is_plain() && value != Value::Undefined).then(|| cut(value.key())));
        return (keys.len() <= MAX_KEYS).then_some(());
    };
    let collection = steps[..at].iter().try_fold(value, |value, step| step.take(value, scope)).ok()?;
    let mut gather = |item| gather(item, &steps[at + 1..], scope, keys);
    match (&collection, &steps[at]) {
        // A text has characters and substrings, which conditions on items can find.
        (Value::Text(_), _) => return None,
        (Value::Object(object), Step::Every(names)) => {
            let is_wanted = |quoted| names.is_empty() || names.iter().any(|name| json::is_named(quoted, name));
            json::members(object)
                .filter(|(quoted, _)| is_wanted(quoted))
                .try_for_each(|(_, item)| gather(Value::read(item)))?;
        }
        _ => {}
    }
    collection.each().try_for_each(gather)
}
