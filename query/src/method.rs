//! The methods of Java's strings, collections and maps, as far as JSON has such things.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::RangeInclusive;

use regex::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};
use tidegate_event::json::{self, MAX_VALUE_BYTES};

use crate::QueryError;
use crate::value::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    ContainsValue,
    Entries,
    Itself,
    CompareTo,
    CompareToIgnoreCase,
    LastIndexOf,
    Replace,
    Matches,
    Split,
    ToInteger,
    ToFloat,
    Millis,
    Before,
    After,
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
            "keySet" | "keys" => (Self::KeySet, 0..=0),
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
            "containsValue" => (Self::ContainsValue, 1..=1),
            "entrySet" | "entries" => (Self::Entries, 0..=0),
            "toArray" | "asList" | "asSet" | "booleanValue" => (Self::Itself, 0..=0),
            "compareTo" => (Self::CompareTo, 1..=1),
            "compareToIgnoreCase" => (Self::CompareToIgnoreCase, 1..=1),
            "lastIndexOf" => (Self::LastIndexOf, 1..=1),
            "replace" => (Self::Replace, 2..=2),
            "matches" => (Self::Matches, 1..=1),
            "split" => (Self::Split, 1..=1),
            "intValue" | "longValue" | "shortValue" => (Self::ToInteger, 0..=0),
            "doubleValue" | "floatValue" => (Self::ToFloat, 0..=0),
            "before" => (Self::Before, 1..=1),
            "after" => (Self::After, 1..=1),
            _ => return None,
        })
    }

    pub(crate) fn can_fail(self) -> bool {
        matches!(self, Self::Concat | Self::Replace | Self::Matches | Self::Split)
    }

    /// UNDEFINED for a value that has no such method, since a region holds values of mixed shapes.
    pub(crate) fn call<'a>(self, value: Value<'a>, arguments: &[Value<'_>]) -> Result<Value<'a>, QueryError> {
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
            (Self::ContainsKey, Object(object), [Text(name)]) => Some(Bool(json::member(&object, name).is_some())),
            (Self::KeySet, Object(object), _) => {
                Some(Value::set(json::members(&object).map(|(name, _)| Value::read(name))))
            }
            (Self::Values, Object(object), _) => {
                Some(Value::set(json::members(&object).map(|(_, value)| Value::read(value))))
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
            (Self::ToString, Value::Float(value, _), _) => text(format!("{value:?}")),
            (Self::ToString, Value::Time(nanos), _) => text(crate::time::text(nanos)),
            (Self::ContainsValue, Object(object), [item]) => {
                Some(Bool(json::members(&object).any(|(_, held)| Value::read(held).equals(item))))
            }
            (Self::Entries, object @ Object(_), _) => Some(Value::set(object.each())),
            (Self::Itself, value @ (Bool(_) | Value::Array(_) | Value::Set(_)), _) => Some(value),
            (Self::CompareTo, value, [other]) => value.order(other).map(|order| Integer(order as i128)),
            (Self::CompareToIgnoreCase, Text(a), [Text(b)]) => {
                Some(Integer(a.to_lowercase().cmp(&b.to_lowercase()) as i128))
            }
            (Self::IndexOf, list @ Value::Array(_), [item]) => list
                .items()
                .map(|mut items| Integer(items.position(|held| held.equals(item)).map_or(-1, |at| at as i128))),
            (Self::LastIndexOf, Text(whole), [Text(part)]) => {
                Some(Integer(whole.rfind(&**part).map_or(-1, |at| whole[..at].chars().count() as i128)))
            }
            (Self::Replace, Text(whole), [Text(old), Text(new)]) => {
                within_limit(whole.len() + whole.matches(&**old).count() * new.len().saturating_sub(old.len()))?;
                text(whole.replace(&**old, new))
            }
            (Self::Matches, Text(whole), [Text(pattern)]) => {
                Some(Bool(with_regex(&anchored(pattern), |regex| regex.is_match(&whole))?))
            }
            (Self::Split, Text(whole), [Text(pattern)]) => {
                let mut parts = with_regex(pattern, |regex| regex.split(&whole).collect::<Vec<_>>())?;
                // As in Java, empty parts at the end are left out.
                while parts.pop_if(|part| part.is_empty() && !whole.is_empty()).is_some() {}
                Some(Value::set(parts.into_iter().map(|part| Text(part.into()))))
            }
            (Self::ToInteger, Value::Float(number, _), _) => Some(Integer(number as i128)),
            (Self::ToInteger, number @ Integer(_), _) => Some(number),
            (Self::ToFloat, number, _) => number.as_float().map(Value::float),
            (Self::Millis, value, _) => value.as_time().map(|nanos| Integer(nanos.div_euclid(1_000_000))),
            (Self::Before, value, [other]) => value.as_time().zip(other.as_time()).map(|(a, b)| Bool(a < b)),
            (Self::After, value, [other]) => value.as_time().zip(other.as_time()).map(|(a, b)| Bool(a > b)),
            _ => None,
        };
        Ok(result.unwrap_or(Value::Undefined))
    }
}

/// An object's field, an array's item, or a text's character.
pub(crate) fn item<'a>(value: Value<'a>, index: &Value<'_>) -> Option<Value<'a>> {
    match (value, index) {
        (Value::Object(object), Value::Text(name)) => Value::within(object, |object| json::member(object, name)),
        (Value::Array(array), Value::Integer(at)) => {
            Value::within(array, |array| json::items(array).nth(usize::try_from(*at).ok()?))
        }
        (Value::Set(items), Value::Integer(at)) => items.get(usize::try_from(*at).ok()?).cloned(),
        (Value::Text(text), Value::Integer(at)) => Some(Value::Text(substring(&text, *at, at.checked_add(1)?)?.into())),
        _ => None,
    }
}

pub(crate) fn joined<'a>(first: Cow<'_, str>, second: &str) -> Result<Value<'a>, QueryError> {
    within_limit(first.len() + second.len()).map(|()| Value::Text((first.into_owned() + second).into()))
}

fn within_limit(bytes: usize) -> Result<(), QueryError> {
    if bytes <= MAX_VALUE_BYTES {
        Ok(())
    } else {
        Err(QueryError::Evaluation("a text grows past the limit of 8 MiB".into()))
    }
}

/// As in Java, a pattern must match the whole text.
pub(crate) fn anchored(pattern: &str) -> String {
    format!("^(?:{pattern})$")
}

pub(crate) fn regex(pattern: &str) -> Result<Regex, String> {
    RegexBuilder::new(pattern).size_limit(1 << 20).build().map_err(|cause| {
        format!(
            "the regular expression is refused: {}",
            cause.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ")
        )
    })
}

/// A query gives the same few patterns for every value, so they are compiled once for each thread.
fn with_regex<T>(pattern: &str, work: impl FnOnce(&Regex) -> T) -> Result<T, QueryError> {
    thread_local!(static RECENT: RefCell<Vec<Regex>> = const { RefCell::new(Vec::new()) });
    RECENT.with_borrow_mut(|recent| {
        if let Some(known) = recent.iter().find(|known| known.as_str() == pattern) {
            return Ok(work(known));
        }
        recent.truncate(7);
        recent.insert(0, regex(pattern).map_err(QueryError::Evaluation)?);
        Ok(work(&recent[0]))
    })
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
