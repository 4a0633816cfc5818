//! Working out an expression for given values of its variables.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Instant;

use tidegate_event::json;

use crate::expression::{Expression, Fallback, Function, KEY, Slot, Step, VALUE};
use crate::join::Joins;
use crate::value::Value;
use crate::{Limits, QueryError, like, time};

/// A name in its quotes, and a value.
type Field<'a> = (&'a [u8], &'a [u8]);

type Outcome<'a> = Result<Value<'a>, QueryError>;

/// What is left of a query's time and memory, at one member.
#[derive(Debug)]
pub(crate) struct Budget {
    limits: Limits,
    began: Instant,
    work: Cell<usize>,
    held: Cell<usize>,
}

impl Budget {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, began: Instant::now(), work: Cell::new(0), held: Cell::new(0) }
    }

    /// The limits of whoever takes a part of the work over.
    pub(crate) fn rest(&self) -> Limits {
        Limits { spent: self.limits.spent + self.began.elapsed(), ..self.limits }
    }

    /// Notes work on about so many bytes. The clock is read only now and then.
    #[inline]
    pub(crate) fn spend(&self, bytes: usize) -> Result<(), QueryError> {
        self.work.set(self.work.get() + 64 + bytes);
        if self.work.get() < 1 << 16 {
            return Ok(());
        }
        self.work.set(0);
        if self.rest().left().is_zero() { Err(QueryError::Timeout(self.limits.timeout)) } else { Ok(()) }
    }

    /// Whether so many bytes fit beside those that are held.
    pub(crate) fn allow(&self, bytes: usize) -> Result<(), QueryError> {
        if self.held.get() + bytes <= self.limits.memory { Ok(()) } else { Err(QueryError::Memory(self.limits.memory)) }
    }

    /// Takes so many bytes until the query ends.
    pub(crate) fn hold(&self, bytes: usize) -> Result<(), QueryError> {
        self.allow(bytes).map(|()| self.held.set(self.held.get() + bytes))
    }
}

/// What an evaluation can use apart from its variables. A condition on one entry needs none of it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Means<'a> {
    pub(crate) budget: Option<&'a Budget>,
    pub(crate) joins: Option<&'a Joins<'a>>,
    /// An object that many expressions read, and its fields.
    pub(crate) parsed: Option<(&'a [u8], &'a [Field<'a>])>,
}

/// The values of variables, innermost first.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    slot: Slot,
    value: &'a Value<'a>,
    outer: Option<&'a Scope<'a>>,
    pub(crate) means: &'a Means<'a>,
}

impl<'a> Scope<'a> {
    pub(crate) fn empty(means: &'a Means<'a>) -> Self {
        Self { slot: Slot::MAX, value: &Value::Undefined, outer: None, means }
    }

    /// Runs `work` with the variables of a condition on one entry.
    #[inline]
    pub(crate) fn of_entry<T>(means: &Means<'_>, key: &str, value: &[u8], work: impl FnOnce(&Scope<'_>) -> T) -> T {
        work(&Scope { slot: KEY, value: &Value::Text(key.into()), outer: None, means }.with(VALUE, &Value::read(value)))
    }

    #[inline]
    pub(crate) fn with(&'a self, slot: Slot, value: &'a Value<'a>) -> Self {
        Self { slot, value, outer: Some(self), means: self.means }
    }

    #[inline]
    pub(crate) fn get(&self, slot: Slot) -> Option<&'a Value<'a>> {
        std::iter::successors(Some(self), |scope| scope.outer).find(|scope| scope.slot == slot).map(|scope| scope.value)
    }

    pub(crate) fn budget(&self) -> Result<&'a Budget, QueryError> {
        self.means.budget.ok_or_else(|| QueryError::Malformed("a subquery cannot stand here".into()))
    }

    #[inline]
    fn member<'b>(&self, object: &'b [u8], name: &str) -> Option<&'b [u8]> {
        match self.means.parsed.filter(|(parsed, _)| std::ptr::eq(*parsed, object)) {
            None => json::member(object, name),
            Some((_, fields)) => {
                let (_, value) = fields.iter().rfind(|(quoted, _)| json::is_named(quoted, name))?;
                Some(&object[value.as_ptr().addr() - object.as_ptr().addr()..][..value.len()])
            }
        }
    }
}

fn truth(truth: Option<bool>) -> Value<'static> {
    truth.map_or(Value::Undefined, Value::Bool)
}

impl Expression {
    #[inline]
    pub(crate) fn holds(&self, scope: &Scope<'_>) -> Result<bool, QueryError> {
        Ok(matches!(self.evaluate(scope)?, Value::Bool(true)))
    }

    pub(crate) fn evaluate<'a>(&'a self, scope: &Scope<'a>) -> Outcome<'a> {
        let both = |[left, right]: &'a [Self; 2]| Ok::<_, QueryError>((left.evaluate(scope)?, right.evaluate(scope)?));
        Ok(match self {
            Self::Literal(value) => value.borrowed(),
            Self::Variable(slot) => scope.get(*slot).map_or(Value::Undefined, Value::borrowed),
            Self::Path(start, steps) => {
                steps.iter().try_fold(start.evaluate(scope)?, |value, step| step.take(value, scope))?
            }
            Self::Set(items) => Value::set(all(items, scope)?),
            Self::Struct(fields) => {
                let values = all(fields.iter().map(|(_, field)| field), scope)?;
                Value::object(fields.iter().map(|(name, _)| name.as_str()).zip(values))
            }
            Self::Arithmetic(first, rest) => {
                rest.iter().try_fold(first.evaluate(scope)?, |left, (operator, right)| {
                    operator.apply(left, &right.evaluate(scope)?)
                })?
            }
            Self::Compare(comparison, operands) => {
                both(operands).map(|(left, right)| truth(comparison.of(&left, &right)))?
            }
            Self::In(operands) => both(operands).map(|(item, collection)| truth(collection.contains(&item)))?,
            Self::Among(item, collection, keys) => match item.evaluate(scope)? {
                time @ Value::Time(_) => truth(collection.contains(&time)),
                item => Value::Bool(item.is_plain() && keys.contains(&item.key())),
            },
            Self::Like(operands) => match both(operands)? {
                (Value::Text(text), Value::Text(pattern)) => Value::Bool(
                    like::matches(&text, &pattern)
                        .ok_or_else(|| QueryError::Evaluation("LIKE takes too many steps".into()))?,
                ),
                _ => Value::Undefined,
            },
            Self::Call(function, arguments) => function.call(arguments, scope)?,
            Self::Not(inner) => match inner.evaluate(scope)? {
                Value::Bool(is_true) => Value::Bool(!is_true),
                _ => Value::Undefined,
            },
            Self::And(parts) => junction(parts, false, scope)?,
            Self::Or(parts) => junction(parts, true, scope)?,
            Self::Select(select) => select.collect(scope)?,
            Self::Aggregate(_) | Self::Unbound(_) => Value::Undefined,
        })
    }

    /// Works out the parts that have no variables. Subqueries are among them only if the scope can read regions.
    pub(crate) fn fold(&mut self, scope: &Scope<'_>) -> Result<(), QueryError> {
        self.parts_mut().into_iter().try_for_each(|part| part.fold(scope))?;
        let folded = match &*self {
            Self::Literal(_) | Self::Variable(_) | Self::Aggregate(_) | Self::Unbound(_) => None,
            Self::Select(select) if select.is_correlated || scope.means.joins.is_none() => None,
            Self::Select(select) => {
                let rows = select.collect(scope)?;
                scope.budget()?.hold(rows.weight())?;
                Some(Self::Literal(rows))
            }
            // An error is left for the values that get this far.
            _ if self.parts().iter().all(|part| matches!(part, Self::Literal(_))) => {
                self.evaluate(scope).ok().map(|value| Self::Literal(value.into_owned()))
            }
            Self::In(operands) => among(operands),
            _ => None,
        };
        folded.into_iter().for_each(|folded| *self = folded);
        Ok(())
    }
}

fn among([item, collection]: &[Expression; 2]) -> Option<Expression> {
    let Expression::Literal(collection) = collection else { return None };
    let keys = collection.items()?.map(|item| item.is_plain().then(|| item.key())).collect::<Option<_>>()?;
    Some(Expression::Among(item.clone().into(), collection.clone(), Arc::new(keys)))
}

/// One large value that is named many times must not be copied as often.
fn all<'a>(
    expressions: impl IntoIterator<Item = &'a Expression>,
    scope: &Scope<'a>,
) -> Result<Vec<Value<'a>>, QueryError> {
    const MAX_BYTES: usize = 64 << 20;
    let mut bytes = 0;
    let evaluate = |expression: &'a Expression| {
        let value = expression.evaluate(scope)?;
        bytes += value.weight();
        if bytes > MAX_BYTES {
            Err(QueryError::Evaluation("a row or a set grows past the limit of 64 MiB".into()))
        } else {
            Ok(value)
        }
    };
    expressions.into_iter().map(evaluate).collect()
}

/// The first part that is `decisive` ends it. Failing that, any that is not a boolean makes it UNDEFINED.
fn junction<'a>(parts: &'a [Expression], decisive: bool, scope: &Scope<'a>) -> Outcome<'a> {
    let mut outcome = Some(!decisive);
    for part in parts {
        match part.evaluate(scope)? {
            Value::Bool(value) if value == decisive => return Ok(Value::Bool(decisive)),
            Value::Bool(_) => {}
            _ => outcome = None,
        }
    }
    Ok(truth(outcome))
}

impl Function {
    /// The parser has counted the arguments.
    fn call<'a>(self, arguments: &'a [Expression], scope: &Scope<'a>) -> Outcome<'a> {
        Ok(match (self, arguments[0].evaluate(scope)?) {
            (Self::IsDefined, value) => Value::Bool(value != Value::Undefined),
            (Self::Nvl, Value::Null) => arguments[1].evaluate(scope)?,
            (Self::FirstDefined, Value::Undefined) if arguments.len() > 1 => self.call(&arguments[1..], scope)?,
            (Self::Nvl | Self::FirstDefined, value) => value,
            (_, Value::Undefined | Value::Null) => Value::Undefined,
            (Self::Element, collection) => {
                match collection.items().map(|items| items.take(2).collect::<Vec<_>>()).as_deref() {
                    Some([only]) => only.clone().into_owned(),
                    _ => return Err(QueryError::Evaluation("ELEMENT needs a collection of exactly one item".into())),
                }
            }
            (Self::ToDate, text) => match (text, arguments[1].evaluate(scope)?) {
                (Value::Text(text), Value::Text(pattern)) => {
                    Value::Time(time::by_pattern(&text, &pattern).map_err(QueryError::Evaluation)?)
                }
                _ => Value::Undefined,
            },
        })
    }
}

impl Step {
    #[inline]
    pub(crate) fn take<'a>(&'a self, value: Value<'a>, scope: &Scope<'a>) -> Outcome<'a> {
        match (self, value) {
            (Self::Field { name, otherwise, fallback }, Value::Object(object)) => {
                let map = if let Fallback::Method(method) = fallback { Some((method, object.clone())) } else { None };
                let field = Value::within(object, |object| {
                    scope.member(object, name).or_else(|| scope.member(object, otherwise.as_ref()?))
                });
                match (field, map) {
                    (None, Some((method, map))) => method.call(Value::Object(map), &[]),
                    (field, _) => Ok(field.unwrap_or(Value::Undefined)),
                }
            }
            (Self::Field { fallback: Fallback::Method(method) | Fallback::MethodUnlessObject(method), .. }, value) => {
                method.call(value, &[])
            }
            (Self::Call(method, arguments), value) => method.call(value, &all(arguments, scope)?),
            (Self::Index(index), value) => {
                Ok(crate::method::item(value, &index.evaluate(scope)?).unwrap_or(Value::Undefined))
            }
            _ => Ok(Value::Undefined),
        }
    }
}
