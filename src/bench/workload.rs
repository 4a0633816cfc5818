//! The writes that `bench` makes, and how their delays are summed up. The comparison with Redis shares it.

use std::time::Duration;

pub(crate) const BATCH: usize = 1_000;
const VALUE_BYTES: usize = 200;

/// Orders of 200 bytes, the same in every run. Every key is written once, in random order, before any twice.
pub(crate) fn orders(writes: usize, keys: usize) -> impl Iterator<Item = (String, String)> {
    let (mut dice, mut unwritten) = (fastrand::Rng::with_seed(1), Vec::new());
    let order = move || {
        if unwritten.is_empty() {
            unwritten.extend(0..keys);
            dice.shuffle(&mut unwritten);
        }
        let id = unwritten.pop()?;
        let (customer, cents, trace) = (dice.u32(..1_000_000), dice.u32(..1_000_000), dice.u128(..));
        let status = ["open", "paid", "sent"][dice.usize(..3)];
        let mut value = format!(
            r#"{{"id":{id},"customer":"c-{customer}","status":"{status}","total":{}.{:02},"trace":"{trace:032x}","note":""#,
            cents / 100,
            cents % 100
        );
        value.extend("deliver to the side door after noon; ".chars().cycle().take(VALUE_BYTES - 2 - value.len()));
        Some((format!("bench-{id:07}"), value + "\"}"))
    };
    std::iter::from_fn(order).take(writes)
}

/// The median and the 99th percentile, in milliseconds.
pub(crate) fn percentiles(mut delays: Vec<Duration>) -> [f64; 2] {
    delays.sort_unstable();
    [50, 99].map(|percent| delays[(delays.len() * percent).div_ceil(100) - 1].as_micros() as f64 / 1000.0)
}
