//! Matching many continuous queries at once.

use std::sync::Arc;

use fastrand::Rng;
use tidegate_query::{Matcher, Watch, WatchDefinition};

use crate::random::{condition, pick, value};

fn definition(condition: &str) -> WatchDefinition {
    WatchDefinition {
        condition: Some(format!("SELECT * FROM /r v WHERE {condition}")),
        ..WatchDefinition::new("r".parse().unwrap())
    }
}

#[test]
fn the_matcher_finds_every_watch_that_takes_a_value_or_fails_on_it() {
    for seed in 0..20 {
        let dice = &mut Rng::with_seed(seed);
        let watch = |_| {
            let mut definition = definition(&condition(dice, &["1 / v.b"], 2));
            definition.keys = (dice.u8(..6) == 0).then(|| ["a".into(), "b".into()].into());
            definition.prefix = (dice.u8(..6) == 0).then(|| "a".into());
            definition.regex = (dice.u8(..9) == 0).then(|| ".?c".into());
            Arc::new(Watch::new(definition).unwrap())
        };
        let watches: Vec<_> = (0..100).map(watch).collect();
        let matcher = Matcher::new(watches.iter().cloned().enumerate());
        for _ in 0..100 {
            let (key, value, mut found) = (pick(dice, &["a", "ab", "b", "bc"]), value(dice).to_string(), Vec::new());
            matcher.find(key, value.as_bytes(), &mut found);
            let missed = watches
                .iter()
                .enumerate()
                .find(|(at, watch)| watch.holds(key, value.as_bytes()) != Ok(false) && !found.contains(at));
            assert!(missed.is_none(), "seed {seed}: {key} = {value}: {:?}", missed.map(|(_, watch)| &watch.definition));
        }
    }
}

#[test]
fn of_a_thousand_equalities_only_the_one_that_holds_is_looked_at() {
    let matcher = Matcher::new(
        (0..1000).map(|n| (n, Arc::new(Watch::new(definition(&format!("v.m > 0 AND v.n = {n}"))).unwrap()))),
    );
    let mut found = Vec::new();
    matcher.find("k", br#"{"m":1,"n":17}"#, &mut found);
    assert_eq!(found, [17]);
}

#[test]
fn a_continuous_query_judges_each_entry_alone() {
    for rest in ["TRUE ORDER BY n", "TRUE LIMIT 1", "v.n IN (SELECT * FROM /r)"] {
        assert!(Watch::new(definition(rest)).unwrap_err().to_string().contains("judged alone"), "{rest}");
    }
}
