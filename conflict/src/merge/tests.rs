use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tidegate_event::{Body, Epoch, Marks, Time};

use super::*;

type Held = Option<Entry<'static>>;

const VALUE: Body<'_> = Body::Value(b"1");

fn dot(site: &'static str, epoch: u64, millis: u64) -> Dot<'static> {
    Dot { time: Time::from_millis(millis), site, epoch: Epoch(epoch) }
}

fn write(held: &Held, dot: Dot<'static>, body: Body<'static>) -> Held {
    Some(overwrite(held.as_ref(), Sibling::new(dot, body), &Past::default()))
}

fn join_after(past: &Past, ours: &Held, theirs: &Held) -> Held {
    theirs.as_ref().and_then(|theirs| merge(ours.as_ref(), theirs, past)).or(ours.clone())
}

fn join(ours: &Held, theirs: &Held) -> Held {
    join_after(&Past::default(), ours, theirs)
}

#[test]
fn a_write_that_saw_another_beats_it_whatever_the_clocks_say() {
    let ahead = write(&None, dot("a", 1, 9_000), VALUE);
    let behind = write(&ahead, dot("b", 2, 1_000), VALUE);
    assert_eq!(join(&ahead, &behind), behind);
}

#[test]
fn concurrent_writes_are_both_kept() {
    let (early, late) = (write(&None, dot("b", 1, 1), VALUE), write(&None, dot("a", 2, 2), Body::Destroyed));
    assert_eq!(join(&early, &late).unwrap().siblings.len(), 2);
}

#[test]
fn a_duplicate_changes_nothing() {
    let entry = write(&None, dot("a", 1, 1), VALUE).unwrap();
    assert_eq!(merge(Some(&entry), &entry, &Past::default()), None);
}

#[test]
fn a_restored_site_s_write_is_concurrent_with_those_it_lost_even_if_its_clock_is_behind_them() {
    let saved = write(&None, dot("a", 1, 10), VALUE);
    let (lost, restored) = (write(&saved, dot("a", 1, 100), VALUE), write(&saved, dot("a", 2, 50), VALUE));
    assert_eq!(join(&lost, &restored).unwrap().siblings.len(), 2);
}

#[test]
fn a_write_under_the_marks_that_is_not_held_is_turned_away_and_the_answer_removes_it_at_the_peer() {
    let stale = write(&None, dot("a", 1, 10), VALUE);
    let past = Past { learned: Marks::from_iter([dot("a", 1, 20)]), ..Past::default() };
    let answer = join_after(&past, &None, &stale);
    assert_eq!(answer, Some(Entry::without([dot("a", 1, 10)])));
    assert_eq!(join(&stale, &answer), answer);
    assert_eq!(join_after(&past, &None, &answer), None, "the answer is not answered in turn");
}

#[test]
fn a_key_written_anew_replaces_a_settled_tombstone_that_it_does_not_name() {
    let (tombstone, anew) = (write(&None, dot("a", 1, 9_000), Body::Destroyed), write(&None, dot("b", 2, 10), VALUE));
    let past = Past { settled: Marks::from_iter([dot("a", 1, 9_000)]), ..Past::default() };
    assert_eq!(join_after(&past, &tombstone, &anew).unwrap().siblings, anew.unwrap().siblings);
}

#[test]
fn a_vector_does_not_grow_with_the_epochs_once_every_site_has_the_writes() {
    let (mut held, mut past) = (None, Past::default());
    for epoch in 1..50 {
        past.forgotten.raise(dot("a", epoch, 10 * epoch));
        // The key is always written again before its last write is known to be everywhere.
        for millis in [10 * epoch, 10 * epoch + 1] {
            past.forgotten.raise(dot("a", epoch - 1, 10 * epoch));
            let write = Sibling::new(dot("a", epoch, millis), VALUE);
            held = Some(overwrite(held.as_ref(), write, &past));
        }
    }
    assert!(held.unwrap().dots().count() <= 2);
}

/// Every state that three sites with unrelated clocks pass through as they write and exchange one key, and are
/// put back to earlier states.
fn states() -> impl Strategy<Value = Vec<Held>> {
    prop::collection::vec((0..3usize, 0..6usize, 0..50u64), 1..30).prop_map(|steps| {
        let (mut sites, mut states): ([Held; 3], Vec<Held>) = Default::default();
        let (mut epochs, mut clocks) = ([0; 3], [0; 3]);
        for (site, action, number) in steps {
            clocks[site] = number.max(clocks[site] + 1);
            let dot = dot(["a", "b", "c"][site], epochs[site], clocks[site]);
            sites[site] = match action {
                3 => write(&sites[site], dot, VALUE),
                4 => write(&sites[site], dot, Body::Destroyed),
                5 => {
                    (epochs[site], clocks[site]) = (epochs[site] + 1, 0);
                    states.get(number as usize % (states.len() + 1)).cloned().flatten()
                }
                from => join(&sites[site], &sites[from]),
            };
            states.push(sites[site].clone());
        }
        states
    })
}

proptest! {
    #![proptest_config(Config { cases: 5_000, rng_seed: RngSeed::Fixed(2), ..Config::default() })]

    #[test]
    fn merging_is_commutative_associative_and_idempotent(states in states(), picks: [prop::sample::Index; 3]) {
        let [x, y, z] = picks.map(|pick| pick.get(&states));
        prop_assert_eq!(join(x, y), join(y, x));
        prop_assert_eq!(join(&join(x, y), z), join(x, &join(y, z)));
        prop_assert_eq!(join(&join(x, y), y), join(x, y));
        prop_assert!(join(x, y).is_none_or(|entry| entry.check().is_ok() && !entry.siblings.is_empty()));
    }
}

#[test]
fn a_write_that_was_evicted_is_neither_taken_back_nor_destroyed_elsewhere() {
    let theirs = write(&None, dot("b", 1, 5), VALUE).unwrap();
    let marks: tidegate_event::Marks = theirs.dots().collect();
    let past = Past { learned: marks.clone(), evicted: marks, ..Past::default() };
    assert_eq!(merge(None, &theirs, &past), None);
    let contested = merge(Some(&theirs), &write(&None, dot("c", 2, 6), VALUE).unwrap(), &Past::default()).unwrap();
    assert_eq!(merge(None, &contested, &past), Some(contested));
    let anew = create(Sibling::new(dot("a", 3, 1), VALUE), &past);
    assert_eq!(merge(Some(&theirs.reborrow()), &anew, &Past::default()).unwrap().siblings, anew.siblings);
}

#[test]
fn a_write_that_a_cache_could_not_hand_on_is_still_taken_from_another_site() {
    let theirs = write(&None, dot("b", 1, 5), VALUE).unwrap();
    let marks: tidegate_event::Marks = theirs.dots().collect();
    assert_eq!(merge(None, &theirs, &Past { learned: marks.clone(), gaps: marks, ..Past::default() }), Some(theirs));
}
