//! JSON as an Avro value of a given schema.

use std::collections::HashMap;

use apache_avro::Schema as Shape;
use apache_avro::schema::{RecordField, RecordSchema};
use apache_avro::types::Value;
use tidegate_event::json::{self, MAX_NESTING};

use crate::scalar::{self, Spelling};
use crate::schema::describe;
use crate::{Misfit, Schema};

struct Fitting<'a> {
    schema: &'a Schema,
    spelling: Spelling,
    /// Unions within unions can be tried in exponentially many ways.
    fuel: usize,
    /// A default can hold itself.
    depth: u32,
}

pub(crate) fn convert(schema: &Schema, json: &[u8]) -> Result<Value, Misfit> {
    Fitting::new(schema, json.len()).fit(schema.root(), json)
}

/// What a field is where nothing is given for it.
pub(crate) fn default(schema: &Schema, field: &RecordField) -> Result<Value, Misfit> {
    Fitting::new(schema, 0).default(field)
}

impl<'a> Fitting<'a> {
    fn new(schema: &'a Schema, bytes: usize) -> Self {
        Self { schema, spelling: Spelling::Natural, fuel: (16 << 20) + 256 * bytes, depth: 0 }
    }

    fn fit(&mut self, shape: &Shape, json: &[u8]) -> Result<Value, Misfit> {
        self.fuel = self.fuel.saturating_sub(16 + json.len());
        if self.fuel == 0 || self.depth > 2 * MAX_NESTING + 1 {
            return Err(Misfit::new("takes too long to match against the schema"));
        }
        self.depth += 1;
        let value = match (self.schema.follow(shape), json.first()) {
            (Shape::Union(union), _) => self.union(shape, union.variants(), json),
            (Shape::Record(record), Some(b'{')) => self.record(record, json),
            (Shape::Array(array), Some(b'[')) => self.array(&array.items, json),
            (Shape::Map(map), Some(b'{')) => self.map(&map.types, json),
            (shape, _) => scalar::read(shape, json, self.spelling).ok_or_else(|| mismatch(shape)),
        };
        self.depth -= 1;
        value
    }

    /// The first branch that fits, with those that would round a number or read a text as bytes tried last.
    fn union(&mut self, whole: &Shape, branches: &[Shape], json: &[u8]) -> Result<Value, Misfit> {
        let rank = |shape: &Shape| match shape {
            Shape::Double | Shape::Bytes | Shape::Fixed(_) => 1,
            Shape::Float => 2,
            Shape::Int | Shape::Long if json.iter().any(|byte| b".eE".contains(byte)) => 3,
            _ => 0,
        };
        let mut deepest: Option<Misfit> = None;
        for wanted in 0..4 {
            for (place, branch) in (0..).zip(branches).filter(|(_, branch)| rank(branch) == wanted) {
                match self.fit(branch, json) {
                    Ok(value) => return Ok(Value::Union(place, value.into())),
                    Err(misfit) if self.fuel == 0 => return Err(misfit),
                    Err(misfit) if misfit.depth() > deepest.as_ref().map_or(0, Misfit::depth) => deepest = Some(misfit),
                    Err(_) => {}
                }
            }
        }
        Err(deepest.unwrap_or_else(|| mismatch(whole)))
    }

    fn record(&mut self, record: &RecordSchema, json: &[u8]) -> Result<Value, Misfit> {
        let mut given = vec![None; record.fields.len()];
        for (name, value) in json::members(json) {
            let name = json::unquote(name).unwrap_or_default();
            let unknown = || Misfit::new(format!("is not in the schema's {}", record.name.name())).in_field(&name);
            given[*record.lookup.get(&*name).ok_or_else(unknown)?] = Some(value);
        }
        let mut fields = Vec::with_capacity(given.len());
        for (field, json) in record.fields.iter().zip(given) {
            let value = match (json, &field.schema) {
                (Some(json), shape) => self.fit(shape, json),
                (None, shape @ Shape::Union(union)) if field.default.is_none() && union.is_nullable() => {
                    self.fit(shape, b"null")
                }
                (None, _) => self.default(field),
            };
            fields.push((field.name.clone(), value.map_err(|misfit| misfit.in_field(&field.name))?));
        }
        Ok(Value::Record(fields))
    }

    fn default(&mut self, field: &RecordField) -> Result<Value, Misfit> {
        let default = field.default.as_ref().ok_or_else(|| Misfit::new("is missing, and has no default"))?;
        let before = std::mem::replace(&mut self.spelling, Spelling::Default);
        let value = self.fit(&field.schema, default.to_string().as_bytes());
        self.spelling = before;
        value
    }

    fn array(&mut self, shape: &Shape, json: &[u8]) -> Result<Value, Misfit> {
        let mut items = Vec::new();
        for item in json::items(json) {
            items.push(self.fit(shape, item).map_err(|misfit| misfit.in_item(items.len()))?);
        }
        Ok(Value::Array(items))
    }

    fn map(&mut self, shape: &Shape, json: &[u8]) -> Result<Value, Misfit> {
        let mut entries = HashMap::new();
        for (name, value) in json::members(json) {
            let name = json::unquote(name).ok_or_else(|| Misfit::new("has a key that is not Unicode"))?;
            let value = self.fit(shape, value).map_err(|misfit| misfit.in_field(&name))?;
            entries.insert(name.into_owned(), value);
        }
        Ok(Value::Map(entries))
    }
}

fn mismatch(shape: &Shape) -> Misfit {
    Misfit::new(format!("must be {}", describe(shape)))
}
