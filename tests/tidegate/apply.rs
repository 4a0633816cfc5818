//! Changing a running site from a file.

use serde_json::Value;

use crate::harness::{Member, Site, Webhook, agreed, bulk, wait_for};

/// Each change as `add region x`, with a `!` if it is held back.
fn changes(member: &Member, flags: &str) -> Vec<String> {
    let answer: Value =
        serde_json::from_str(&member.run_with_config(&format!("apply tidegate.toml{flags}")).unwrap()).unwrap();
    let line = |change: &Value| {
        ["action", "kind", "name"].map(|key| change[key].as_str().unwrap()).join(" ")
            + if change["held"].is_null() { "" } else { "!" }
    };
    answer["changes"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_file_adds_regions_queues_and_tokens_to_a_running_cluster_for_good() {
    let (mut site, b, hook) = (Site::of_three("shards = 2"), Member::new("b", "").started(), Webhook::new());
    site.start();
    site[0].put("early", 1);
    assert_eq!(changes(&site[1], ""), [""; 0]);
    std::fs::write(site[1].path("first.rhai"), "fn resolve(key, candidates) { candidates[0] }").unwrap();
    site[1].config += &format!("[region.x]\nresolver.script = 'first.rhai'\nindexes.n = 'n'\n{}", hook.table("l", ""));
    site[1].send_to(&b, "regions = ['r']");
    site[1].require_token();
    let expected = ["add region x", "add sender b", "add listener l", "add token root"];
    let listed =
        |flags| Vec::from_iter(changes(&site[1], flags).into_iter().filter(|change| change != "add index x/n"));
    assert_eq!(listed(" --dry-run"), expected);
    assert!(site[0].sender("b").is_null());
    assert_eq!(listed(""), expected);
    assert_eq!(listed(""), [""; 0]);

    wait_for("the others need the token", || {
        site.running().skip(2).all(|member| member.entry("GET", "k", &[], "").status == 401)
    });
    site.members.iter_mut().for_each(Member::kill);
    site.members.iter_mut().for_each(|member| member.token = Some("root-secret"));
    site.start();
    site[2].put("late", 2);
    assert_eq!(agreed(&[&site[0], &b]).len(), 2);
    assert_eq!(hook.events()[0]["key"], "late");
    assert_eq!(changes(&site[1], ""), [""; 0]);
}

#[test]
fn nothing_is_dropped_without_force() {
    let (mut a, b) = (Member::new("a", ""), Member::new("b", ""));
    let plain = a.config.clone();
    a.config += "[region.x]\n[listener.l]\nfile = 'l.ndjson'\npaused = true\n";
    a.send_to(&b, "");
    a.require_token();
    a.start();
    a.load(bulk(0..10, 1));
    a.command("put x k 1");
    a.config = plain + "[region.y]\n[listener.l]\nfile = 'l.ndjson'\nwhere = 'SELECT * FROM /r WHERE n > 1'\n";
    let expected = ["remove region x!", "add region y", "remove sender b!", "change listener l!", "remove token root!"];
    assert_eq!(changes(&a, " --dry-run"), expected);
    assert!(
        a.run_with_config("apply tidegate.toml").unwrap_err().contains("4 of 5 changes were held back, and 1 made")
    );
    assert_eq!((a.command("dump x").len(), a.command("dump y").len()), (1, 0));
    assert_eq!([&a.sender("b")["pending"], &a.listener("l")["pending"]], [11, 11]);

    assert_eq!(changes(&a, " --force").len(), 4);
    assert!(a.run(&["dump", "x"]).is_err() && a.sender("b").is_null());
    assert_eq!(a.listener("l")["state"], "paused");
}

#[test]
fn a_file_that_does_not_fit_changes_nothing() {
    let mut a = Member::new("a", "").started();
    let usual = a.config.clone() + "[region.x]\n";
    for (from, to, cause) in [
        ("name = 'a'", "name = 'b'", "is for site b"),
        ("name = 'a'", "name = 'a'\nshards = 9", "which is fixed"),
        ("[region.r]", "[region.r]\ntpye = 1", "line 9"),
        ("[region.r]", "[region.r]\nresolver.custom = 'unknown'", "unknown"),
    ] {
        a.config = usual.replace(from, to);
        let refusal = a.run_with_config("apply tidegate.toml --force").unwrap_err();
        assert!(refusal.contains(cause) && a.run(&["dump", "x"]).is_err(), "{refusal}");
    }
    a.config = usual
        .replace("name = 'a'", "name = 'a'\nmemory = '64MiB'")
        .replace("[region.r]", "[region.r]\ntype = 'replicate'");
    assert_eq!(changes(&a, " --force --dry-run"), ["change region r!", "add region x", "change member a!"]);
    a.call("POST", "/v1/configuration", &[], "site.name = 'a'\nregion.r.resolver.script = 'log'")
        .assert_problem(400, "cannot name a file");
}
