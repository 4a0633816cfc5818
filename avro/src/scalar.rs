//! Values that hold no others, as JSON and back. Only a float or a double is ever rounded.

mod decimal;
mod time;

use std::io::Write;

use apache_avro::schema::{InnerDecimalSchema, UuidSchema};
use apache_avro::types::Value;
use apache_avro::{Decimal, Duration, Schema as Shape, Uuid};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tidegate_event::json;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spelling {
    Natural,
    /// As a schema gives its defaults, with a character for each byte.
    Default,
}

const PARTS_OF_DURATION: [&str; 3] = ["months", "days", "millis"];

/// None if the JSON is no value of the shape.
pub(crate) fn read(shape: &Shape, json: &[u8], spelling: Spelling) -> Option<Value> {
    let text = json::unquote(json);
    let bytes = || match spelling {
        Spelling::Natural => STANDARD.decode(text.as_deref()?).ok(),
        Spelling::Default => text.as_deref()?.chars().map(|c| u8::try_from(c).ok()).collect(),
    };
    let number = || str::from_utf8(json).ok().filter(|_| matches!(json.first(), Some(b'-' | b'0'..=b'9')));
    let special = || text.as_deref().filter(|text| ["NaN", "Infinity", "-Infinity"].contains(text));
    match shape {
        Shape::Null => (json == b"null").then_some(Value::Null),
        Shape::Boolean => str::from_utf8(json).ok()?.parse().ok().map(Value::Boolean),
        Shape::Float if text.is_some() => special()?.parse().ok().map(Value::Float),
        Shape::Double if text.is_some() => special()?.parse().ok().map(Value::Double),
        Shape::Float => number()?.parse().ok().filter(|number: &f32| number.is_finite()).map(Value::Float),
        Shape::Double => number()?.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Double),
        Shape::String => Some(Value::String(text?.into_owned())),
        Shape::Enum(choice) => {
            let (place, symbol) =
                (0..).zip(&choice.symbols).find(|(_, symbol)| Some(&symbol[..]) == text.as_deref())?;
            Some(Value::Enum(place, symbol.clone()))
        }
        Shape::Bytes | Shape::Fixed(_) => of_bytes(bytes()?, shape),
        Shape::Decimal(_) | Shape::Duration(_) | Shape::Uuid(UuidSchema::Bytes | UuidSchema::Fixed(_))
            if spelling == Spelling::Default && text.is_some() =>
        {
            of_bytes(bytes()?, shape)
        }
        Shape::Decimal(schema) => decimal::read(number().or(text.as_deref())?, schema),
        Shape::BigDecimal => decimal::parse(number().or(text.as_deref())?).map(Value::BigDecimal),
        Shape::Uuid(_) => text?.parse().ok().map(Value::Uuid),
        Shape::Duration(_) if json.starts_with(b"{") && json::members(json).count() == 3 => {
            let part = |name| u32::try_from(decimal::whole(str::from_utf8(json::member(json, name)?).ok()?)?).ok();
            let parts = PARTS_OF_DURATION.map(|name| part(name).map(u32::to_le_bytes));
            of_bytes(parts.into_iter().collect::<Option<Vec<_>>>()?.concat(), shape)
        }
        _ => {
            of_count(text.as_deref().map_or_else(|| decimal::whole(number()?), |text| time::read(shape, text))?, shape)
        }
    }
}

/// None if the value has no JSON of a sane size.
pub(crate) fn write(shape: &Shape, value: &Value, out: &mut Vec<u8>) -> Option<()> {
    match (value, shape) {
        (Value::Null, _) => out.write_all(b"null").ok(),
        (Value::Boolean(truth), _) => write!(out, "{truth}").ok(),
        (Value::Float(number), _) if number.is_finite() => serde_json::to_writer(out, number).ok(),
        (Value::Double(number), _) if number.is_finite() => serde_json::to_writer(out, number).ok(),
        (Value::Float(number), _) => write(shape, &Value::Double((*number).into()), out),
        (Value::Double(number), _) if number.is_nan() => out.write_all(b"\"NaN\"").ok(),
        (Value::Double(number), _) => write!(out, "\"{}Infinity\"", if *number < 0.0 { "-" } else { "" }).ok(),
        (Value::String(text), _) => serde_json::to_writer(out, text).ok(),
        (Value::Bytes(bytes) | Value::Fixed(_, bytes), _) => write!(out, "\"{}\"", STANDARD.encode(bytes)).ok(),
        (Value::Uuid(uuid), _) => write!(out, "\"{uuid}\"").ok(),
        (Value::Decimal(unscaled), Shape::Decimal(schema)) => decimal::write(&decimal::scaled(unscaled, schema)?, out),
        (Value::BigDecimal(number), _) => decimal::write(number, out),
        (Value::Duration(span), _) => {
            let (months, days, millis) = (u32::from(span.months()), u32::from(span.days()), u32::from(span.millis()));
            write!(out, "{{\"months\":{months},\"days\":{days},\"millis\":{millis}}}").ok()
        }
        _ => match count(value).map(|count| (count, time::write(shape, count)))? {
            (_, Some(text)) => write!(out, "\"{text}\"").ok(),
            (count, None) => serde_json::to_writer(out, &count).ok(),
        },
    }
}

/// The value that a reader of another shape finds in its encoding.
pub(crate) fn recast(value: &Value, wanted: &Shape) -> Option<Value> {
    match (value, wanted) {
        (Value::Float(number), _) => Some(Value::Double((*number).into())),
        (Value::String(text), Shape::Uuid(_)) => text.parse().ok().map(Value::Uuid),
        (Value::Uuid(uuid), Shape::String) => Some(Value::String(uuid.to_string())),
        (Value::Uuid(uuid), _) => of_bytes(uuid.as_bytes().into(), wanted),
        (Value::String(text), _) => of_bytes(text.clone().into(), wanted),
        (Value::Bytes(bytes) | Value::Fixed(_, bytes), _) => of_bytes(bytes.clone(), wanted),
        (Value::Decimal(unscaled), _) => of_bytes(unscaled.try_into().ok()?, wanted),
        (Value::Duration(span), _) => of_bytes(<[u8; 12]>::from(*span).into(), wanted),
        _ => of_count(count(value)?, wanted),
    }
}

fn of_bytes(bytes: Vec<u8>, shape: &Shape) -> Option<Value> {
    match shape {
        Shape::Bytes => Some(Value::Bytes(bytes)),
        Shape::String => String::from_utf8(bytes).ok().map(Value::String),
        Shape::Fixed(fixed) => (bytes.len() == fixed.size).then_some(Value::Fixed(fixed.size, bytes)),
        Shape::Decimal(schema) => match &schema.inner {
            InnerDecimalSchema::Fixed(fixed) if bytes.len() != fixed.size => None,
            _ => Decimal::new(bytes).ok().map(Value::Decimal),
        },
        Shape::Uuid(_) => Uuid::from_slice(&bytes).ok().map(Value::Uuid),
        Shape::Duration(_) => Some(Value::Duration(Duration::from(<[u8; 12]>::try_from(bytes).ok()?))),
        _ => None,
    }
}

/// The whole number that a value is encoded as.
fn count(value: &Value) -> Option<i64> {
    match *value {
        Value::Int(count) | Value::Date(count) | Value::TimeMillis(count) => Some(count.into()),
        Value::Long(count)
        | Value::TimeMicros(count)
        | Value::TimestampMillis(count)
        | Value::TimestampMicros(count)
        | Value::TimestampNanos(count)
        | Value::LocalTimestampMillis(count)
        | Value::LocalTimestampMicros(count)
        | Value::LocalTimestampNanos(count) => Some(count),
        _ => None,
    }
}

fn of_count(count: i64, shape: &Shape) -> Option<Value> {
    let short = i32::try_from(count).ok();
    Some(match shape {
        Shape::Int => Value::Int(short?),
        Shape::Date => Value::Date(short?),
        Shape::TimeMillis => Value::TimeMillis(short?),
        Shape::Long => Value::Long(count),
        Shape::Float => Value::Float(count as f32),
        Shape::Double => Value::Double(count as f64),
        Shape::TimeMicros => Value::TimeMicros(count),
        Shape::TimestampMillis => Value::TimestampMillis(count),
        Shape::TimestampMicros => Value::TimestampMicros(count),
        Shape::TimestampNanos => Value::TimestampNanos(count),
        Shape::LocalTimestampMillis => Value::LocalTimestampMillis(count),
        Shape::LocalTimestampMicros => Value::LocalTimestampMicros(count),
        Shape::LocalTimestampNanos => Value::LocalTimestampNanos(count),
        _ => return None,
    })
}
