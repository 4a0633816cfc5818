//! Working out an expression for one value.

use tidegate_event::json;

use crate::expression::{Expression, Step};
use crate::like;
use crate::value::Value;

/// Why an expression has no result for some value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EvaluationError(pub(crate) String);

type Outcome<'a> = Result<Value<'a>, EvaluationError>;

fn truth(truth: Option<bool>) -> Value<'static> {
    truth.map_or(Value::Undefined, Value::Bool)
}

impl Expression {
    pub(crate) fn evaluate<'a>(&'a self, subject: &'a [u8]) -> Outcome<'a> {
        let both = |[left, right]: &'a [Self; 2]| {
            Ok::<_, EvaluationError>((left.evaluate(subject)?, right.evaluate(subject)?))
        };
        Ok(match self {
            Self::Literal(value) => value.borrowed(),
            Self::Subject => Value::read(subject),
            Self::Path(start, steps) => {
                steps.iter().try_fold(start.evaluate(subject)?, |value, step| step.take(value, subject))?
            }
            Self::Set(items) => Value::Set(all(items, subject)?),
            Self::Arithmetic(first, rest) => {
                rest.iter().try_fold(first.evaluate(subject)?, |left, (operator, right)| {
                    operator.apply(left, &right.evaluate(subject)?)
                })?
            }
            Self::Compare(comparison, operands) => {
                both(operands).map(|(left, right)| truth(comparison.of(&left, &right)))?
            }
            Self::In(operands) => both(operands).map(|(item, collection)| truth(collection.contains(&item)))?,
            Self::Like(operands) => match both(operands)? {
                (Value::Text(text), Value::Text(pattern)) => Value::Bool(like::matches(&text, &pattern)),
                _ => Value::Undefined,
            },
            Self::IsDefined(inner) => Value::Bool(!matches!(inner.evaluate(subject)?, Value::Undefined)),
            Self::Nvl(operands) => match operands[0].evaluate(subject)? {
                Value::Null => operands[1].evaluate(subject)?,
                value => value,
            },
            Self::Not(inner) => match inner.evaluate(subject)? {
                Value::Bool(is_true) => Value::Bool(!is_true),
                _ => Value::Undefined,
            },
            Self::And(parts) => junction(parts, false, subject)?,
            Self::Or(parts) => junction(parts, true, subject)?,
        })
    }
}

fn all<'a>(expressions: &'a [Expression], subject: &'a [u8]) -> Result<Vec<Value<'a>>, EvaluationError> {
    expressions.iter().map(|expression| expression.evaluate(subject)).collect()
}

/// The first part that is `decisive` ends it. Failing that, any that is not a boolean makes it UNDEFINED.
fn junction<'a>(parts: &'a [Expression], decisive: bool, subject: &'a [u8]) -> Outcome<'a> {
    let mut outcome = Some(!decisive);
    for part in parts {
        match part.evaluate(subject)? {
            Value::Bool(value) if value == decisive => return Ok(Value::Bool(decisive)),
            Value::Bool(_) => {}
            _ => outcome = None,
        }
    }
    Ok(truth(outcome))
}

impl Step {
    fn take<'a>(&'a self, value: Value<'a>, subject: &'a [u8]) -> Outcome<'a> {
        match self {
            Self::Field(name, method) => {
                let field = if let Value::Object(object) = value { json::member(object, name) } else { None };
                match (field, method) {
                    (None, Some(method)) => method.call(value, &[]),
                    _ => Ok(field.map_or(Value::Undefined, Value::read)),
                }
            }
            Self::Call(method, arguments) => method.call(value, &all(arguments, subject)?),
            Self::Index(index) => Ok(crate::method::item(value, &index.evaluate(subject)?).unwrap_or(Value::Undefined)),
        }
    }
}
