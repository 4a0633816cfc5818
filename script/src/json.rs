//! JSON going into a script and coming out of it, spelled as it was wherever the script has not changed it.
//!
//! A script sees ordinary Rhai values: `0.10` is the float 0.1, and an object is a map, which sorts its fields. Where
//! that loses something, the original spelling goes into a table, and the value's Rhai *tag* holds its place there.
//! Rhai keeps the tag when a value is copied or moved. It also keeps it through `x += 1`, so a spelling is used only
//! if it still reads as the value.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use rhai::{Array, Dynamic, FLOAT, INT, Map};
use tidegate_event::json::{self, MAX_NESTING};

use crate::Failure;
use crate::huge::HugeNumber;

/// The most that one call's table holds.
const MAX_SPELLING_BYTES: usize = 64 << 20;
/// What a spelling takes in the table, beyond its text.
const SPELLING_OVERHEAD_BYTES: usize = 64;

thread_local! {
    /// Each call has a thread of its own, so a call's tags depend only on its own input.
    static SPELLINGS: RefCell<Spellings> = RefCell::default();
}

/// The original text of numbers and strings. For an object, it is an array of the quoted names in their order.
#[derive(Default)]
struct Spellings {
    /// The first has the tag 1, since 0 is the tag of a value that the script has made.
    texts: Vec<Rc<str>>,
    tags: HashMap<Rc<str>, i32>,
    bytes: usize,
}

/// The value that a script gets for some JSON. None is `null`.
pub fn from_json(text: Option<&str>) -> Result<Dynamic, Failure> {
    let read = || {
        let text = json::compact(text.unwrap_or("null").as_bytes())?;
        SPELLINGS.with_borrow_mut(|spellings| spellings.read(&text))
    };
    read().map_err(|cause| format!("a script cannot be given this value: {cause}").into())
}

/// A script's value as compact JSON. It must be called on the thread of the script's call.
pub fn to_json(value: &Dynamic) -> Result<String, Failure> {
    let mut out = String::new();
    SPELLINGS.with_borrow(|spellings| spellings.write(value, 0, &mut out))?;
    Ok(out)
}

impl Spellings {
    fn read(&mut self, value: &[u8]) -> Result<Dynamic, Failure> {
        let text = str::from_utf8(value)?;
        match value.first() {
            Some(b'{') => self.read_object(value),
            Some(b'[') => Ok(json::items(value).map(|item| self.read(item)).collect::<Result<Array, _>>()?.into()),
            Some(b'"') if text.contains('\\') => self.tagged(unquoted(value).as_ref().into(), text),
            Some(b'"') => Ok(unquoted(value).as_ref().into()),
            Some(b't' | b'f') => Ok((text == "true").into()),
            Some(b'n') => Ok(Dynamic::UNIT),
            _ => self.read_number(text),
        }
    }

    fn read_number(&mut self, text: &str) -> Result<Dynamic, Failure> {
        // No integer is written as `-0`.
        if let Ok(integer) = text.parse::<INT>()
            && text != "-0"
        {
            return Ok(integer.into());
        }
        let float: FLOAT = text.parse()?;
        if float.is_infinite() {
            Ok(Dynamic::from(HugeNumber::read(text).ok_or("it is no number")?))
        } else if serde_json::to_string(&float)? == text {
            Ok(float.into())
        } else {
            self.tagged(float.into(), text)
        }
    }

    fn read_object(&mut self, object: &[u8]) -> Result<Dynamic, Failure> {
        let mut map = Map::new();
        let mut names = Vec::new();
        for (quoted, value) in json::members(object) {
            map.insert(unquoted(quoted).as_ref().into(), self.read(value)?);
            names.push(str::from_utf8(quoted)?);
        }
        self.tagged(map.into(), &format!("[{}]", names.join(",")))
    }

    fn tagged(&mut self, mut value: Dynamic, spelling: &str) -> Result<Dynamic, Failure> {
        let tag = match self.tags.get(spelling) {
            Some(tag) => *tag,
            None => self.add(spelling.into())?,
        };
        value.set_tag(tag);
        Ok(value)
    }

    fn add(&mut self, spelling: Rc<str>) -> Result<i32, Failure> {
        self.bytes += spelling.len() + SPELLING_OVERHEAD_BYTES;
        if self.bytes > MAX_SPELLING_BYTES {
            return Err("the numbers and names that one call has read are over the limit of 64 MiB".into());
        }
        self.texts.push(spelling.clone());
        let tag = i32::try_from(self.texts.len())?;
        self.tags.insert(spelling, tag);
        Ok(tag)
    }

    fn spelling_of(&self, value: &Dynamic) -> Option<&str> {
        // A variable that a closure has captured is shared, and the tag is on the value inside.
        let tag = value.read_lock::<Dynamic>()?.tag();
        let place = usize::try_from(tag).ok()?.checked_sub(1)?;
        self.texts.get(place).map(|text| &**text)
    }

    fn write(&self, value: &Dynamic, depth: u32, out: &mut String) -> Result<(), Failure> {
        if depth > MAX_NESTING {
            return Err("its result is nested deeper than the limit of 128".into());
        }
        let spelling = self.spelling_of(value);
        if let Ok(map) = value.as_map_ref() {
            self.write_object(&map, spelling.unwrap_or_default(), depth, out)?;
        } else if let Ok(array) = value.as_array_ref() {
            out.push('[');
            for (place, item) in array.iter().enumerate() {
                out.extend((place > 0).then_some(','));
                self.write(item, depth + 1, out)?;
            }
            out.push(']');
        } else if let Some(spelling) = spelling.filter(|spelling| reads_as(spelling, value)) {
            out.push_str(spelling);
        } else if let Some(number) = value.read_lock::<HugeNumber>() {
            out.push_str(&number.spelling);
        } else if is_scalar(value) {
            out.push_str(&serde_json::to_string(value)?);
        } else {
            return Err(format!("its result holds a {} that JSON cannot", value.type_name()).into());
        }
        Ok(())
    }

    /// The fields that the object came with keep their order, and new ones follow them, sorted.
    fn write_object(&self, map: &Map, names: &str, depth: u32, out: &mut String) -> Result<(), Failure> {
        let mut fields = Vec::new();
        let mut listed = BTreeSet::new();
        for quoted in json::items(names.as_bytes()) {
            if let Some((name, value)) = map.get_key_value(unquoted(quoted).as_ref())
                && listed.insert(name)
            {
                fields.push((Cow::Borrowed(str::from_utf8(quoted)?), value));
            }
        }
        for (name, value) in map.iter().filter(|(name, _)| !listed.contains(name)) {
            fields.push((serde_json::to_string(name.as_str())?.into(), value));
        }
        out.push('{');
        for (place, (quoted, value)) in fields.into_iter().enumerate() {
            out.extend((place > 0).then_some(','));
            out.push_str(&quoted);
            out.push(':');
            self.write(value, depth + 1, out)?;
        }
        out.push('}');
        Ok(())
    }
}

/// A string with half of a surrogate pair has no text, so a script sees its escapes as they are written.
fn unquoted(quoted: &[u8]) -> Cow<'_, str> {
    let inside = || quoted.get(1..quoted.len().saturating_sub(1)).unwrap_or_default();
    json::unquote(quoted).unwrap_or_else(|| String::from_utf8_lossy(inside()))
}

/// Whether reading the spelling would give this float or this string.
fn reads_as(spelling: &str, value: &Dynamic) -> bool {
    if let Ok(float) = value.as_float() {
        return spelling.parse().is_ok_and(|read: FLOAT| read.to_bits() == float.to_bits());
    }
    let is_same_text = |text: &str| spelling.starts_with('"') && unquoted(spelling.as_bytes()) == text;
    value.as_immutable_string_ref().is_ok_and(|text| is_same_text(&text))
}

fn is_scalar(value: &Dynamic) -> bool {
    let is_number = value.as_float().map_or(value.is_int(), FLOAT::is_finite);
    is_number || value.is_unit() || value.is_bool() || value.is_string() || value.is_char()
}
