//! Locks, fencing, and global scope.

use serde_json::{Value, json};

use crate::harness::{Answer, Member, Site, bulk, linked, wait_for};

#[track_caller]
fn take(site: &Member, claim: Value) -> String {
    let answer = site.send("locks", claim);
    assert_eq!(answer.status, 201, "{answer:?}");
    answer.json()["token"].to_string()
}

fn fenced(site: &Member, key: &str, token: &str) -> Answer {
    site.entry("PUT", key, &[("tidegate-fence", token)], token)
}

#[test]
fn a_paused_holders_late_write_is_fenced_off_at_every_shard_and_through_a_failover() {
    let mut site = Site::of_three("shards = 3");
    site.start();
    let late = take(&site[0], json!({ "name": "job", "lease": "1h" }));
    assert_eq!(fenced(&site[1], "k", &late).status, 201);
    site[2].send("locks", json!({ "name": "job" })).assert_problem(409, "is held until");
    site[0].command(&format!("lock renew {late} --lease 1s"));
    let next = take(&site[1], json!({ "name": "job", "lease": "1h", "wait": "1m" }));
    assert!(next.parse::<u64>().unwrap() > late.parse().unwrap());
    let leader = site.leader(3);
    site[leader].kill();
    let other = &site[(leader + 1) % 3];
    wait_for("the holder writes on", || (0..12).all(|n| fenced(other, &format!("k{n}"), &next).status < 300));
    (0..12).for_each(|n| fenced(other, &format!("k{n}"), &late).assert_problem(409, "fenced off"));
    let ops = json!({ "ops": [{ "region": "r", "key": "k", "value": 0 }] }).to_string();
    assert_eq!(other.call("POST", "/v1/transactions", &[("tidegate-fence", &late)], ops).json()["reason"], "fenced");
    assert!(other.run(&["lock", "renew", &late]).unwrap_err().contains("holds no lock"));
    assert_eq!(other.command("lock list")[0]["locks"][0]["token"].to_string(), next);
    other.command(&format!("lock release {next}"));
    assert!(other.run(&["put", "r", "k", "0", "--fence", &next]).unwrap_err().contains("fenced off"));
    assert_eq!(other.get("k"), Some(late));
}

#[test]
fn a_regions_lock_and_those_of_its_keys_exclude_each_other_and_outlast_a_crash() {
    let [mut a] = linked("[region.s]", "");
    let key = a.command("lock take --region r --key k")[0]["token"].to_string();
    a.kill();
    a.start();
    a.send("locks", json!({ "region": "r", "wait": "50ms" })).assert_problem(409, "a key of region r is held");
    take(&a, json!({ "region": "s" }));
    a.send("locks", json!({ "region": "s", "key": "k" })).assert_problem(409, "lock on region s is held");
    (0..8).for_each(|n| fenced(&a, &format!("other{n}"), &key).assert_problem(409, "fenced off"));
    // Without global scope, a lock binds only those who ask for it.
    a.put("k", 1);
    assert_eq!((fenced(&a, "k", &key).status, a.metric("locks_held")), (200, Some(2.0)));
    for (claim, status, cause) in [
        (json!({ "key": "k" }), 400, "give a `name`"),
        (json!({ "region": "none" }), 404, "no region"),
        (json!({ "name": "n", "lease": "0s" }), 400, "`lease`"),
    ] {
        a.send("locks", claim).assert_problem(status, cause);
    }
    a.entry("PUT", "k", &[("tidegate-fence", "x")], "1").assert_problem(400, "Tidegate-Fence");
}

#[test]
fn under_global_scope_a_write_waits_for_the_holder_and_no_line_is_written_twice() {
    let [a, b] = linked("scope = 'global'", "ba");
    let (token, mut events) = (take(&a, json!({ "region": "r", "key": "k50" })), a.watch("").live());
    std::thread::scope(|scope| {
        let load = scope.spawn(|| a.load(bulk(0..100, 0)));
        wait_for("the lines before it are written", || a.keys().len() >= 50);
        assert_eq!(fenced(&a, "k50", &token).status, 201);
        assert!(!load.is_finished());
        a.command(&format!("lock release {token}"));
    });
    a.put("end", 0);
    assert_eq!((events.until("key", "end").len(), a.get("k50").unwrap()), (101, "\"50\"".into()));
    a.command("region set r lock-timeout=50ms");
    take(&a, json!({ "region": "r" }));
    a.entry("DELETE", "k1", &[], "").assert_problem(409, "locked by another holder");
    a.send("transactions", json!({ "ops": [{ "region": "r", "key": "k1", "value": 0 }] }))
        .assert_problem(409, "locked");
    b.put("remote", 1);
    wait_for("another site's write does not wait", || a.get("remote").is_some());
}

#[test]
fn those_who_take_turns_by_a_lock_lose_no_update() {
    let [a] = linked("", "");
    a.put("count", 0);
    let increment = || {
        let token = take(&a, json!({ "region": "r", "key": "count", "wait": "1m" }));
        a.put("count", a.get("count").unwrap().parse::<u32>().unwrap() + 1);
        assert_eq!(a.call("DELETE", &format!("/v1/locks/{token}"), &[], "").status, 204);
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| (0..10).for_each(|_| increment())))));
    assert_eq!(a.get("count").unwrap(), "40");
}

#[test]
fn a_restored_site_has_no_leases_and_nothing_takes_a_token_that_it_does_not_check() {
    let [mut a] = linked("[function.f]\nrhai = 'fn run(keys, args) { 1 }'", "");
    let token = take(&a, json!({ "name": "job" }));
    a.command("backup copy");
    a.kill();
    std::fs::remove_dir_all(a.path("data")).unwrap();
    a.run_with_config("restore copy --config tidegate.toml").unwrap();
    a.start();
    fenced(&a, "k", &token).assert_problem(409, "fenced off");
    for (line, cause) in [
        ("function run f --region r --key k", "fenced off"),
        ("region clear r", "cannot be fenced"),
        ("region destroy r", "cannot be fenced"),
    ] {
        let error = a.run(&Vec::from_iter(line.split(' ').chain(["--fence", &token]))).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(take(&a, json!({ "name": "job" })) > token);
}

#[test]
fn a_renewal_that_gives_no_lease_never_shortens_one() {
    let a = Member::new("a", "shards = 1").started();
    let expires = |lease: &Value| lease["expires"].as_str().unwrap().to_owned();
    let hour = a.send("locks", json!({ "name": "long", "lease": "1h" })).json();
    let token = &hour["token"];
    assert_eq!(expires(&a.command(&format!("lock renew {token}"))[0]), expires(&hour));
    assert_eq!(expires(&a.call("POST", &format!("/v1/locks/{token}/renew"), &[], "").json()), expires(&hour));
    assert!(expires(&a.command(&format!("lock renew {token} --lease 1m"))[0]) < expires(&hour));
    let minute = a.send("locks", json!({ "name": "short", "lease": "1m" })).json();
    assert!(expires(&a.command(&format!("lock renew {}", minute["token"]))[0]) > expires(&minute));
}
