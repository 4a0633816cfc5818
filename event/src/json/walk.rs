//! Stepping through compact JSON that has been checked already, so that nothing is checked again.

/// The fields of an object, each as its quoted name and its value; none of anything else.
#[inline]
pub fn members(object: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = object.strip_prefix(b"{").unwrap_or_default();
    std::iter::from_fn(move || Some((take(&mut rest)?, take(&mut rest)?)))
}

/// The items of an array; none of anything else.
#[inline]
pub fn items(array: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = array.strip_prefix(b"[").unwrap_or_default();
    std::iter::from_fn(move || take(&mut rest))
}

/// Whether a quoted name spells this text.
#[inline]
pub fn is_named(quoted: &[u8], name: &str) -> bool {
    let Some(spelled) = quoted.get(1..quoted.len().saturating_sub(1)).filter(|spelled| spelled.len() >= name.len())
    else {
        return false;
    };
    // Names are short, and a loop beats a call.
    match spelled.iter().all(|byte| *byte != b'\\') {
        true => spelled.len() == name.len() && spelled.iter().zip(name.bytes()).all(|(a, b)| *a == b),
        false => super::unquote(quoted).is_some_and(|text| text == name),
    }
}

/// The value of an object's field. Of a repeated name the last counts.
#[inline]
pub fn member<'a>(object: &'a [u8], name: &str) -> Option<&'a [u8]> {
    members(object).filter(|(quoted, _)| is_named(quoted, name)).last().map(|(_, value)| value)
}

/// The field of that very name, or else the one that the name's dots lead to.
pub fn find<'a>(object: &'a [u8], path: &str) -> Option<&'a [u8]> {
    member(object, path).or_else(|| path.split_once('.').and_then(|(outer, rest)| find(member(object, outer)?, rest)))
}

/// Takes a value, and the punctuation after it.
#[inline]
fn take<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (mut at, mut depth) = (0, 0_u32);
    loop {
        match *rest.get(at)? {
            b'"' => at = end_of_string(rest, at + 1)?,
            b'{' | b'[' => depth += 1,
            b',' | b':' | b'}' | b']' if depth == 0 => break,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    let value = &rest[..at];
    *rest = &rest[at + 1..];
    (at > 0).then_some(value)
}

#[inline]
fn end_of_string(text: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += quote_or_escape(text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

/// Most strings end within two words, which are quicker to search in place.
#[inline]
fn quote_or_escape(text: &[u8]) -> Option<usize> {
    const ONES: u128 = u128::MAX / 255;
    let Some(start) = text.first_chunk().copied().map(u128::from_le_bytes) else {
        return text.iter().position(|byte| matches!(byte, b'"' | b'\\'));
    };
    // The lowest bit that is set marks the first byte that is equal.
    let equal = |byte: u8| {
        let differences = start ^ (ONES * u128::from(byte));
        differences.wrapping_sub(ONES) & !differences & (ONES << 7)
    };
    match equal(b'"') | equal(b'\\') {
        0 => memchr::memchr2(b'"', b'\\', &text[16..]).map(|at| at + 16),
        found => Some(found.trailing_zeros() as usize / 8),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_ends_at_its_quote_wherever_that_and_its_escapes_fall() {
        for (before, after) in (0..40).flat_map(|before| (0..20).map(move |after| (before, after))) {
            let text = format!(r#""{}\"é{}""#, "!".repeat(before), "#]".repeat(after));
            assert_eq!(items(format!("[{text},{text}]").as_bytes()).collect::<Vec<_>>(), [text.as_bytes(); 2]);
        }
    }

    #[test]
    fn punctuation_within_strings_and_nested_values_ends_nothing() {
        let object = br#"{"a\"},":"\\","\u0062":[1,{"c":"]"},[]],"d":{},"d":-1e3}"#;
        assert_eq!(members(object).count(), 4);
        assert_eq!([member(object, "a\"},"), member(object, "d")], [Some(&br#""\\""#[..]), Some(b"-1e3")]);
        assert_eq!(items(member(object, "b").unwrap()).collect::<Vec<_>>(), [&b"1"[..], br#"{"c":"]"}"#, b"[]"]);
        assert_eq!((members(b"{}").count(), members(b"[1]").count(), items(b"[]").count()), (0, 0, 0));
    }
}
