//! JSON Merge Patch (RFC 7396) on text, so that fields the patch leaves alone stay exactly as written.

use super::{JsonError, MAX_VALUE_BYTES, fields};

/// Applies `patch` to `target`. Both are compact and checked. Fields keep their order, and new ones go last.
pub fn merge_patch(target: Option<&[u8]>, patch: &[u8]) -> Result<Vec<u8>, JsonError> {
    let mut out = Vec::with_capacity(target.map_or(0, <[u8]>::len) + patch.len());
    merge(target.unwrap_or_default(), patch, &mut out)?;
    if out.len() > MAX_VALUE_BYTES { Err(JsonError::TooLarge) } else { Ok(out) }
}

/// A patch that makes exactly `new` of `old`, and is shorter. There is none for a new `null` or another order of fields.
pub fn patch_between(old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let mut patch = Vec::new();
    subtract(old, new, &mut patch).ok()?;
    (patch.len() < new.len() && merge_patch(Some(old), &patch).ok()? == new).then_some(patch)
}

fn subtract(old: &[u8], new: &[u8], out: &mut Vec<u8>) -> Result<(), JsonError> {
    if !(old.starts_with(b"{") && new.starts_with(b"{")) {
        out.extend_from_slice(new);
        return Ok(());
    }
    let (old, new) = (fields(old)?, fields(new)?);
    let removed =
        old.iter().filter(|(name, _)| !new.contains_key(*name)).map(|(_, field)| (field.quoted, &[][..], &b"null"[..]));
    let others =
        new.iter().map(|(name, field)| (field.quoted, old.get(name).map_or(&[][..], |old| old.value), field.value));
    out.push(b'{');
    for (place, (quoted, old, new)) in removed.chain(others).filter(|(_, old, new)| old != new).enumerate() {
        out.extend((place > 0).then_some(b','));
        out.extend_from_slice(quoted);
        out.push(b':');
        subtract(old, new, out)?;
    }
    out.push(b'}');
    Ok(())
}

fn merge(target: &[u8], patch: &[u8], out: &mut Vec<u8>) -> Result<(), JsonError> {
    if !patch.starts_with(b"{") {
        out.extend_from_slice(patch);
        return Ok(());
    }
    let (old, changes) = (fields(target)?, fields(patch)?);
    let kept = old.iter().map(|(name, field)| (field.quoted, field.value, changes.get(name)));
    let added = changes.iter().filter(|(name, _)| !old.contains_key(*name));
    let all = kept.chain(added.map(|(_, change)| (change.quoted, &[][..], Some(change))));
    out.push(b'{');
    for (place, (quoted, value, change)) in
        all.filter(|(_, _, change)| change.is_none_or(|change| change.value != b"null")).enumerate()
    {
        if place > 0 {
            out.push(b',');
        }
        out.extend_from_slice(quoted);
        out.push(b':');
        match change {
            Some(change) => merge(value, change.value, out)?,
            None => out.extend_from_slice(value),
        }
    }
    out.push(b'}');
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patched(target: &str, patch: &str) -> String {
        String::from_utf8(merge_patch(Some(target.as_bytes()), patch.as_bytes()).unwrap()).unwrap()
    }

    #[test]
    fn untouched_fields_keep_their_order_and_spelling() {
        let target = r#"{"z":0.10,"\u0061":1,"m":{"x":1e3,"y":null}}"#;
        assert_eq!(
            patched(target, r#"{"n":2,"a":5,"m":{"w":[]}}"#),
            r#"{"z":0.10,"\u0061":5,"m":{"x":1e3,"y":null,"w":[]},"n":2}"#
        );
    }

    #[test]
    fn null_removes_a_field_and_is_not_added() {
        assert_eq!(patched(r#"{"a":1,"b":2}"#, r#"{"a":null,"c":null,"d":{"e":null}}"#), r#"{"b":2,"d":{}}"#);
    }

    #[test]
    fn anything_but_an_object_replaces_or_is_replaced_whole() {
        assert_eq!(patched(r#"{"a":[1,2]}"#, r#"{"a":[null]}"#), r#"{"a":[null]}"#);
        assert_eq!(patched(r#"{"a":1}"#, "null"), "null");
        assert_eq!(patched("[1]", r#"{"a":1}"#), r#"{"a":1}"#);
        assert_eq!(merge_patch(None, br#"{"a":1}"#).unwrap(), br#"{"a":1}"#);
    }

    #[test]
    fn a_patch_between_two_values_is_exact_or_there_is_none() {
        let between =
            |new: &str| patch_between(br#"{"long":"unchanged text","a":1,"m":{"x":1,"y":2}}"#, new.as_bytes());
        assert_eq!(
            between(r#"{"long":"unchanged text","m":{"x":1,"y":3},"b":[]}"#).unwrap(),
            br#"{"a":null,"m":{"y":3},"b":[]}"#
        );
        for new in [r#"{"long":"unchanged text","a":null}"#, r#"{"a":1,"long":"unchanged text"}"#, "7"] {
            assert_eq!(between(new), None, "{new}");
        }
    }

    #[test]
    fn a_result_over_the_limit_is_refused() {
        let half = |name: &str| format!(r#"{{"{name}":"{}"}}"#, "x".repeat(MAX_VALUE_BYTES / 2));
        assert_eq!(merge_patch(Some(half("a").as_bytes()), half("b").as_bytes()), Err(JsonError::TooLarge));
    }
}
