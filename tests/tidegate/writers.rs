//! Writers in Rhai.

use serde_json::json;

use crate::harness::{agreed, linked, wait_for};

const SCRIPT: &str = r#"
fn before_write(write) {
    if write.op == "destroy" && write.old.n > 0 { throw `${write.key} is not empty`; }
    if write.value?.n < 0 { throw "it is overdrawn"; }
    if write.client != () { #{ patch: #{ by: write.client } } }
}
fn before_commit(writes) {
    let sum = 0;
    for write in writes { sum += (write.value?.n ?? 0) - (write.old?.n ?? 0); }
    if sum != 0 { throw `it is off by ${sum}`; }
}"#;

#[test]
fn a_writer_vetoes_and_amends_this_sites_writes_and_transactions() {
    let [mut a, b] = linked("", "ab ba");
    std::fs::write(a.path("check.rhai"), format!("\u{feff}{}", SCRIPT.replace('\n', "\r\n"))).unwrap();
    a.config = a.config.replace("[region.r]\n", "[region.r]\nwriter.script = 'check.rhai'\n");
    a.kill();
    a.start();
    a.entry("PUT", "k", &[("tidegate-client", "me")], r#"{"z":1.10,"n":5}"#);
    assert_eq!(a.get("k").unwrap(), r#"{"z":1.10,"n":5,"by":"me"}"#);
    a.entry("PATCH", "k", &[], r#"{"n":-1}"#).assert_problem(422, "key \"k\" is refused: it is overdrawn");
    a.entry("DELETE", "k", &[], "").assert_problem(422, "k is not empty");
    a.post(r#"{"key":"x","value":{"n":-1}}"#).assert_problem(422, "overdrawn");
    let transfer = |from: i64, to: i64| {
        let ops = [("k", from), ("k", to)].map(|(key, n)| json!({ "region": "r", "key": key, "value": { "n": n } }));
        a.send("transactions", json!({ "ops": ops }))
    };
    transfer(1, 7).assert_problem(422, "off by 2");
    transfer(-1, 5).assert_problem(422, "ops[0]");
    assert_eq!((transfer(1, 5).status, a.metric("refusals_total{reason=\"vetoed\"}")), (200, Some(5.0)));
    b.put("theirs", r#"{"n":-1}"#);
    wait_for("another site's write is not judged again", || agreed(&[&a, &b]).len() == 2);
    assert_eq!(a.command("apply tidegate.toml")[0]["changes"], json!([]));
    a.command("region set r writer=");
    a.delete("k");
    std::fs::write(a.path("check.rhai"), "fn write(w) {}").unwrap();
    assert!(a.run(&["region", "set", "r", "writer.script=check.rhai"]).unwrap_err().contains("must define"));
}
