//! Where copies go, and the commands that move them.

use serde_json::Value;
use tidegate_event::Bucket;

use crate::harness::{Site, bulk, wait_for};

fn loads(site: &Site) -> Vec<usize> {
    let voters = site.voters().concat();
    (0..site.members.len()).map(|place| voters.iter().filter(|voter| **voter == place).count()).collect()
}

#[test]
fn copies_are_rebalanced_moved_drained_and_removed_online() {
    let mut site = Site::new(2, "shards = 3", |_| "copies = 2".into());
    site.start();
    site[0].load(bulk(0..2_000, 100));
    site.add("copies = 2");
    site.start();
    let cluster = |arguments: &[&str]| site[1].run(&[&["cluster"], arguments].concat());
    let moves =
        |arguments: &[&str]| serde_json::from_str::<Value>(&cluster(arguments).unwrap()).unwrap()["moves"].take();
    let simulated = moves(&["rebalance", "--simulate"]);
    assert_eq!((simulated.as_array().unwrap().len(), loads(&site)), (2, vec![3, 3, 0]));
    assert_eq!((moves(&["rebalance"]), loads(&site)), (simulated, vec![2, 2, 2]));

    let shard = site.voters().iter().position(|voters| *voters == [0, 1]).unwrap();
    moves(&["move", &shard.to_string(), "m0", "m2"]);
    assert_eq!(site.voters()[shard], [1, 2]);
    wait_for("the old copy is deleted", || !site[0].path(&format!("data/shard-{shard}")).exists());
    assert!(cluster(&["move", &shard.to_string(), "m1", "m2"]).unwrap_err().contains("already has a copy"));
    assert!(cluster(&["drain", "m9"]).unwrap_err().contains("no member m9"));

    moves(&["drain", "m2"]);
    assert_eq!(loads(&site), [3, 3, 0]);
    assert_eq!(site[2].dump().len(), 2_000);
    assert!(cluster(&["drain", "m0"]).unwrap_err().contains("no other member"));
    moves(&["activate", "m2"]);
    moves(&["remove", "m0"]);
    let members: Value = serde_json::from_str(&cluster(&["members"]).unwrap()).unwrap();
    assert_eq!([0, 1, 2].map(|place| members["members"][place]["name"].as_str()), [Some("m1"), Some("m2"), None]);
    wait_for("it knows", || site[0].call("GET", "/readyz", &[], "").body.contains("removed"));
    site[0].stop();
    assert_eq!(site[2].dump().len(), 2_000);
    site[0].start();
    assert!(site[0].failure().contains("has been removed from its site"));
}

#[test]
fn zones_keep_copies_apart_and_lost_ones_are_rebuilt_after_the_delay() {
    let mut site = Site::new(4, "", |place| format!("zone = 'z{}'\nrecovery-delay = '2s'", place.max(1)));
    site.start();
    assert!(site.voters().iter().all(|voters| voters[0] <= 1 && voters[1..] == [2, 3]), "{:?}", site.voters());
    assert_eq!(loads(&site), [2, 2, 4, 4]);
    site[0].load(bulk(0..1_000, 100));
    site[1].kill();
    wait_for("the copies are rebuilt", || site.voters() == [[0, 2, 3]; 4]);
    site.wait_until_whole();
    site[2].kill();
    site.wait_until_ready();
    wait_for("the rebuilt copies serve", || site[0].post(bulk(0..100, 1)).status == 200);
    assert_eq!(site[0].dump().len(), 1_000);
}

#[test]
fn automatic_rebalancing_gives_a_new_member_its_share() {
    let keys = "copies = 1\nauto-rebalance = true";
    let mut site = Site::new(1, "", |_| keys.into());
    site.start();
    site[0].load(bulk(0..500, 100));
    site.add(keys);
    site.start();
    wait_for("the copies are spread", || loads(&site) == [2, 2]);
    assert_eq!(site[1].dump().len(), 500);
}

#[test]
fn the_map_leads_to_each_keys_shard_and_fixed_tags_stay_on_their_members() {
    let partition = "[partition.europe]\ntags = ['eu', 'uk']\nmembers = ['m2', 'm1']\n[region.other]";
    let mut site = Site::new(3, "shards = 3", |_| format!("copies = 1\n{partition}"));
    site.start();
    let map = || site[0].call("GET", "/v1/cluster/map", &[], "").json();
    wait_for("the first member leads", || map()["shards"]["3"]["leader"] == "m2");
    let map = map();
    assert_eq!(
        (&map["tags"]["uk"], &site.voters()[3], &map["members"]["m2"]),
        (&"3".into(), &vec![1, 2], &site[2].url.as_str().into())
    );

    let owner =
        |key: &str| &map["shards"][map["buckets"][usize::from(Bucket::of(key).number())].as_str().unwrap()]["leader"];
    let mut keys: Vec<_> =
        (0..20).map(|tag| (format!("%7Bc{tag}%7Dx"), owner(&format!("{{c{tag}}}")) != "m0")).collect();
    keys.extend(["a%7Beu%7D", "%7Buk%7Db"].map(|key| (key.to_owned(), true)));
    let paths = |key: &str| ["r", "other"].map(|region| format!("/v1/regions/{region}/entries/{key}"));
    keys.iter()
        .flat_map(|(key, _)| paths(key))
        .for_each(|path| assert_eq!(site[1].call("PUT", &path, &[], "1").status, 201));
    site[0].kill();
    for (key, survives) in keys {
        assert_eq!(paths(&key).map(|path| site[1].call("GET", &path, &[], "").status == 200), [survives; 2], "{key}");
    }
}
