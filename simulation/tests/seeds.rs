//! A failing seed replays with `cargo run --release -p tidegate-simulation -- --replay SEED`.

use tidegate_simulation::{Sabotage, failures, run};

#[test]
fn sites_converge_through_a_hundred_seeds() {
    assert_eq!(failures(0..100, None, 3), []);
}

#[test]
fn a_seed_replays_to_the_byte() {
    for seed in 0..4 {
        assert_eq!(run(seed, None), run(seed, None));
    }
}

#[test]
fn a_broken_merge_and_a_broken_tombstone_rule_are_each_caught() {
    for sabotage in [Sabotage::DiscardLosers, Sabotage::DropEarly, Sabotage::IgnoreMarks] {
        assert_ne!(failures(0..200, Some(sabotage), 1), [], "{sabotage:?}");
    }
}
