//! What expressions work on, and how two of them compare and add up.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidegate_event::json;

use crate::{QueryError, time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Value<'a> {
    /// A missing field, or a path through null.
    Undefined,
    Null,
    Bool(bool),
    Integer(i128),
    /// With its digits as they were written, unless it has been computed.
    Float(f64, Cow<'a, [u8]>),
    Text(Cow<'a, str>),
    /// Nanoseconds since 1970.
    Time(i128),
    /// As compact JSON.
    Object(Cow<'a, [u8]>),
    Array(Cow<'a, [u8]>),
    /// Its order and its repetitions do not count in a comparison.
    Set(Arc<[Value<'static>]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
            Some(b'{') => Self::Object(text.into()),
            Some(b'[') => Self::Array(text.into()),
            Some(b'"') => json::unquote(text).map_or(Self::Undefined, Self::Text),
            Some(b'n') => Self::Null,
            Some(letter @ (b't' | b'f')) => Self::Bool(*letter == b't'),
            _ => str::from_utf8(text).ok().and_then(Value::number).unwrap_or(Self::Undefined),
        }
    }

    #[inline]
    pub(crate) fn number(digits: &'a str) -> Option<Self> {
        let float = || digits.parse().ok().map(|number| Self::Float(number, digits.as_bytes().into()));
        digits.parse().map(Self::Integer).ok().or_else(float)
    }

    pub(crate) fn float(number: f64) -> Self {
        if number.is_nan() { Self::Undefined } else { Self::Float(number, Cow::Borrowed(&[])) }
    }

    /// The part of some JSON that `find` picks.
    #[inline]
    pub(crate) fn within(json: Cow<'a, [u8]>, find: impl FnOnce(&[u8]) -> Option<&[u8]>) -> Option<Self> {
        match json {
            Cow::Borrowed(json) => find(json).map(Self::read),
            Cow::Owned(json) => find(&json).map(|part| Value::read(part).into_owned()),
        }
    }

    pub(crate) fn object<'b>(fields: impl IntoIterator<Item = (&'b str, Value<'b>)>) -> Value<'static> {
        let mut out = vec![b'{'];
        for (name, value) in fields {
            out.extend((out.len() > 1).then_some(b','));
            json::append_string(&mut out, name);
            out.push(b':');
            value.append(&mut out);
        }
        out.push(b'}');
        Value::Object(out.into())
    }

    pub(crate) fn set<'b>(items: impl IntoIterator<Item = Value<'b>>) -> Value<'static> {
        Value::Set(items.into_iter().map(Value::into_owned).collect())
    }

    #[inline]
    pub(crate) fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Float(number, digits) => Value::Float(*number, Cow::Borrowed(digits)),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Object(json) => Value::Object(Cow::Borrowed(json)),
            Self::Array(json) => Value::Array(Cow::Borrowed(json)),
            other => other.clone(),
        }
    }

    pub(crate) fn into_owned(self) -> Value<'static> {
        match self {
            Self::Undefined => Value::Undefined,
            Self::Null => Value::Null,
            Self::Bool(value) => Value::Bool(value),
            Self::Integer(number) => Value::Integer(number),
            Self::Float(number, digits) => Value::Float(number, digits.into_owned().into()),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Time(nanos) => Value::Time(nanos),
            Self::Object(json) => Value::Object(json.into_owned().into()),
            Self::Array(json) => Value::Array(json.into_owned().into()),
            Self::Set(items) => Value::Set(items),
        }
    }

    /// About how much memory it takes when it is owned.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) => text.len(),
                Self::Float(_, json) | Self::Object(json) | Self::Array(json) => json.len(),
                Self::Set(items) => items.iter().map(Value::weight).sum(),
                _ => 0,
            }
    }

    /// Appends it as JSON, which has `null` for UNDEFINED and for an infinity, and RFC 3339 for a time.
    pub(crate) fn append(&self, out: &mut Vec<u8>) {
        match self {
            Self::Bool(value) => _ = write!(out, "{value}"),
            Self::Integer(number) => _ = write!(out, "{number}"),
            Self::Float(_, json) | Self::Object(json) | Self::Array(json) if !json.is_empty() => {
                out.extend_from_slice(json)
            }
            Self::Float(number, _) if number.is_finite() => _ = write!(out, "{number:?}"),
            Self::Text(text) => json::append_string(out, text),
            Self::Time(nanos) => json::append_string(out, &time::text(*nanos)),
            Self::Set(items) => {
                out.push(b'[');
                for (place, item) in items.iter().enumerate() {
                    out.extend((place > 0).then_some(b','));
                    item.append(out);
                }
                out.push(b']');
            }
            _ => out.extend_from_slice(b"null"),
        }
    }

    /// None unless this is a collection.
    pub(crate) fn items(&self) -> Option<Box<dyn Iterator<Item = Value<'_>> + '_>> {
        match self {
            Self::Array(array) => Some(Box::new(json::items(array).map(Value::read))),
            Self::Set(items) => Some(Box::new(items.iter().map(Value::borrowed))),
            _ => None,
        }
    }

    /// What FROM goes through: a collection's items, an object's fields as `key` and `value`, and nothing of the rest.
    pub(crate) fn each(&self) -> Box<dyn Iterator<Item = Value<'_>> + '_> {
        let entry = |(name, value): (&[u8], &[u8])| {
            Value::Object([br#"{"key":"#, name, br#","value":"#, value, b"}"].concat().into())
        };
        match self {
            Self::Object(object) => Box::new(json::members(object).map(entry)),
            other => other.items().unwrap_or_else(|| Box::new(std::iter::empty())),
        }
    }

    pub(crate) fn as_float(&self) -> Option<f64> {
        match self {
            Self::Integer(number) => Some(*number as f64),
            Self::Float(number, _) => Some(*number),
            _ => None,
        }
    }

    /// JSON has no times, so a text in ISO 8601 stands for one, and so does a number of milliseconds since 1970.
    pub(crate) fn as_time(&self) -> Option<i128> {
        match self {
            Self::Time(nanos) => Some(*nanos),
            Self::Text(text) => time::read(text),
            Self::Integer(millis) => millis.checked_mul(1_000_000),
            _ => None,
        }
    }

    /// None unless both are numbers, texts, booleans or times.
    #[inline]
    pub(crate) fn order(&self, other: &Value<'_>) -> Option<Ordering> {
        // A large integer rounds on its way to a float, and then only its own digits can tell.
        let mixed =
            |integer: i128, float: f64| Some((integer as f64).partial_cmp(&float)?.then(integer.cmp(&(float as i128))));
        match (self, other) {
            (Self::Integer(a), Value::Integer(b)) => Some(a.cmp(b)),
            (Self::Float(a, _), Value::Float(b, _)) => a.partial_cmp(b),
            (Self::Integer(a), Value::Float(b, _)) => mixed(*a, *b),
            (Self::Float(a, _), Value::Integer(b)) => mixed(*b, *a).map(Ordering::reverse),
            (Self::Text(a), Value::Text(b)) => Some((**a).cmp(b)),
            (Self::Bool(a), Value::Bool(b)) => Some(a.cmp(b)),
            (Self::Time(_), _) | (_, Value::Time(_)) => Some(self.as_time()?.cmp(&other.as_time()?)),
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
                let [a, b] = [&**a, &**b].map(|object| json::fields(object).unwrap_or_default());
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
        Some(self.items()?.any(|held| held.equals(item)))
    }

    /// None unless both are collections.
    pub(crate) fn contains_all(&self, items: &Value<'_>) -> Option<bool> {
        let (held, mut items): (HashSet<_>, _) = (self.items()?.map(|item| item.key()).collect(), items.items()?);
        Some(items.all(|item| held.contains(&item.key()) || self.contains(&item) == Some(true)))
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

    /// The same test with its operands exchanged.
    pub(crate) fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            other => other,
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
    pub(crate) fn apply<'a>(self, left: Value<'a>, right: &Value<'_>) -> Result<Value<'a>, QueryError> {
        if matches!(self, Self::Divide | Self::Remainder) && left.as_float().is_some() && right.as_float() == Some(0.0)
        {
            return Err(QueryError::Evaluation("division by zero".into()));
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
                result.map(Value::Integer).ok_or_else(|| QueryError::Evaluation("an integer overflows".into()))
            }
            (Value::Text(a), Value::Text(b)) if self == Self::Add => crate::method::joined(a, b),
            (left, right) => Ok(left.as_float().zip(right.as_float()).map_or(Value::Undefined, |(a, b)| {
                Value::float(match self {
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
