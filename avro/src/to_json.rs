//! An Avro value as JSON, resolved from the schema that it was written with to the reader's.

use apache_avro::Schema as Shape;
use apache_avro::schema::{InnerDecimalSchema, RecordSchema, UuidSchema};
use apache_avro::types::Value;
use tidegate_event::json::{self, JsonError, MAX_VALUE_BYTES};

use crate::schema::describe;
use crate::{Misfit, Schema, from_json, scalar};

#[derive(Clone, Copy)]
struct Resolution<'a> {
    writer: &'a Schema,
    reader: &'a Schema,
}

/// How a shape is encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Base {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Bytes,
    String,
    Fixed(usize),
    Array,
    Map,
    Record,
    Enum,
    Other,
}

pub(crate) fn convert(writer: &Schema, reader: &Schema, value: &Value) -> Result<Vec<u8>, Misfit> {
    let mut out = Vec::with_capacity(256);
    Resolution { writer, reader }.write(writer.root(), reader.root(), value, &mut out)?;
    json::compact(&out).map_err(refused)?;
    Ok(out)
}

fn refused(cause: JsonError) -> Misfit {
    Misfit::new(format!("is refused as JSON: {cause}"))
}

impl Resolution<'_> {
    fn write(self, written: &Shape, wanted: &Shape, value: &Value, out: &mut Vec<u8>) -> Result<(), Misfit> {
        if out.len() > MAX_VALUE_BYTES {
            return Err(refused(JsonError::TooLarge));
        }
        let (written, value) = match (written, value) {
            (Shape::Union(union), Value::Union(place, value)) => (&union.variants()[*place as usize], &**value),
            other => other,
        };
        let written = self.writer.follow(written);
        match (written, self.choose(written, wanted)?, value) {
            (Shape::Record(written), Shape::Record(wanted), Value::Record(fields)) => {
                self.record(written, wanted, fields, out)
            }
            (Shape::Array(written), Shape::Array(wanted), Value::Array(items)) => {
                list(out, *b"[]", items.iter().enumerate(), |(place, item), out| {
                    self.write(&written.items, &wanted.items, item, out).map_err(|misfit| misfit.in_item(place))
                })
            }
            (Shape::Map(written), Shape::Map(wanted), Value::Map(entries)) => {
                let mut entries = Vec::from_iter(entries);
                entries.sort_unstable_by_key(|(name, _)| *name);
                list(out, *b"{}", entries, |(name, value), out| {
                    append_name(out, name);
                    self.write(&written.types, &wanted.types, value, out).map_err(|misfit| misfit.in_field(name))
                })
            }
            (written, wanted, value) => leaf(written, wanted, value, out),
        }
    }

    /// Of a union, the branch of the same type, or else the first that the written one can be promoted to.
    fn choose<'a>(&'a self, written: &Shape, wanted: &'a Shape) -> Result<&'a Shape, Misfit> {
        let branches = if let Shape::Union(union) = wanted { union.variants() } else { std::slice::from_ref(wanted) };
        let fitting =
            branches.iter().map(|branch| self.reader.follow(branch)).filter(|branch| matches(written, branch));
        let chosen = fitting.min_by_key(|branch| (base(written) != base(branch), written.name() != branch.name()));
        chosen.ok_or_else(|| unreadable(written, wanted))
    }

    fn record(
        self,
        written: &RecordSchema,
        wanted: &RecordSchema,
        values: &[(String, Value)],
        out: &mut Vec<u8>,
    ) -> Result<(), Misfit> {
        list(out, *b"{}", wanted.fields.iter().enumerate(), |(place, field), out| {
            append_name(out, &field.name);
            let find = |name: &String| written.fields.iter().position(|written| written.name == *name);
            let same = written.fields.get(place).filter(|written| written.name == field.name).map(|_| place);
            let outcome = match same.or_else(|| find(&field.name)).or_else(|| field.aliases.iter().find_map(find)) {
                Some(place) => self.write(&written.fields[place].schema, &field.schema, &values[place].1, out),
                None => from_json::default(self.reader, field).and_then(|value| {
                    Self { writer: self.reader, ..self }.write(&field.schema, &field.schema, &value, out)
                }),
            };
            outcome.map_err(|misfit| misfit.in_field(&field.name))
        })
    }
}

fn leaf(written: &Shape, wanted: &Shape, value: &Value, out: &mut Vec<u8>) -> Result<(), Misfit> {
    let outcome = match (wanted, value) {
        (Shape::Enum(choice), Value::Enum(_, symbol)) => {
            let known = choice.symbols.iter().find(|known| *known == symbol).or(choice.default.as_ref());
            let unknown = || Misfit::new(format!("is {symbol}, and the reader's schema wants {}", describe(wanted)));
            json::append_string(out, known.ok_or_else(unknown)?);
            return Ok(());
        }
        // An instant or a decimal is the same in JSON whatever its unit, so the writer's says what it is.
        _ if meaning(written).is_some() && meaning(wanted).is_some() => scalar::write(written, value, out),
        _ if std::mem::discriminant(written) == std::mem::discriminant(wanted) => scalar::write(written, value, out),
        _ => scalar::recast(value, wanted).and_then(|value| scalar::write(wanted, &value, out)),
    };
    outcome.ok_or_else(|| Misfit::new(format!("cannot be read as {}", describe(wanted))))
}

fn unreadable(written: &Shape, wanted: &Shape) -> Misfit {
    Misfit::new(format!("was written as {}, and the reader's schema wants {}", describe(written), describe(wanted)))
}

fn matches(written: &Shape, wanted: &Shape) -> bool {
    if let (Some(ours), Some(theirs)) = (meaning(written), meaning(wanted)) {
        return ours == theirs;
    } else if let (Some(name), Some(other)) = (written.name(), wanted.name())
        && name.name() != other.name()
        && !wanted.aliases().into_iter().flatten().any(|alias| alias.name() == name.name())
    {
        return false;
    }
    match (base(written), base(wanted)) {
        (Base::Int, Base::Long)
        | (Base::Int | Base::Long, Base::Float | Base::Double)
        | (Base::Float, Base::Double) => true,
        (Base::String, Base::Bytes) | (Base::Bytes, Base::String) => true,
        (written, wanted) => written == wanted,
    }
}

/// What a logical type stands for.
fn meaning(shape: &Shape) -> Option<&'static str> {
    Some(match shape {
        Shape::Decimal(_) | Shape::BigDecimal => "decimal",
        Shape::Uuid(_) => "uuid",
        Shape::Date => "date",
        Shape::TimeMillis | Shape::TimeMicros => "time",
        Shape::TimestampMillis | Shape::TimestampMicros | Shape::TimestampNanos => "timestamp",
        Shape::LocalTimestampMillis | Shape::LocalTimestampMicros | Shape::LocalTimestampNanos => "local timestamp",
        Shape::Duration(_) => "duration",
        _ => return None,
    })
}

fn base(shape: &Shape) -> Base {
    match shape {
        Shape::Null => Base::Null,
        Shape::Boolean => Base::Boolean,
        Shape::Int | Shape::Date | Shape::TimeMillis => Base::Int,
        Shape::Float => Base::Float,
        Shape::Double => Base::Double,
        Shape::String | Shape::Uuid(UuidSchema::String) => Base::String,
        Shape::Fixed(fixed) | Shape::Duration(fixed) | Shape::Uuid(UuidSchema::Fixed(fixed)) => Base::Fixed(fixed.size),
        Shape::Decimal(decimal) => match &decimal.inner {
            InnerDecimalSchema::Fixed(fixed) => Base::Fixed(fixed.size),
            InnerDecimalSchema::Bytes => Base::Bytes,
        },
        Shape::Bytes | Shape::BigDecimal | Shape::Uuid(UuidSchema::Bytes) => Base::Bytes,
        Shape::Array(_) => Base::Array,
        Shape::Map(_) => Base::Map,
        Shape::Record(_) => Base::Record,
        Shape::Enum(_) => Base::Enum,
        Shape::Union(_) | Shape::Ref { .. } => Base::Other,
        Shape::Long
        | Shape::TimeMicros
        | Shape::TimestampMillis
        | Shape::TimestampMicros
        | Shape::TimestampNanos
        | Shape::LocalTimestampMillis
        | Shape::LocalTimestampMicros
        | Shape::LocalTimestampNanos => Base::Long,
    }
}

fn list<T>(
    out: &mut Vec<u8>,
    [open, close]: [u8; 2],
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(T, &mut Vec<u8>) -> Result<(), Misfit>,
) -> Result<(), Misfit> {
    out.push(open);
    for (place, item) in items.into_iter().enumerate() {
        out.extend((place > 0).then_some(b','));
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

fn append_name(out: &mut Vec<u8>, name: &str) {
    json::append_string(out, name);
    out.push(b':');
}
