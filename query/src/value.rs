//! What expressions work on, and how two of them compare and add up.

use std::borrow::Cow;
use std::cmp::Ordering;

use tidegate_event::json;

use crate::EvaluationError;

#[derive(Clone, Debug)]
pub(crate) enum Value<'a> {
    /// A missing field, or a path through null.
    Undefined,
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(Cow<'a, str>),
    /// As compact JSON.
    Object(&'a [u8]),
    Array(&'a [u8]),
    /// Its order and its repetitions do not count.
    Set(Vec<Value<'a>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

impl<'a> Value<'a> {
    /// Reads compact, checked JSON.
    #[inline]
    pub(crate) fn read(text: &'a [u8]) -> Self {
        match text.first() {
            Some(b'{') => Self::Object(text),
            Some(b'[') => Self::Array(text),
            Some(b'"') => json::unquote(text).map_or(Self::Undefined, Self::Text),
            Some(b'n') => Self::Null,
            Some(letter @ (b't' | b'f')) => Self::Bool(*letter == b't'),
            _ => str::from_utf8(text).ok().and_then(Value::number).unwrap_or(Self::Undefined),
        }
    }

    #[inline]
    pub(crate) fn number(digits: &str) -> Option<Self> {
        digits.parse().map(Self::Integer).ok().or_else(|| digits.parse().map(Self::Float).ok())
    }

    #[inline]
    pub(crate) fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            other => other.clone(),
        }
    }

    pub(crate) fn into_items(self) -> Option<Vec<Self>> {
        match self {
            Self::Array(array) => Some(json::items(array).map(Self::read).collect()),
            Self::Set(items) => Some(items),
            _ => None,
        }
    }

    pub(crate) fn as_float(&self) -> Option<f64> {
        match self {
            Self::Integer(number) => Some(*number as f64),
            Self::Float(number) => Some(*number),
            _ => None,
        }
    }

    /// None unless both are numbers, texts or booleans.
    #[inline]
    pub(crate) fn order(&self, other: &Value<'_>) -> Option<Ordering> {
        // A large integer rounds on its way to a float, and then only its own digits can tell.
        let mixed =
            |integer: i128, float: f64| Some((integer as f64).partial_cmp(&float)?.then(integer.cmp(&(float as i128))));
        match (self, other) {
            (Self::Integer(a), Value::Integer(b)) => Some(a.cmp(b)),
            (Self::Float(a), Value::Float(b)) => a.partial_cmp(b),
            (Self::Integer(a), Value::Float(b)) => mixed(*a, *b),
            (Self::Float(a), Value::Integer(b)) => mixed(*b, *a).map(Ordering::reverse),
            (Self::Text(a), Value::Text(b)) => Some((**a).cmp(b)),
            (Self::Bool(a), Value::Bool(b)) => Some(a.cmp(b)),
            _ => None,
        }
    }

    pub(crate) fn equals(&self, other: &Value<'_>) -> bool {
        match (self, other) {
            (Self::Null, Value::Null) | (Self::Undefined, Value::Undefined) => true,
            (Self::Array(a), Value::Array(b)) => {
                json::items(a).count() == json::items(b).count()
                    && json::items(a).zip(json::items(b)).all(|(a, b)| Value::read(a).equals(&Value::read(b)))
            }
            (Self::Object(a), Value::Object(b)) => {
                let [a, b] = [*a, *b].map(|object| json::fields(object).unwrap_or_default());
                let is_in_both = |(name, a): (_, &json::Field<'_>)| {
                    b.get(name).is_some_and(|b: &json::Field<'_>| Value::read(a.value).equals(&Value::read(b.value)))
                };
                a.len() == b.len() && a.iter().all(is_in_both)
            }
            (Self::Set(_), _) | (_, Value::Set(_)) => {
                self.contains_all(other) == Some(true) && other.contains_all(self) == Some(true)
            }
            _ => self.order(other) == Some(Ordering::Equal),
        }
    }

    /// None unless this is a collection.
    pub(crate) fn contains(&self, item: &Value<'_>) -> Option<bool> {
        match self {
            Self::Array(array) => Some(json::items(array).any(|held| Value::read(held).equals(item))),
            Self::Set(items) => Some(items.iter().any(|held| held.equals(item))),
            _ => None,
        }
    }

    /// None unless both are collections.
    pub(crate) fn contains_all(&self, items: &Value<'_>) -> Option<bool> {
        let items = items.borrowed().into_items().filter(|_| matches!(self, Self::Array(_) | Self::Set(_)))?;
        Some(items.iter().all(|item| self.contains(item) == Some(true)))
    }
}

impl Comparison {
    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    /// None is UNDEFINED.
    #[inline]
    pub(crate) fn of(self, left: &Value<'_>, right: &Value<'_>) -> Option<bool> {
        use Value::{Null, Undefined};
        match (self, left, right) {
            (Self::Equal, Null, Undefined) | (Self::Equal, Undefined, Null) => Some(false),
            (Self::Equal, Undefined, Undefined) => Some(true),
            (Self::Equal, Undefined, _) | (Self::Equal, _, Undefined) | (Self::NotEqual, Undefined, Undefined) => None,
            (Self::Equal, ..) => Some(left.equals(right)),
            (Self::NotEqual, ..) => Some(!left.equals(right)),
            (Self::Less, ..) => left.order(right).map(Ordering::is_lt),
            (Self::LessOrEqual, ..) => left.order(right).map(Ordering::is_le),
            (Self::Greater, ..) => left.order(right).map(Ordering::is_gt),
            (Self::GreaterOrEqual, ..) => left.order(right).map(Ordering::is_ge),
        }
    }
}

impl Operator {
    /// Two integers give an integer, as in Java. Two texts can be added. Anything else but numbers is UNDEFINED.
    pub(crate) fn apply<'a>(self, left: Value<'a>, right: &Value<'_>) -> Result<Value<'a>, EvaluationError> {
        if matches!(self, Self::Divide | Self::Remainder) && left.as_float().is_some() && right.as_float() == Some(0.0)
        {
            return Err(EvaluationError("division by zero".into()));
        }
        match (left, right) {
            (Value::Integer(a), &Value::Integer(b)) => {
                let result = match self {
                    Self::Add => a.checked_add(b),
                    Self::Subtract => a.checked_sub(b),
                    Self::Multiply => a.checked_mul(b),
                    Self::Divide => a.checked_div(b),
                    Self::Remainder => a.checked_rem(b),
                };
                result.map(Value::Integer).ok_or_else(|| EvaluationError("an integer overflows".into()))
            }
            (Value::Text(a), Value::Text(b)) if self == Self::Add => crate::method::joined(a, b),
            (left, right) => Ok(left.as_float().zip(right.as_float()).map_or(Value::Undefined, |(a, b)| {
                Value::Float(match self {
                    Self::Add => a + b,
                    Self::Subtract => a - b,
                    Self::Multiply => a * b,
                    Self::Divide => a / b,
                    Self::Remainder => a % b,
                })
            })),
        }
    }
}
