//! A schema, and single values in its encoding.

use std::collections::HashMap;
use std::fmt;
use std::io::Read;
use std::path::Path;

use apache_avro::Schema as Shape;
use apache_avro::rabin::Rabin;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::schema::{Name, ResolvedSchema};
use apache_avro::types::Value;
use apache_avro::writer::datum::GenericDatumWriter;
use tidegate_event::json::MAX_NESTING;

use crate::{Misfit, from_json, to_json};

/// A bridge's schema is part of the catalog, which every member holds and passes on.
pub const MAX_SCHEMA_BYTES: usize = 256 << 10;
/// What decoding one value or one block may allocate, whatever lengths it claims.
const DECODING_BYTES: usize = 128 << 20;

/// apache-avro recurses, with large frames. A thread that has this much stack never needs another for a deep value.
pub const STACK_BYTES: usize = 32 << 20;
/// Values up to this depth fit any thread's stack.
const SHALLOW: u32 = 12;

pub struct Schema {
    root: Shape,
    names: HashMap<Name, Shape>,
    text: String,
    fingerprint: [u8; 8],
    is_shallow: bool,
}

impl fmt::Debug for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// apache-avro's limits hold for the whole process, and the first setting counts.
pub(crate) fn set_limits() {
    apache_avro::util::max_allocation_bytes(DECODING_BYTES);
    // Each level of JSON can be a union, a name and a record.
    apache_avro::util::max_decode_recursion_depth(3 * MAX_NESTING as usize + 4);
}

impl Schema {
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_with(text, &[])
    }

    /// `references` define the names that it uses.
    pub fn parse_with(text: &str, references: &[String]) -> Result<Self, String> {
        if text.len() > MAX_SCHEMA_BYTES {
            return Err("the schema is over the limit of 256 KiB".into());
        }
        let json: serde_json::Value =
            serde_json::from_str(text).map_err(|cause| format!("the schema is not JSON: {cause}"))?;
        let refused = |cause: apache_avro::Error| format!("the schema is refused: {cause}");
        if references.is_empty() {
            let compact = tidegate_event::json::compact(text.as_bytes()).map_err(|cause| cause.to_string())?;
            return Self::new(Shape::parse(json).map_err(refused)?, Some(String::from_utf8_lossy(&compact).into()));
        }
        let (mut shape, others) = Shape::parse_str_with_list(text, references).map_err(refused)?;
        shape.denormalize(&others).map_err(refused)?;
        Self::new(shape, None)
    }

    /// Reads a `.avsc` file. The error names it.
    pub fn read(file: &Path) -> Result<Self, String> {
        let read = || {
            let (mut bytes, limit) = (Vec::new(), 4 * MAX_SCHEMA_BYTES as u64);
            let count = std::fs::File::open(file).and_then(|file| file.take(limit).read_to_end(&mut bytes));
            if count.map_err(|cause| cause.to_string())? as u64 == limit {
                return Err("the schema is over the limit of 256 KiB".into());
            }
            let text = tidegate_event::decode_text(&bytes).map_err(|cause| cause.to_string())?;
            Self::parse(str::from_utf8(&text).map_err(|_| "the text is not UTF-8; save it as UTF-8")?)
        };
        read().map_err(|cause| format!("{}: {cause}", file.display()))
    }

    pub(crate) fn new(shape: Shape, text: Option<String>) -> Result<Self, String> {
        set_limits();
        let text = text.map_or_else(|| serde_json::to_string(&shape), Ok).map_err(|cause| cause.to_string())?;
        let fingerprint = shape.fingerprint::<Rabin>().bytes.try_into().expect("a Rabin fingerprint has 64 bits");
        let resolved = ResolvedSchema::new(&shape).map_err(|cause| format!("the schema is refused: {cause}"))?;
        let names = resolved.get_names().iter().map(|(name, shape)| (name.clone(), Shape::clone(shape))).collect();
        Ok(Self { is_shallow: is_within(&shape, SHALLOW), root: shape, names, text, fingerprint })
    }

    /// Compact JSON that refers to no other schema.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// CRC-64-AVRO of its canonical form, in the byte order of the single-object encoding.
    pub fn fingerprint(&self) -> [u8; 8] {
        self.fingerprint
    }

    /// Appends the binary encoding of compact, checked JSON.
    pub fn encode(&self, json: &[u8], out: &mut Vec<u8>) -> Result<(), Misfit> {
        self.with_stack(|| {
            let (value, writer) =
                (self.value_of(json)?, GenericDatumWriter::builder(self.root()).validate(false).build());
            let written = writer.and_then(|writer| writer.write_value_ref(out, &value));
            written.map(drop).map_err(|cause| Misfit::new(format!("cannot be encoded: {cause}")))
        })
    }

    /// Compact JSON, within the limits of a value, of what was written with this schema, as `reader` has it.
    pub fn decode(&self, mut bytes: &[u8], reader: Option<&Self>) -> Result<Vec<u8>, Misfit> {
        self.with_stack(|| {
            let value = GenericDatumReader::builder(self.root()).build().and_then(|datum| datum.read_value(&mut bytes));
            match value.map_err(|cause| Misfit::new(format!("is not Avro of its schema: {cause}")))? {
                value if bytes.is_empty() => to_json::convert(self, reader.unwrap_or(self), &value),
                _ => Err(Misfit::new(format!("is not Avro of its schema: {} bytes are left over", bytes.len()))),
            }
        })
    }

    /// Runs what goes through one of its values.
    pub(crate) fn with_stack<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.is_shallow { work() } else { stacker::maybe_grow(STACK_BYTES * 3 / 4, STACK_BYTES, work) }
    }

    pub(crate) fn value_of(&self, json: &[u8]) -> Result<Value, Misfit> {
        from_json::convert(self, json)
    }

    pub(crate) fn root(&self) -> &Shape {
        &self.root
    }

    /// What a name stands for.
    pub(crate) fn follow<'a>(&'a self, shape: &'a Shape) -> &'a Shape {
        let (Shape::Ref { name }, names) = (shape, &self.names) else { return shape };
        let unqualified = || names.iter().find(|(other, _)| other.name() == name.name()).map(|(_, shape)| shape);
        names.get(name).or_else(unqualified).unwrap_or(shape)
    }
}

fn is_within(shape: &Shape, depth: u32) -> bool {
    let inner = |shape| depth > 0 && is_within(shape, depth - 1);
    match shape {
        Shape::Ref { .. } => false,
        Shape::Array(array) => inner(&array.items),
        Shape::Map(map) => inner(&map.types),
        Shape::Union(union) => union.variants().iter().all(inner),
        Shape::Record(record) => record.fields.iter().all(|field| inner(&field.schema)),
        _ => true,
    }
}

/// What a value of a shape is, in a few words.
pub(crate) fn describe(shape: &Shape) -> String {
    let words = match shape {
        Shape::Null => "null",
        Shape::Boolean => "a boolean",
        Shape::Int => "an int (a whole number of 32 bits)",
        Shape::Long => "a long (a whole number of 64 bits)",
        Shape::Float => "a float",
        Shape::Double => "a double",
        Shape::Bytes => "bytes (base64)",
        Shape::String => "a string",
        Shape::Array(_) => "an array",
        Shape::Map(_) => "a map (an object)",
        Shape::BigDecimal => "a decimal",
        Shape::Uuid(_) => "a UUID",
        Shape::Date => "a date (like \"2026-12-21\")",
        Shape::TimeMillis => "a time in whole milliseconds (like \"09:30:00.123\")",
        Shape::TimeMicros => "a time in whole microseconds (like \"09:30:00.123456\")",
        Shape::TimestampMillis => "a timestamp in whole milliseconds (like \"2026-12-21T09:30:00.123Z\")",
        Shape::TimestampMicros => "a timestamp in whole microseconds (like \"2026-12-21T09:30:00.123456Z\")",
        Shape::TimestampNanos => "a timestamp in nanoseconds (like \"2026-12-21T09:30:00.123456789Z\")",
        Shape::LocalTimestampMillis => "a local timestamp in whole milliseconds (like \"2026-12-21T09:30:00.123\")",
        Shape::LocalTimestampMicros => "a local timestamp in whole microseconds (like \"2026-12-21T09:30:00.123456\")",
        Shape::LocalTimestampNanos => "a local timestamp in nanoseconds (like \"2026-12-21T09:30:00.123456789\")",
        Shape::Duration(_) => "a duration (an object of months, days and millis)",
        Shape::Union(union) => return union.variants().iter().map(describe).collect::<Vec<_>>().join(" or "),
        Shape::Record(record) => return format!("a record {}", record.name.name()),
        Shape::Ref { name } => return format!("a {}", name.name()),
        Shape::Enum(choice) => return format!("one of {}", choice.symbols.join(", ")),
        Shape::Fixed(fixed) => return format!("{} bytes (base64)", fixed.size),
        Shape::Decimal(decimal) => {
            return format!(
                "a decimal of at most {} digits, {} of them after the point",
                decimal.precision, decimal.scale
            );
        }
    };
    words.into()
}
