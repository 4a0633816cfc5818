//! The fields of an object, as text.

use std::borrow::Cow;

use indexmap::IndexMap;

use super::{JsonError, Scanner, unquote};

/// A field as it was written.
#[derive(Debug)]
pub struct Field<'a> {
    pub quoted: &'a [u8],
    pub value: &'a [u8],
}

/// Fields in their order, by name. `"a"` and `"\u0061"` are one name.
pub type Fields<'a> = IndexMap<Cow<'a, [u8]>, Field<'a>>;

/// The fields of a compact, checked object, and none of anything else. Of a repeated name the last counts, as in
/// most parsers.
pub fn fields(value: &[u8]) -> Result<Fields<'_>, JsonError> {
    let mut fields = Fields::new();
    if value.starts_with(b"{") {
        Scanner::new(value).object(|scanner, quoted| {
            let name = match unquote(quoted) {
                Some(Cow::Borrowed(name)) => Cow::Borrowed(name.as_bytes()),
                Some(Cow::Owned(name)) => Cow::Owned(name.into_bytes()),
                // Half a surrogate pair has no text, so such a name equals only the same spelling.
                None => Cow::Owned([b"\xff", quoted].concat()),
            };
            let Cow::Borrowed(value) = scanner.value()? else {
                return Err(JsonError::Malformed { offset: 0, cause: "the text is not compact" });
            };
            fields.insert(name, Field { quoted, value });
            Ok(())
        })?;
    }
    Ok(fields)
}
