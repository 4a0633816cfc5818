//! The methods of Java's strings, collections and maps, as far as JSON has such things.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use tidegate_event::json::{self, MAX_VALUE_BYTES};

use crate::EvaluationError;
use crate::value::Value;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Method {
    Size,
    IsEmpty,
    Get,
    Contains,
    ContainsAll,
    ContainsKey,
    KeySet,
    Values,
    Equals,
    EqualsIgnoreCase,
    StartsWith,
    EndsWith,
    IndexOf,
    Substring,
    Concat,
    ToLowerCase,
    ToUpperCase,
    Trim,
    ToString,
}

impl Method {
    /// The method of this name, and how many arguments it takes.
    pub(crate) fn named(name: &str) -> Option<(Self, RangeInclusive<usize>)> {
        Some(match name {
            "size" | "length" => (Self::Size, 0..=0),
            "isEmpty" => (Self::IsEmpty, 0..=0),
            "get" | "charAt" => (Self::Get, 1..=1),
            "contains" => (Self::Contains, 1..=1),
            "containsAll" => (Self::ContainsAll, 1..=1),
            "containsKey" => (Self::ContainsKey, 1..=1),
            "keySet" => (Self::KeySet, 0..=0),
            "values" => (Self::Values, 0..=0),
            "equals" => (Self::Equals, 1..=1),
            "equalsIgnoreCase" => (Self::EqualsIgnoreCase, 1..=1),
            "startsWith" => (Self::StartsWith, 1..=1),
            "endsWith" => (Self::EndsWith, 1..=1),
            "indexOf" => (Self::IndexOf, 1..=1),
            "substring" => (Self::Substring, 1..=2),
            "concat" => (Self::Concat, 1..=1),
            "toLowerCase" => (Self::ToLowerCase, 0..=0),
            "toUpperCase" => (Self::ToUpperCase, 0..=0),
            "trim" => (Self::Trim, 0..=0),
            "toString" => (Self::ToString, 0..=0),
            _ => return None,
        })
    }

    /// UNDEFINED for a value that has no such method, since a region holds values of mixed shapes.
    pub(crate) fn call<'a>(self, value: Value<'a>, arguments: &[Value<'_>]) -> Result<Value<'a>, EvaluationError> {
        use Value::{Bool, Integer, Object, Text};
        let text = |text: String| Some(Text(text.into()));
        let result = match (self, value, arguments) {
            (_, Value::Undefined | Value::Null, _) => None,
            (Self::Size, value, _) => size(&value).map(|size| Integer(size as i128)),
            (Self::IsEmpty, value, _) => size(&value).map(|size| Bool(size == 0)),
            (Self::Get, value, [index]) => item(value, index),
            (Self::Contains, Text(whole), [Text(part)]) => Some(Bool(whole.contains(&**part))),
            (Self::Contains, value, [item]) => value.contains(item).map(Bool),
            (Self::ContainsAll, value, [items]) => value.contains_all(items).map(Bool),
            (Self::ContainsKey, Object(object), [Text(name)]) => Some(Bool(json::member(object, name).is_some())),
            (Self::KeySet, Object(object), _) => {
                Some(Value::Set(json::members(object).map(|(name, _)| Value::read(name)).collect()))
            }
            (Self::Values, Object(object), _) => {
                Some(Value::Set(json::members(object).map(|(_, value)| Value::read(value)).collect()))
            }
            (Self::Equals, value, [other]) => Some(Bool(value.equals(other))),
            (Self::EqualsIgnoreCase, Text(a), [Text(b)]) => Some(Bool(a.to_lowercase() == b.to_lowercase())),
            (Self::StartsWith, Text(whole), [Text(part)]) => Some(Bool(whole.starts_with(&**part))),
            (Self::EndsWith, Text(whole), [Text(part)]) => Some(Bool(whole.ends_with(&**part))),
            (Self::IndexOf, Text(whole), [Text(part)]) => {
                Some(Integer(whole.find(&**part).map_or(-1, |at| whole[..at].chars().count() as i128)))
            }
            (Self::Substring, Text(whole), [Integer(start)]) => {
                substring(&whole, *start, whole.chars().count() as i128).and_then(text)
            }
            (Self::Substring, Text(whole), [Integer(start), Integer(end)]) => {
                substring(&whole, *start, *end).and_then(text)
            }
            (Self::Concat, Text(first), [Text(second)]) => return joined(first, second),
            (Self::ToLowerCase, Text(whole), _) => text(whole.to_lowercase()),
            (Self::ToUpperCase, Text(whole), _) => text(whole.to_uppercase()),
            (Self::Trim, Text(whole), _) => text(whole.trim().into()),
            (Self::ToString, Text(whole), _) => Some(Text(whole)),
            (Self::ToString, Bool(value), _) => text(value.to_string()),
            (Self::ToString, Integer(value), _) => text(value.to_string()),
            (Self::ToString, Value::Float(value), _) => text(format!("{value:?}")),
            _ => None,
        };
        Ok(result.unwrap_or(Value::Undefined))
    }
}

/// An object's field, an array's item, or a text's character.
pub(crate) fn item<'a>(value: Value<'a>, index: &Value<'_>) -> Option<Value<'a>> {
    match (value, index) {
        (Value::Object(object), Value::Text(name)) => json::member(object, name).map(Value::read),
        (Value::Array(array), Value::Integer(at)) => {
            json::items(array).nth(usize::try_from(*at).ok()?).map(Value::read)
        }
        (Value::Text(text), Value::Integer(at)) => Some(Value::Text(substring(&text, *at, at.checked_add(1)?)?.into())),
        _ => None,
    }
}

pub(crate) fn joined<'a>(first: Cow<'_, str>, second: &str) -> Result<Value<'a>, EvaluationError> {
    match first.len() + second.len() {
        ..=MAX_VALUE_BYTES => Ok(Value::Text((first.into_owned() + second).into())),
        _ => Err(EvaluationError("a text grows past the limit of 8 MiB".into())),
    }
}

fn size(value: &Value<'_>) -> Option<usize> {
    match value {
        Value::Text(text) => Some(text.chars().count()),
        Value::Object(object) => Some(json::members(object).count()),
        Value::Array(array) => Some(json::items(array).count()),
        Value::Set(items) => Some(items.len()),
        _ => None,
    }
}

fn substring(text: &str, start: i128, end: i128) -> Option<String> {
    let (start, end) = (usize::try_from(start).ok()?, usize::try_from(end).ok()?);
    (start <= end && end <= text.chars().count()).then(|| text.chars().take(end).skip(start).collect())
}
