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

/// The encoded slice at the front of `bytes`, and what follows it. None unless it is shorter than 16 KiB.
#[inline]
pub(crate) fn split_bytes(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    match bytes {
        [length @ ..0x80, rest @ ..] => rest.split_at_checked((*length).into()),
        [low, high @ ..0x80, rest @ ..] => rest.split_at_checked(usize::from(low & 0x7f) | usize::from(*high) << 7),
        _ => None,
    }
}

#[cold]
fn malformed(cause: impl ToString) -> Malformed {
    Malformed(cause.to_string())
}

/// For `#[serde(serialize_with)]`: writes a slice in one copy, where serde would go byte by byte.
#[inline]
pub fn as_bytes<S: Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}
