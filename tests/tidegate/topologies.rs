//! The shapes in which sites can be linked.

use std::time::{Duration, Instant};

use crate::harness::{Member, agreed, linked, ops, wait_for};

/// The first `writers` sites write, and every site must see each write once.
fn each_change_makes_one_event_per_site(links: &str, writers: usize) -> [Member; 4] {
    let sites: [_; 4] = linked("", links);
    let (streams, mut expected) = (sites.each_ref().map(|site| site.watch("").live()), Vec::new());
    for site in &sites[..writers] {
        for key in (0..10).map(|n| format!("{}{n}", site.site)) {
            (0..2).for_each(|value| site.put(&key, value));
            site.delete(&key);
            expected.extend(["create", "update", "destroy"].map(|op| format!("{op} {key}")));
        }
    }
    expected.sort();
    wait_for("the tombstones have been everywhere and gone", || {
        sites.iter().for_each(Member::drain);
        sites.iter().all(|site| site.region()["tombstones"] == 0)
    });
    sites[0].put("end", 0);
    for mut stream in streams {
        let mut seen = ops(&stream.until("key", "end"));
        seen.sort();
        assert_eq!(seen, expected, "{links}");
    }
    sites
}

#[test]
fn a_chain_a_ring_and_a_star_deliver_each_change_once() {
    for links in ["ab ba bc cb cd dc", "ab bc cd da", "ab ba ac ca ad da"] {
        each_change_makes_one_event_per_site(links, 4);
    }
}

#[test]
fn a_diamond_and_a_one_way_chain_deliver_each_change_once() {
    for links in ["ab ac bd cd", "ab bc cd"] {
        each_change_makes_one_event_per_site(links, 1);
    }
}

#[test]
fn a_mesh_delivers_each_change_once_and_then_carries_under_a_kilobyte_a_second_on_each_link() {
    let sites = each_change_makes_one_event_per_site("ab ac ad ba bc bd ca cb cd da db dc", 4);
    wait_for("the three links into a site are idle, and it writes nothing", || {
        let (start, carried, logged) = (Instant::now(), sites[0].inbound.carried(), sites[0].log_bytes());
        std::thread::sleep(Duration::from_secs(3));
        let rate = (sites[0].inbound.carried() - carried) as f64 / start.elapsed().as_secs_f64();
        rate < 3.0 * 1000.0 && sites[0].log_bytes() == logged
    });
}

#[test]
fn a_mesh_goes_round_a_link_that_is_down() {
    let [a, b, c] = linked("", "ab ac ba bc ca cb");
    a.command("sender pause c");
    a.put("k", 1);
    wait_for("it arrives by way of b", || c.get("k").is_some());
    assert_eq!(agreed(&[&b, &c]).len(), 1);
}

#[test]
fn a_link_to_oneself_and_a_second_site_of_one_name_are_refused_with_the_reason() {
    let is_refused = |site: &Member, sender: &str, reason: &str| {
        let sender = site.sender(sender);
        sender["state"] == "refused" && sender["problem"].as_str().unwrap().contains(reason)
    };
    let [a, b] = linked("", "ab");
    wait_for("the first is connected", || a.sender("b")["state"] == "connected");
    let mut twin = Member::new("a", "");
    twin.send_to(&b, "");
    twin.config += &format!(
        "[sender.x]\naddresses = ['{}']\n[sender.y]\naddresses = ['{}']\n",
        twin.inbound.address, a.inbound.address
    );
    twin.start();
    twin.put("k", 1);
    wait_for("each refusal shows", || {
        is_refused(&twin, "b", "another site named a is connected")
            && is_refused(&twin, "x", "cannot link to itself")
            && is_refused(&twin, "y", "both ends are named a")
    });
    assert_eq!((a.get("k"), b.get("k")), (None, None));
}

#[test]
fn a_sender_whose_addresses_lead_to_two_sites_of_one_name_says_so() {
    let (mut a, twins) = (Member::new("a", ""), [(); 2].map(|()| Member::new("b", "").started()));
    a.config += &format!("[sender.b]\naddresses = {:?}", twins.each_ref().map(|twin| twin.inbound.address.to_string()));
    a.start();
    a.load(crate::harness::bulk(0..50, 1));
    wait_for("it says so", || a.has_problem("two different sites named b"));
}
