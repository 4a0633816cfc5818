//! Carrying a change that was made to a type over to the JSON that it was read from.

use std::collections::{HashMap, VecDeque};

use tidegate_event::json::{self, JsonError};

use crate::Error;

/// `before` and `after` are what the type writes, before and after the change. All else in `stored` stays as it is.
pub(crate) fn amended(stored: &[u8], before: &[u8], after: &[u8]) -> Result<Vec<u8>, Error> {
    let mut out = Vec::new();
    let outcome = json::compact(before)
        .and_then(|before| amend(&json::compact(stored)?, &before, &json::compact(after)?, &mut out));
    outcome.map(|()| out).map_err(|cause| Error::Setup(cause.to_string()))
}

fn amend(stored: &[u8], before: &[u8], after: &[u8], out: &mut Vec<u8>) -> Result<(), JsonError> {
    let all_begin_with = |bracket| [stored, before, after].iter().all(|value| value.first() == Some(&bracket));
    if before == after {
        out.extend_from_slice(stored);
    } else if all_begin_with(b'{') {
        amend_object(stored, before, after, out)?;
    } else if all_begin_with(b'[') {
        amend_array(stored, before, after, out)?;
    } else {
        out.extend_from_slice(after);
    }
    Ok(())
}

fn amend_object(stored: &[u8], before: &[u8], after: &[u8], out: &mut Vec<u8>) -> Result<(), JsonError> {
    let (stored, before, after) = (json::fields(stored)?, json::fields(before)?, json::fields(after)?);
    let kept = stored.iter().filter(|(name, _)| after.contains_key(*name) || !before.contains_key(*name));
    // A default that the type has filled in, and that has not changed, is no news.
    let added = after.iter().filter(|(name, field)| {
        !stored.contains_key(*name) && before.get(*name).is_none_or(|old| old.value != field.value)
    });
    out.push(b'{');
    for (place, (name, field)) in kept.chain(added).enumerate() {
        out.extend((place > 0).then_some(b','));
        out.extend([field.quoted, b":"].concat());
        let [old, new] = [&before, &after].map(|fields| fields.get(name).map_or(&[][..], |field| field.value));
        amend(field.value, old, new, out)?;
    }
    out.push(b'}');
    Ok(())
}

/// An item that has not changed is found wherever it has moved. Those that have are paired in their order with those
/// that are left, as far as both go.
fn amend_array(stored: &[u8], before: &[u8], after: &[u8], out: &mut Vec<u8>) -> Result<(), JsonError> {
    let [stored, before, after] = [stored, before, after].map(|array| Vec::from_iter(json::items(array)));
    let mut places = HashMap::<_, VecDeque<_>>::new();
    let mut counts = HashMap::<_, usize>::new();
    before.iter().flat_map(|item| members(item)).for_each(|member| *counts.entry(member).or_default() += 1);
    let shares_id = |typed, stored| {
        members(stored).any(|member| counts.get(&member) == Some(&1) && members(typed).any(|own| own == member))
    };
    // A set or a sorted collection can write its items in another order than it has read them.
    let is_same_item = |at: &usize| {
        stored.len() == before.len()
            && (stored.len() == 1 || is_read_from(before[*at], stored[*at]) || shares_id(before[*at], stored[*at]))
    };
    (0..before.len()).filter(is_same_item).for_each(|at| places.entry(before[at]).or_default().push_back(at));
    let mut sources = Vec::from_iter(after.iter().map(|item| places.get_mut(item)?.pop_front()));
    let mut left = Vec::from_iter(places.into_values().flatten());
    left.sort_unstable();
    sources.iter_mut().filter(|source| source.is_none()).zip(left).for_each(|(source, at)| *source = Some(at));
    out.push(b'[');
    for (place, (item, source)) in after.into_iter().zip(sources).enumerate() {
        out.extend((place > 0).then_some(b','));
        match source {
            Some(at) => amend(stored[at], before[at], item, out)?,
            None => out.extend_from_slice(item),
        }
    }
    out.push(b']');
    Ok(())
}

/// None unless it is an object.
fn members(value: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    value.starts_with(b"{").then(|| json::members(value)).into_iter().flatten()
}

/// Whether no string or number that both have differs, beyond what an `f32` rounds off.
fn is_read_from(typed: &[u8], stored: &[u8]) -> bool {
    let number = |value| str::from_utf8(value).ok()?.parse::<f64>().ok();
    match typed[0] {
        b'{' => json::members(typed)
            .all(|(name, own)| json::members(stored).all(|(other, value)| other != name || is_read_from(own, value))),
        b'[' => true,
        b'"' => json::unquote(typed) == json::unquote(stored),
        _ => {
            typed == stored
                || number(typed).zip(number(stored)).is_some_and(|(ours, theirs)| {
                    ours == theirs || (typed.contains(&b'.') && ours as f32 == theirs as f32)
                })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_type_has_changed_is_changed() {
        for [stored, before, after, expected] in [
            [
                r#"{"x":1.10,"n":1,"p":2.50}"#,
                r#"{"p":2.5,"n":1,"d":0}"#,
                r#"{"p":2.5,"n":2,"d":0}"#,
                r#"{"x":1.10,"n":2,"p":2.50}"#,
            ],
            [
                r#"{"a":{"x":1,"n":1},"o":1}"#,
                r#"{"a":{"n":1},"o":1}"#,
                r#"{"a":{"n":null},"new":3}"#,
                r#"{"a":{"x":1,"n":null},"new":3}"#,
            ],
            [
                r#"[{"n":1,"x":1},{"n":2,"x":2}]"#,
                r#"[{"n":1},{"n":2}]"#,
                r#"[{"n":2},{"n":3},{"n":1}]"#,
                r#"[{"n":2,"x":2},{"n":3},{"n":1,"x":1}]"#,
            ],
            [
                r#"[{"n":1,"x":1},{"n":2,"x":2}]"#,
                r#"[{"n":1},{"n":2}]"#,
                r#"[{"n":1},{"n":5}]"#,
                r#"[{"n":1,"x":1},{"n":5,"x":2}]"#,
            ],
            ["[0.123456789012,1]", "[0.12345679,1.0]", "[0.12345679,1.0,2.0]", "[0.123456789012,1,2.0]"],
            [
                r#"[{"n":1,"t":"A","x":1},{"n":2,"t":"B"}]"#,
                r#"[{"n":1,"t":"a"},{"n":2,"t":"b"}]"#,
                r#"[{"n":1,"t":"a"}]"#,
                r#"[{"n":1,"t":"A","x":1}]"#,
            ],
            [r#"["B","A"]"#, r#"["a","b"]"#, r#"["a"]"#, r#"["a"]"#],
            [r#"["b","a"]"#, r#"["a","b"]"#, r#"["a"]"#, r#"["a"]"#],
            [r#"{"x":1}"#, "{}", "7", "7"],
        ] {
            assert_eq!(
                str::from_utf8(&amended(stored.as_bytes(), before.as_bytes(), after.as_bytes()).unwrap()),
                Ok(expected)
            );
        }
    }
}
