//! Values as bytes that sort as ORDER BY does. Indexes, joins, DISTINCT and GROUP BY all go by them.
//!
//! No key is the start of another, so keys can be joined, and inverted to sort the other way. Equal values have equal
//! keys, unless a time is compared with what stands for one, or a set with an array.

use tidegate_event::json;

use crate::value::Value;

/// The first byte of a key, by the value's type.
pub(crate) mod kind {
    /// Of no value. In an index, it marks an entry that any search must look at.
    pub(crate) const ANY: u8 = 0;
    pub(super) const UNDEFINED: u8 = 1;
    pub(super) const NULL: u8 = 2;
    pub(super) const BOOL: u8 = 3;
    pub(super) const NUMBER: u8 = 4;
    pub(super) const TEXT: u8 = 5;
    pub(crate) const TIME: u8 = 6;
    pub(super) const ARRAY: u8 = 7;
    pub(super) const OBJECT: u8 = 8;
    pub(super) const SET: u8 = 9;
}

impl Value<'_> {
    pub(crate) fn key(&self) -> Vec<u8> {
        let mut key = Vec::with_capacity(32);
        self.append_key(&mut key);
        key
    }

    /// JSON shows UNDEFINED as null, so the two make one row and one group.
    pub(crate) fn append_shown_key(&self, out: &mut Vec<u8>) {
        if *self == Self::Undefined { out.push(kind::NULL) } else { self.append_key(out) }
    }

    /// Whether it equals just the values that have its key, apart from times.
    pub(crate) fn is_plain(&self) -> bool {
        !matches!(self, Self::Time(_) | Self::Array(_) | Self::Object(_) | Self::Set(_))
    }

    pub(crate) fn append_key(&self, out: &mut Vec<u8>) {
        match self {
            Self::Undefined => out.push(kind::UNDEFINED),
            Self::Null => out.push(kind::NULL),
            Self::Bool(value) => out.extend([kind::BOOL, u8::from(*value)]),
            Self::Integer(number) => append_number(out, *number as f64, number - (*number as f64) as i128),
            Self::Float(number, _) => append_number(out, *number, 0),
            Self::Text(text) => {
                append_text(out, text.as_bytes());
                out.extend([0, 0]);
            }
            Self::Time(nanos) => {
                out.push(kind::TIME);
                out.extend(ordered(*nanos));
            }
            Self::Array(array) => {
                append_list(out, kind::ARRAY, json::items(array).map(|item| Value::read(item).key()).collect())
            }
            Self::Object(object) => {
                let field = |field: &json::Field<'_>| {
                    [Value::read(field.quoted).key(), Value::read(field.value).key()].concat()
                };
                append_list(out, kind::OBJECT, json::fields(object).unwrap_or_default().values().map(field).collect());
            }
            Self::Set(items) => append_list(out, kind::SET, items.iter().map(Value::key).collect()),
        }
    }
}

/// What the keys of all texts that begin so begin with.
pub(crate) fn append_text(out: &mut Vec<u8>, text: &[u8]) {
    out.push(kind::TEXT);
    for byte in text {
        out.push(*byte);
        out.extend((*byte == 0).then_some(u8::MAX));
    }
}

/// `rest` is what rounding has taken from a large integer.
fn append_number(out: &mut Vec<u8>, number: f64, rest: i128) {
    let bits = (number + 0.0).to_bits();
    out.push(kind::NUMBER);
    out.extend((if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }).to_be_bytes());
    out.push((rest.signum() + 1) as u8);
    out.extend((rest != 0).then(|| ordered(rest)).into_iter().flatten());
}

fn append_list(out: &mut Vec<u8>, kind: u8, mut keys: Vec<Vec<u8>>) {
    if kind != kind::ARRAY {
        keys.sort_unstable();
        keys.dedup();
    }
    out.push(kind);
    out.extend(keys.into_iter().flatten().chain([0]));
}

fn ordered(number: i128) -> [u8; 16] {
    (number ^ i128::MIN).to_be_bytes()
}
