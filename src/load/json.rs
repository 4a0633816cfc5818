//! Records from NDJSON, or from one JSON array.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};

use anyhow::{Context, anyhow, bail};
use tidegate_event::json::{self, JsonError, Scanner};

use super::text::Text;
use super::{Sink, at_line};

pub(super) fn read_lines(mut text: Text<impl Read>, key: Option<&str>, sink: Sink<'_>) -> anyhow::Result<()> {
    let mut record = Vec::new();
    loop {
        let line = text.line();
        text.begin_record();
        record.clear();
        if text.read_until(b'\n', &mut record).map_err(|fault| at_line(line, fault))? == 0 {
            return Ok(());
        } else if !record.trim_ascii().is_empty()
            && let Err(fault) = take(record.trim_ascii_end(), line, key, sink)
        {
            let goes_on = matches!(record.trim_ascii_end().last(), Some(b'{' | b'[' | b','))
                && early_fault(&record, line).is_none();
            let advice = "malformed JSON: each object must be on one line, or all must be in one array";
            return Err(if goes_on { at_line(line, anyhow!(advice)) } else { fault });
        }
    }
}

pub(super) fn read_array(mut text: Text<impl Read>, key: Option<&str>, sink: Sink<'_>) -> anyhow::Result<()> {
    let mut element = Vec::new();
    text.read_until(b'[', &mut element)?;
    for place in 0.. {
        let line = text.line();
        let ending = next_element(&mut text, &mut element).map_err(|fault| at_line(text.line(), fault));
        let is_empty = element.trim_ascii().is_empty();
        match ending {
            Ok(Some(b']')) if is_empty && place == 0 => break,
            Ok(None) if is_empty => return Err(at_line(line, anyhow!("the array is never closed"))),
            // A fault within the element is the likelier cause of its running on, and has the better line.
            Err(fault) => return Err(early_fault(&element, line).unwrap_or(fault)),
            Ok(ending) => {
                take(element.trim_ascii_end(), line, key, sink)?;
                if ending == Some(b']') {
                    break;
                }
            }
        }
    }
    match text.pass_blank_lines().map_err(|fault| at_line(text.line(), fault))? {
        Some(_) => Err(at_line(text.line(), anyhow!("more text follows the array"))),
        None => Ok(()),
    }
}

/// Reads up to the comma or bracket that ends an element, and gives that; none if the text or, within a
/// string, the line ends first.
fn next_element(text: &mut Text<impl Read>, element: &mut Vec<u8>) -> io::Result<Option<u8>> {
    let (mut depth, mut in_string, mut escaped) = (0_usize, false, false);
    text.begin_record();
    element.clear();
    loop {
        let bytes = text.fill_buf()?;
        let end = bytes.iter().position(|&byte| {
            match (in_string, byte) {
                (true, b'\n') => return true,
                (false, b',' | b']') if depth == 0 => return true,
                (false, b'[' | b'{') => depth += 1,
                (false, b']' | b'}') => depth = depth.saturating_sub(1),
                _ => in_string ^= byte == b'"' && !escaped,
            }
            escaped = in_string && byte == b'\\' && !escaped;
            false
        });
        element.extend_from_slice(&bytes[..end.unwrap_or(bytes.len())]);
        let (ending, read) = (end.map(|end| bytes[end]), end.map_or(bytes.len(), |end| end + 1));
        text.consume(read);
        if ending.is_some() || read == 0 {
            return Ok(ending.filter(|byte| *byte != b'\n'));
        }
    }
}

fn early_fault(element: &[u8], line: u64) -> Option<anyhow::Error> {
    let fault = json::compact(element).err()?;
    matches!(fault, JsonError::Malformed { offset, .. } if offset < element.len())
        .then(|| locate(fault.into(), element, line))
}

/// Takes a record whose text begins on `line`.
fn take(record: &[u8], line: u64, key: Option<&str>, sink: Sink<'_>) -> anyhow::Result<()> {
    entry_of(record, key).and_then(|(key, value)| sink(&key, &value)).map_err(|fault| locate(fault, record, line))
}

/// The key in this field of a record, and the record; or else the key and the value of a line of a dump.
pub(crate) fn entry_of<'a>(record: &'a [u8], key: Option<&str>) -> anyhow::Result<(String, Cow<'a, [u8]>)> {
    let key_text = |key: &[u8]| json::key_text(key).context("the key must be a string or a number");
    match key {
        Some(name) => {
            let value = json::compact(record)?;
            Ok((
                key_text(json::find(&value, name).with_context(|| format!("the record has no field {name:?}"))?)?,
                value,
            ))
        }
        None => match &fields(record)?[..] {
            [(k, key), (v, value)] | [(v, value), (k, key)] if k == "key" && v == "value" => {
                Ok((key_text(key)?, value.clone()))
            }
            _ => bail!("name the field that holds the key with --key; only a dump's records go without"),
        },
    }
}

fn locate(fault: anyhow::Error, record: &[u8], line: u64) -> anyhow::Error {
    let lines_before = |offset: usize| memchr::memchr_iter(b'\n', &record[..offset]).count() as u64;
    match fault.downcast_ref() {
        Some(JsonError::Malformed { offset, cause }) => {
            at_line(line + lines_before(*offset), anyhow!("malformed JSON: {cause}"))
        }
        _ => at_line(line + lines_before(record.len() - record.trim_ascii_start().len()), fault),
    }
}

type Field<'a> = (Cow<'a, str>, Cow<'a, [u8]>);

fn fields(object: &[u8]) -> Result<Vec<Field<'_>>, JsonError> {
    let (mut scanner, mut fields) = (Scanner::new(object), Vec::new());
    scanner.object(|scanner, name| {
        scanner.value().map(|value| fields.push((json::unquote(name).unwrap_or_default(), value)))
    })?;
    scanner.end().map(|()| fields)
}
