//! The one binary encoding of files and frames: [postcard](https://postcard.jamesmunns.com/wire-format).
//!
//! Postcard writes fields in order and enum variants by number, so reordering either in a type that is
//! encoded changes a stored format. New variants go last.

use postcard::ser_flavors::Flavor;
use serde::{Deserialize, Serialize, Serializer};

/// Bytes that do not decode as what was expected of them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed data: {0}")]
pub struct Malformed(pub String);

struct Append<'a>(&'a mut Vec<u8>);

impl Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// Appends the encoding of `value` to `out`.
#[inline]
pub fn append<T: Serialize + ?Sized>(out: &mut Vec<u8>, value: &T) {
    postcard::serialize_with_flavor(value, Append(out)).expect("encoded types have only sequences of known length");
}

/// The encoding of `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut out = Vec::new();
    append(&mut out, value);
    out
}

/// Decodes one value from the front of `bytes`, and moves `bytes` past it.
#[inline]
pub fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T, Malformed> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(malformed)?;
    *bytes = rest;
    Ok(value)
}

/// Decodes a value that fills `bytes` exactly.
#[inline]
pub fn decode<'a, T: Deserialize<'a>>(mut bytes: &'a [u8]) -> Result<T, Malformed> {
    let value = take(&mut bytes)?;
    if bytes.is_empty() { Ok(value) } else { Err(malformed("bytes left over")) }
}

/// What a run holds. Every write is coded as several of these on its way, so they are coded by hand: derived code
/// spends most of its time on moving the parts about.
pub trait Item<'a>: Sized {
    /// Decodes one from the front of `bytes`, and moves `bytes` past it.
    fn take(bytes: &mut &'a [u8]) -> Result<Self, Malformed>;

    fn append(&self, out: &mut Vec<u8>);

    /// How long its encoding is, give or take a few bytes.
    fn bytes(&self) -> usize;
}

/// Has the processor fetch the items that follow. A run is often cold, and each item's place rests on the one before.
#[inline(always)]
pub fn fetch_ahead(run: &[u8]) {
    (16..21).for_each(|line| branches::prefetch_read_data::<_, 0>(run.as_ptr().wrapping_add(64 * line)));
}

/// As [`take`], of a number.
#[inline(always)]
pub fn take_number(bytes: &mut &[u8]) -> Result<u32, Malformed> {
    let (number, rest) = match **bytes {
        [only @ ..0x80, ref rest @ ..] => (only.into(), rest),
        [low, high @ ..0x80, ref rest @ ..] => (u32::from(low & 0x7f) | u32::from(high) << 7, rest),
        _ => take_long_number(bytes)?,
    };
    *bytes = rest;
    Ok(number)
}

#[cold]
fn take_long_number(mut bytes: &[u8]) -> Result<(u32, &[u8]), Malformed> {
    Ok((take(&mut bytes)?, bytes))
}

/// As [`take`], of a slice.
#[inline(always)]
pub fn take_bytes<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let length = take_number(bytes)? as usize;
    bytes.split_off(..length).ok_or_else(|| malformed("it is cut short"))
}

/// As [`take`], of a string.
#[inline(always)]
pub fn take_text<'a>(bytes: &mut &'a [u8]) -> Result<&'a str, Malformed> {
    str::from_utf8(take_bytes(bytes)?).map_err(malformed)
}

/// Moves `bytes` past `prefix`, if they begin with it.
#[inline(always)]
pub fn skip<const N: usize>(bytes: &mut &[u8], prefix: [u8; N]) -> bool {
    let rest = bytes.split_first_chunk().filter(|(first, _)| **first == prefix);
    rest.map(|(_, rest)| *bytes = rest).is_some()
}

/// As [`append`], of a number.
#[inline(always)]
pub fn append_number(out: &mut Vec<u8>, number: usize) {
    match number {
        ..0x80 => out.push(number as u8),
        0x80..0x4000 => out.extend_from_slice(&[number as u8 | 0x80, (number >> 7) as u8]),
        _ => append(out, &number),
    }
}

/// As [`append`], of a slice.
#[inline(always)]
pub fn append_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    append_number(out, bytes.len());
    out.extend_from_slice(bytes);
}

#[cold]
pub(crate) fn malformed(cause: impl ToString) -> Malformed {
    Malformed(cause.to_string())
}

/// For `#[serde(serialize_with)]`: writes a slice in one copy, where serde would go byte by byte.
#[inline]
pub fn as_bytes<S: Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_are_coded_by_hand_as_postcard_codes_them() {
        for length in [0, 1, 127, 128, 16_383, 16_384, 3_000_000] {
            let (slice, mut out) = (vec![7; length], Vec::new());
            append_bytes(&mut out, &slice);
            assert!(out == encode(&slice) && take_bytes(&mut &out[..]) == Ok(&slice[..]), "{length}");
            assert!(take_bytes(&mut &out[..out.len() - 1]).is_err(), "{length}");
        }
    }
}
