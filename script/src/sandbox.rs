//! The Rhai engine, with all taken out that could differ between sites or run without end.

use std::cell::Cell;

use rhai::{Dynamic, Engine, EvalAltResult, FLOAT, INT, ImmutableString, OptimizationLevel};
use tidegate_event::json::MAX_VALUE_BYTES;

const MAX_STEPS: u64 = 100_000;

/// Of all the arrays, or all the maps, within one value.
const MAX_ELEMENTS: usize = 20_000;

type Outcome = Result<(), Box<EvalAltResult>>;

thread_local! {
    /// Each call has a thread of its own. Rhai's own count forgets the steps that closures have taken.
    static STEPS: Cell<u64> = const { Cell::new(0) };
}

/// An error if this thread's script has used up its steps, whatever it has made of that.
pub(crate) fn check_steps() -> Outcome {
    if STEPS.get() > MAX_STEPS { Err("it takes more than 100,000 steps".into()) } else { Ok(()) }
}

pub(crate) fn engine() -> Engine {
    let mut engine = Engine::new();
    // Rhai's own limits differ between debug and release builds.
    (engine.set_max_call_levels(64).set_max_expr_depths(64, 64))
        .set_max_string_size(MAX_VALUE_BYTES)
        .set_max_array_size(MAX_ELEMENTS)
        .set_max_map_size(MAX_ELEMENTS)
        .set_optimization_level(OptimizationLevel::None)
        .disable_symbol("eval")
        .disable_symbol("curry")
        .on_print(|_| {})
        .on_debug(|_, _, _| {})
        .on_progress(|_| (STEPS.replace(STEPS.get() + 1) >= MAX_STEPS).then_some(Dynamic::UNIT));
    // These wait, evaluate text, depend on the order of a hash table, or can loop without taking a step.
    (engine.register_fn("sleep", |_: INT| refuse("sleep")).register_fn("sleep", |_: FLOAT| refuse("sleep")))
        .register_fn("parse_json", |_: &str| refuse("parse_json"))
        .register_fn("get_fn_metadata_list", || refuse("get_fn_metadata_list"))
        .register_fn("get_fn_metadata_list", |_: &str| refuse("get_fn_metadata_list"))
        .register_fn("get_fn_metadata_list", |_: &str, _: INT| refuse("get_fn_metadata_list"))
        .register_fn("pad", |_: &mut ImmutableString, _: INT, _: &str| refuse("pad with a string; give a character"))
        .register_fn("replace", replace)
        .register_fn("replace", |text: &mut ImmutableString, old: char, new: &str| {
            replace(text, &old.to_string(), new)
        });
    crate::huge::register(&mut engine);
    engine
}

fn refuse(function: &str) -> Outcome {
    Err(format!("a script cannot use {function}").into())
}

/// Rhai's own makes the result before it checks the size.
fn replace(text: &mut ImmutableString, old: &str, new: &str) -> Outcome {
    if text.matches(old).count().saturating_mul(new.len()) > MAX_VALUE_BYTES {
        return Err("the result of replace is too large".into());
    }
    *text = text.replace(old, new).into();
    Ok(())
}
