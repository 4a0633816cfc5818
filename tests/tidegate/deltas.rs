//! Small changes to large values.

use serde_json::{Value, json};

use crate::harness::{Member, agreed, wait_for};

fn large(seed: u64, n: u32) -> Value {
    let mut dice = fastrand::Rng::with_seed(seed);
    json!({ "m": n, "noise": std::iter::repeat_with(|| dice.alphanumeric()).take(20_000).collect::<String>(), "z": n })
}

#[test]
fn a_patch_and_a_similar_put_cross_a_chain_as_deltas_unless_the_sender_turns_them_off() {
    let [a, b, c] = crate::harness::linked("", "ab bc");
    a.put("k", large(1, 0));
    agreed(&[&a, &b, &c]);
    let carried = |first: u32| {
        let before = [&b, &c].map(|site| site.inbound.carried());
        for n in first..first + 10 {
            a.put("k", large(1, n));
            assert_eq!(a.entry("PATCH", "k", &[], json!({ "added": n }).to_string()).status, 200);
        }
        assert_eq!(agreed(&[&a, &b, &c])["k"]["added"], first + 9);
        [b.inbound.carried() - before[0], c.inbound.carried() - before[1]]
    };
    assert!(carried(1).iter().all(|bytes| *bytes < 40_000));
    a.command("sender set b --deltas=false --batch-size 1");
    let [whole, forwarded] = carried(20);
    assert!(whole > 400_000 && forwarded < 40_000, "{whole} {forwarded}");
}

#[test]
fn a_delta_whose_base_the_remote_site_lacks_comes_again_whole_with_no_event_lost() {
    let (mut a, b) = (Member::new("a", "shards = 1"), Member::new("b", "").started());
    a.send_to(&b, "batch-size = 2");
    a.start();
    a.put("k", large(1, 0));
    a.wait_until_repaired("b");
    wait_for("the first value has crossed", || b.get("k").is_some());
    a.drain();
    b.put("k", large(2, 0));
    let (mut events, connections) = (b.watch("").live(), b.inbound.connections());
    let line = |n| format!("{}\n", json!({ "key": "k", "value": large(1, n) }));
    a.load((1..10).map(line).collect());
    assert_eq!(
        events.take(9).into_iter().map(|mut event| event["value"].take()).collect::<Vec<_>>(),
        Vec::from_iter((1..10).map(|n| large(1, n)))
    );
    assert!(b.inbound.bulk_back().contains("Resend") && b.inbound.connections() == connections);
}

#[test]
fn a_rejected_delta_becomes_a_dead_letter_of_the_whole_value() {
    let (mut a, b) = (Member::new("a", ""), Member::new("b", "").started());
    a.config += "[region.extra]\n";
    a.send_to(&b, "");
    a.start();
    (0..2).for_each(|n| drop(a.call("PUT", "/v1/regions/extra/entries/k", &[], large(1, n).to_string())));
    a.drain();
    assert_eq!(
        a.command("dead-letters list").iter().map(|letter| &letter["value"]).collect::<Vec<_>>(),
        [&large(1, 0), &large(1, 1)]
    );
}
