//! Random values of mixed types, and conditions on them.

use fastrand::Rng;
use serde_json::{Value, json};

pub(crate) fn pick<'a>(dice: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[dice.usize(..choices.len())]
}

/// Long texts differ only past what an index keeps of them.
fn scalar(dice: &mut Rng) -> Value {
    match dice.u8(..12) {
        0 => Value::Null,
        1 => json!(dice.bool()),
        2 => json!(f64::from(dice.i8(-4..4)) / 2.0),
        3 => json!("x".repeat(300) + pick(dice, &["a", "b"])),
        4..7 => json!(pick(dice, &["", "a", "ab", "b", "a\0", "1970-01-01"])),
        _ => json!(dice.i8(-2..4)),
    }
}

pub(crate) fn value(dice: &mut Rng) -> Value {
    let list = |dice: &mut Rng| Value::from_iter((0..dice.u8(..4)).map(|_| scalar(dice)));
    let any = |dice: &mut Rng| if dice.u8(..8) == 0 { list(dice) } else { scalar(dice) };
    let mut value = json!({
        "a": any(dice), "b": dice.u8(..5), "deep": { "c": any(dice) }, "map": { "x": any(dice), "y": any(dice) },
        "tags": if dice.u8(..8) == 0 { scalar(dice) } else { list(dice) },
        "lines": Value::from_iter((0..dice.u8(..3)).map(|_| json!({ "n": scalar(dice) }))),
    });
    value.as_object_mut().unwrap().retain(|_, _| dice.u8(..8) > 0);
    if dice.u8(..30) == 0 { scalar(dice) } else { value }
}

fn literal(dice: &mut Rng) -> String {
    match scalar(dice) {
        _ if dice.u8(..15) == 0 => pick(dice, &["UNDEFINED", "DATE '1970-01-01'", "SET(1)"]).into(),
        Value::String(text) => format!("'{text}'"),
        other => other.to_string(),
    }
}

/// About the value `v`, and these further terms.
pub(crate) fn condition(dice: &mut Rng, terms: &[&str], depth: u8) -> String {
    let term = pick(
        dice,
        &[&["v.a", "v.a", "v.b", "v.deep.c", "v.map['x']", "v.map.y", "v.tags[0]", "v.b + 1"], terms].concat(),
    );
    let (operator, [x, y]) = (pick(dice, &["=", "=", "<", "<=", ">", ">=", "<>"]), [(); 2].map(|()| literal(dice)));
    match dice.u8(..if depth == 0 { 10 } else { 18 }) {
        0 => format!("{x} {operator} {term}"),
        1 => format!("{term} IN SET({x}, {y})"),
        2 => format!("{term} LIKE '{}'", pick(dice, &["a%", "a", "%b", "x%a", "a_"])),
        3 => format!("{x} IN v.tags"),
        4 => format!("{}({x})", pick(dice, &["v.tags.contains", "v.a.equals", "v.a.startsWith", "v.map.containsKey"])),
        5..10 => format!("{term} {operator} {x}"),
        10 => format!("NOT ({})", condition(dice, terms, depth - 1)),
        kind => format!(
            "({} {} {})",
            condition(dice, terms, depth - 1),
            if kind < 13 { "OR" } else { "AND" },
            condition(dice, terms, depth - 1)
        ),
    }
}
