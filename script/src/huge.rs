//! Numbers such as `1e400`, which no float holds. A script can compare and copy them, and fails if it calculates with one.

use std::cmp::Ordering;

use rhai::{Engine, FLOAT, INT};
use tidegate_event::json::Number;

/// A number beyond the range of a float. Rhai's comparisons with an infinity are all false, so it cannot be one.
#[derive(Clone)]
pub(crate) struct HugeNumber {
    pub(crate) spelling: String,
    value: Number,
}

/// An operator, and the orders of its operands for which it is true.
type Comparison = (&'static str, fn(Ordering) -> bool);

const COMPARISONS: [Comparison; 6] = [
    ("==", Ordering::is_eq),
    ("!=", Ordering::is_ne),
    ("<", Ordering::is_lt),
    ("<=", Ordering::is_le),
    (">", Ordering::is_gt),
    (">=", Ordering::is_ge),
];

impl HugeNumber {
    /// None unless the text is a JSON number.
    pub(crate) fn read(spelling: &str) -> Option<Self> {
        Some(Self { spelling: spelling.into(), value: Number::read(spelling.as_bytes())? })
    }

    /// How it compares with any integer or float.
    fn order(&self) -> Ordering {
        if self.spelling.starts_with('-') { Ordering::Less } else { Ordering::Greater }
    }
}

pub(crate) fn register(engine: &mut Engine) {
    engine.register_type_with_name::<HugeNumber>("number beyond the range of a float");
    engine.register_fn("to_string", |number: HugeNumber| number.spelling);
    for (operator, holds) in COMPARISONS {
        engine
            .register_fn(operator, move |left: HugeNumber, right: HugeNumber| holds(left.value.cmp(&right.value)))
            .register_fn(operator, move |left: HugeNumber, _: INT| holds(left.order()))
            .register_fn(operator, move |left: HugeNumber, _: FLOAT| holds(left.order()))
            .register_fn(operator, move |_: INT, right: HugeNumber| holds(right.order().reverse()))
            .register_fn(operator, move |_: FLOAT, right: HugeNumber| holds(right.order().reverse()));
    }
}
