//! The join of two versions of an entry.

use tidegate_event::{Entry, Sibling};

use crate::Resolver;

/// The entry that has seen both `ours` and `theirs`; none if `ours` already has.
pub fn merge<'a>(ours: Option<&Entry<'a>>, theirs: &Entry<'a>, resolver: &Resolver) -> Option<Entry<'a>> {
    let mut merged = theirs.clone();
    if let Some(ours) = ours {
        for (site, time) in ours.vector.iter() {
            merged.vector.raise(site, time);
        }
        merged.siblings.retain(|write| holds(ours, write) || !ours.vector.covers(write));
        merged.siblings.extend(ours.siblings.iter().filter(|write| !theirs.vector.covers(write)).copied());
        // Only sites put back from old copies can each claim to have replaced the other's write. Keep both.
        if merged.siblings.is_empty() {
            merged.siblings.extend(ours.siblings.iter().chain(&theirs.siblings).copied());
        }
        merged.siblings.sort_unstable_by_key(Sibling::identity);
        if merged.vector == ours.vector && merged.siblings == ours.siblings {
            return None;
        }
    }
    merged.outcome = resolver.resolve(&merged.siblings);
    Some(merged)
}

fn holds(entry: &Entry<'_>, write: &Sibling<'_>) -> bool {
    entry.siblings.iter().any(|held| held.identity() == write.identity())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use tidegate_event::{Body, Epoch, Time};

    use super::*;

    type Held = Option<Entry<'static>>;

    fn write(held: &Held, site: &'static str, millis: u64, body: Body<'static>) -> Held {
        let seen = held.as_ref().map(|entry| entry.vector.clone()).unwrap_or_default();
        let time = Time::from_millis(millis).max(seen.get(site).unwrap_or_default().next());
        Some(Entry::written(seen, Sibling { site, time, epoch: Epoch(1), body }))
    }

    fn join(ours: &Held, theirs: &Held) -> Held {
        theirs.as_ref().and_then(|theirs| merge(ours.as_ref(), theirs, &Resolver::LastWriteWins)).or(ours.clone())
    }

    #[test]
    fn a_write_that_saw_another_beats_it_whatever_the_clocks_say() {
        let ahead = write(&None, "a", 9_000, Body::Value(b"1"));
        let behind = write(&ahead, "b", 1_000, Body::Value(b"2"));
        assert_eq!(join(&ahead, &behind), behind);
    }

    #[test]
    fn of_concurrent_writes_the_later_is_visible_and_both_are_kept() {
        let (early, late) = (write(&None, "b", 1, Body::Value(b"1")), write(&None, "a", 2, Body::Destroyed));
        let merged = join(&early, &late).unwrap();
        assert_eq!((merged.value(), merged.siblings.len()), (None, 2));
    }

    #[test]
    fn a_duplicate_changes_nothing() {
        let entry = write(&None, "a", 1, Body::Value(b"1")).unwrap();
        assert_eq!(merge(Some(&entry), &entry, &Resolver::LastWriteWins), None);
    }

    #[test]
    fn writes_that_each_claim_to_replace_the_other_are_both_kept() {
        let at_b = write(&write(&None, "a", 100, Body::Value(b"0")), "b", 10, Body::Value(b"1"));
        let at_a = write(&write(&None, "b", 20, Body::Value(b"0")), "a", 90, Body::Value(b"2"));
        assert_eq!(join(&at_a, &at_b), join(&at_b, &at_a));
        assert_eq!(join(&at_a, &at_b).unwrap().siblings.len(), 2);
    }

    /// Every state that three sites with unrelated clocks pass through as they write and exchange one key.
    fn states() -> impl Strategy<Value = Vec<Held>> {
        prop::collection::vec((0..3usize, 0..5usize, 0..50u64), 1..25).prop_map(|steps| {
            let mut sites: [Held; 3] = Default::default();
            let mut step = |(site, action, millis): (usize, usize, u64)| {
                sites[site] = match action {
                    3 => write(&sites[site], ["a", "b", "c"][site], millis, Body::Value(b"1")),
                    4 => write(&sites[site], ["a", "b", "c"][site], millis, Body::Destroyed),
                    from => join(&sites[site], &sites[from]),
                };
                sites[site].clone()
            };
            steps.into_iter().map(&mut step).collect()
        })
    }

    proptest! {
        #![proptest_config(Config { cases: 2_000, rng_seed: RngSeed::Fixed(2), ..Config::default() })]

        #[test]
        fn merging_is_commutative_associative_and_idempotent(states in states(), picks: [prop::sample::Index; 3]) {
            let [x, y, z] = picks.map(|pick| pick.get(&states));
            prop_assert_eq!(join(x, y), join(y, x));
            prop_assert_eq!(join(&join(x, y), z), join(x, &join(y, z)));
            prop_assert_eq!(join(&join(x, y), y), join(x, y));
            prop_assert!(join(x, y).is_none_or(|entry| entry.check().is_ok()));
        }
    }
}
