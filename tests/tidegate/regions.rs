//! Regions that are made and destroyed while the site runs, and replicated ones.

use serde_json::json;

use crate::harness::{Member, Site, bulk, ops, wait_for};

#[test]
fn a_region_is_created_listed_and_destroyed_and_comes_back_empty() {
    let mut a = Member::new("a", "").started();
    let (region, entry) = ("/v1/regions/sales%2Feu", "/v1/regions/sales%2Feu/entries/k");
    assert_eq!([""; 2].map(|body| a.call("PUT", region, &[], body).status), [201, 200]);
    a.call("PUT", region, &[], r#"{"type":"replicate"}"#).assert_problem(409, "with type partition");
    a.call("PUT", region, &[], r#"{"kind":1}"#).assert_problem(400, "unknown key `kind`");
    a.call("PUT", "/v1/regions/a%20b", &[], "").assert_problem(400, "not a valid region name");
    a.run(&["region", "create", "prices", "--type", "replicate"]).unwrap();
    a.call("PUT", entry, &[], "1");
    a.stop();
    a.start();
    let listed = [("prices", "replicate"), ("r", "partition"), ("sales/eu", "partition")];
    let regions = a.command("region list")[0]["regions"].take();
    let names = regions.as_array().unwrap().iter().map(|region| [&region["name"], &region["type"]]);
    assert_eq!(json!(names.collect::<Vec<_>>()), json!(listed));

    assert!(a.run(&["region", "destroy", "sales/eu"]).unwrap_err().contains("--force"));
    a.run(&["region", "destroy", "sales/eu", "--force"]).unwrap();
    a.call("GET", entry, &[], "").assert_problem(404, "no region");
    a.call("DELETE", region, &[], "").assert_problem(404, "no region");
    a.run(&["region", "create", "sales/eu"]).unwrap();
    a.kill();
    a.start();
    a.call("GET", entry, &[], "").assert_problem(404, "no key");
}

#[test]
fn destroying_a_region_under_load_tells_its_streams_and_leaves_nothing_on_any_member() {
    let mut site = Site::of_three("");
    site.start();
    site[0].load(bulk(0..500, 10));
    let mut stream = site[1].watch("").live();
    std::thread::scope(|scope| {
        let writer = &site[2];
        scope.spawn(|| (0..100_000).find(|round| writer.post(bulk(round % 9 * 20..200, 10)).status == 404).unwrap());
        stream.next();
        assert_eq!(site[0].call("DELETE", "/v1/regions/r", &[], "").status, 204);
    });
    stream.until("op", "clear");
    assert_eq!(site[1].status()["members"][0]["differences"], json!(["the site has no region r"]));
    assert_eq!(site[1].call("PUT", "/v1/regions/r", &[], "").status, 201);
    wait_for("it has heard of the region", || site[2].entry("PUT", "new", &[], "1").status == 201);
    site.members.iter_mut().for_each(Member::kill);
    site.start();
    assert_eq!(ops(&site[0].watch("initial=true").until("op", "live")), ["snapshot new"]);
}

#[test]
fn a_replicated_region_is_whole_on_every_member_and_crosses_to_a_partitioned_one() {
    let (mut site, b) = (Site::new(4, "", |_| "copies = 1".into()), Member::new("b", "").started());
    site.send_to(&b);
    site.start();
    for (member, kind) in [(&site[3], "replicate"), (&b, "partition")] {
        member.run(&["region", "create", "prices", "--type", kind]).unwrap();
    }
    site[0].call("POST", "/v1/regions/prices/entries", &[], bulk(0..50, 1));
    site[1].drain();
    assert_eq!(b.run(&["dump", "prices"]).unwrap().lines().count(), 50);
    site.wait_until_whole();
    let has_all = |member: &Member| {
        (0..50)
            .all(|n| member.call("GET", &format!("/v1/regions/prices/entries/k{n}?local=true"), &[], "").status == 200)
    };
    wait_for("every copy has it", || site.members.iter().all(has_all));
    (0..4).for_each(|place| site.isolate(place));
    assert!(site.members.iter().all(has_all));
    site.heal();
}
