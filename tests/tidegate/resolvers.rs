//! Resolvers and the conflict log.

use serde_json::json;

use crate::harness::{Member, agreed, bulk, fold, linked, ops, wait_for};

/// Has the sites write while neither hears of the other.
fn apart(a: &Member, b: &Member, write: impl FnOnce()) {
    agreed(&[a, b]);
    [a, b].iter().for_each(|site| site.inbound.cut());
    write();
    [a, b].iter().for_each(|site| site.inbound.heal());
    agreed(&[a, b]);
}

/// `a` writes and then `b` does, each unaware of the other. An empty value destroys. Gives what both end with.
fn outcome(a: &Member, b: &Member, base: &str, values: [&str; 2]) -> Option<String> {
    a.put("k", base);
    apart(a, b, || {
        for (site, value) in [a, b].into_iter().zip(values) {
            if value.is_empty() { site.delete("k") } else { site.put("k", value) }
        }
    });
    let [at_a, at_b] = [a, b].map(|site| site.entry("GET", "k", &[], "").headers.get("etag").cloned());
    assert_eq!((at_a, a.get("k")), (at_b, b.get("k")));
    a.get("k")
}

#[test]
fn each_resolver_decides_alike_at_both_sites() {
    let script = r#"{ rhai = "fn resolve(key, all) { #{ value: all[0].value + all[1].value } }" }"#;
    for (resolver, base, values, expected) in [
        ("'last-write-wins'", "0", ["1", ""], None),
        ("{ site-priority = ['a', 'b'] }", "0", ["1", ""], Some("1")),
        ("{ highest = 'n' }", "0", [r#"{"n":10}"#, r#"{"n":9}"#], Some(r#"{"n":10}"#)),
        (
            "'merge-fields'",
            r#"{"o":{"x":1,"y":1}}"#,
            [r#"{"o":{"x":0.10,"y":1}}"#, r#"{"o":{"x":1}}"#],
            Some(r#"{"o":{"x":0.10}}"#),
        ),
        (script, "0", ["1", "2"], Some("3")),
    ] {
        let [a, b] = linked(&format!("resolver = {resolver}"), "ab ba");
        let mut events = b.watch("").live();
        assert_eq!(outcome(&a, &b, base, values).as_deref(), expected, "{resolver}");
        let held = b.dump();
        b.put("end", 0);
        assert_eq!(fold(&events.until("key", "end")), held);
        assert!(!a.has_problem("resolver"));
    }
}

#[test]
fn the_conflict_log_names_each_candidate_and_the_outcome_and_outlasts_a_crash() {
    let [mut a, b] = linked("resolver = { site-priority = ['a'] }", "ab ba");
    let long = format!("\"{}\"", "x".repeat(2_000));
    outcome(&a, &b, "0", ["0.10", ""]);
    outcome(&a, &b, "0", ["1", &long]);
    a.kill();
    a.start();
    let (text, lines) = (a.run(&["conflicts", "r"]).unwrap(), a.command("conflicts r"));
    assert!(lines.len() == 2 && text.contains("\"value\":0.10"), "{text}");
    let [first, second] = [0, 1].map(|at| &lines[0]["candidates"][at]);
    assert_eq!(
        json!([lines[0]["key"], first["site"], second["site"], second["destroyed"]]),
        json!(["k", "a", "b", true])
    );
    assert!(first["time"].as_str().unwrap() <= second["time"].as_str().unwrap());
    assert_eq!((&lines[0]["outcome"], &lines[1]["candidates"][1]["value_bytes"]), (first, &json!(2_002)));
    assert_eq!((b.command("conflicts r").len(), b.metric("region_conflicts_total{region=\"r\"}")), (2, Some(2.0)));
    a.call("GET", "/v1/regions/other/conflicts", &[], "").assert_problem(404, "no region");
}

#[test]
fn the_conflict_log_keeps_only_the_latest() {
    let [a, b] = linked("", "ab ba");
    apart(&a, &b, || [&a, &b].iter().for_each(|site| site.load(bulk(0..10_000, 1))));
    let lines = a.command("conflicts r");
    assert_eq!((lines.len(), &a.region()["conflicts"]), (2 * 4096, &json!(10_000)));
    assert!(lines.is_sorted_by_key(|line| line["time"].as_str()));
}

#[test]
fn a_script_that_fails_lets_the_last_write_win_at_both_sites_and_is_reported() {
    let [a, b] = linked("resolver.rhai = 'fn resolve(key, all) { loop {} }'", "ab ba");
    assert_eq!(outcome(&a, &b, "0", ["1", "2"]).unwrap(), "2");
    for site in [&a, &b] {
        assert!(site.has_problem("the resolver of region r has failed"));
        assert!(site.command("conflicts r")[0]["failure"].as_str().unwrap().contains("100,000 steps"));
        assert_eq!(site.metric("region_resolver_failures_total{region=\"r\"}"), Some(1.0));
    }
}

#[test]
fn a_resolver_is_changed_live_and_the_sites_say_so_while_they_disagree() {
    let [mut a, b] = linked("", "ab ba");
    assert_eq!(outcome(&a, &b, "0", ["1", "2"]).unwrap(), "2");
    let (mut events, tag) = (a.watch("").live(), a.entry("GET", "k", &[], "").headers["etag"].clone());
    std::fs::write(a.path("first.rhai"), "fn resolve(key, all) {\r\n all[0] }").unwrap();
    a.command("region resolver r script first.rhai");
    assert_eq!(ops(&events.take(1)), ["update k"]);
    assert!(a.get("k").unwrap() == "1" && a.entry("GET", "k", &[], "").headers["etag"] != tag);
    wait_for("both say so", || [&a, &b].iter().all(|site| site.has_problem("region r has the resolver")));
    wait_for("its sender says so", || b.sender("a")["problem"].to_string().contains("last-write-wins here and script"));
    a.kill();
    a.start();
    b.run(&["region", "resolver", "r", "script", a.path("first.rhai").to_str().unwrap()]).unwrap();
    wait_for("they agree", || b.get("k").unwrap() == "1" && [&a, &b].iter().all(|site| !site.has_problem("resolver")));
}

#[test]
fn a_resolver_that_cannot_run_is_refused_with_the_reason() {
    let [a] = linked("", "");
    let set = |resolver| a.call("PUT", "/v1/regions/r", &[], json!({ "resolver": resolver }).to_string());
    set(json!({ "script": "tidegate.toml" })).assert_problem(400, "cannot name a file");
    set(json!({ "rhai": "fn resolve(" })).assert_problem(400, "line 1");
    set(json!({ "custom": "mine" })).assert_problem(409, "no resolver named \"mine\"");
    assert_eq!(a.region()["resolver"], "last-write-wins");
    let mut b = Member::new("b", "");
    b.config += "resolver.custom = 'mine'";
    assert!(b.try_start().unwrap_err().contains("region r: no resolver named \"mine\""));
}
