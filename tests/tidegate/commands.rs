//! The command line.

use std::fs;
use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::harness::{Link, Member, Running, bulk, linked_pair, ops, outcome, tidegate, wait_for};

#[test]
fn put_get_delete_and_dump_keep_keys_and_values_exact() {
    let a = Member::new("a", "").started();
    for (key, value) in [("a/b ü?%", r#"{"z":0.10,"a":12345678901234567890123}"#), ("..", "-1")] {
        a.run(&["put", "r", key, value]).unwrap();
        assert_eq!(a.run(&["get", "r", key]).unwrap(), format!("{value}\n"));
        assert_eq!(a.run(&["dump", "r", "--json"]).unwrap(), format!("{{\"key\":\"{key}\",\"value\":{value}}}\n"));
        a.run(&["delete", "r", key]).unwrap();
        assert!(a.run(&["get", "r", key]).unwrap_err().contains("has no key"));
    }
    wait_for("the command prints the status", || {
        serde_json::from_str::<Value>(&a.run(&["status", "--json"]).unwrap()).unwrap() == a.status()
    });
}

#[test]
fn a_failing_command_names_the_cause() {
    let mut a = Member::new("a", "").started();
    for (arguments, cause) in [
        (&["get", "missing", "k"][..], "no region \"missing\""),
        (&["put", "r", "k", "text"], "a string needs its quotes"),
        (&["load", "r", "absent.csv", "--key", "id"], "cannot read absent.csv"),
        (&["status", "--url", "127.0.0.1:1"], "is not a URL"),
        (&["watch", "missing"], "no region"),
    ] {
        let errors = a.run(arguments).unwrap_err();
        assert!(errors.starts_with("error: ") && errors.contains(cause), "{errors}");
    }
    a.kill();
    let nowhere = Link::new();
    let errors = a.run(&["status", "--url", &format!("http://{}", nowhere.address)]).unwrap_err();
    assert!(errors.contains(&format!("the connection to http://{} failed", nowhere.address)), "{errors}");
}

#[test]
fn the_examples_check_and_load() {
    let (a, examples) = (Member::new("a", "").started(), Path::new(env!("CARGO_MANIFEST_DIR")).join("examples"));
    for file in ["london", "tokyo", "cluster/a", "cluster/b", "cluster/c"] {
        assert!(
            outcome(tidegate().arg("check").arg(examples.join(format!("{file}.toml")))).unwrap().contains("is valid")
        );
    }
    let loaded = a.run(&["load", "r", examples.join("orders.csv").to_str().unwrap(), "--key", "id"]).unwrap();
    assert_eq!(loaded, "{\"written\":4}\n");
    assert_eq!(a.get("o-101").unwrap(), r#"{"id":"o-101","item":"green tea","quantity":2,"price":4.50,"paid":true}"#);
}

#[test]
fn a_wrong_configuration_key_is_refused_by_check_and_by_serve() {
    let mut a = Member::new("a", "memroy = '1GiB'");
    let refusal = "tidegate.toml, line 3: unknown key `memroy`; did you mean `memory`?";
    assert!(a.try_start().unwrap_err().contains(refusal));
    assert!(a.run(&["check", "tidegate.toml"]).unwrap_err().contains(refusal));
    assert!(!a.path("data").exists());
}

#[test]
fn load_takes_a_dump_and_stops_at_a_bad_line_with_the_rest_loaded() {
    let a = Member::new("a", "").started();
    fs::write(a.path("dump"), bulk(0..9_000, 300) + "{oops\n" + &bulk(9_000..9_010, 1)).unwrap();
    let errors = a.run(&["load", "r", "dump"]).unwrap_err();
    assert!(errors.contains("dump, line 9001: malformed JSON") && errors.contains("before that: 9,000"), "{errors}");
    assert_eq!(a.dump().len(), 9_000);
}

#[test]
fn watch_prints_events_and_misses_none_when_its_member_restarts() {
    let mut a = Member::new("a", "").started();
    a.put("early", 1);
    let url = format!("http://{}", a.door.address);
    let (mut watch, lines) = Running::spawn(tidegate().args(["watch", "r", "--initial", "--url", &url]));
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line).unwrap());
    assert_eq!(ops(&lines.by_ref().take(2).collect::<Vec<_>>()), ["snapshot early", "live"]);
    a.door.cut();
    a.kill();
    a.start();
    a.put("meanwhile", "null");
    a.door.heal();
    let event = lines.next().unwrap();
    assert_eq!((&event["key"], event.get("value")), (&json!("meanwhile"), Some(&json!(null))));
    a.run(&["region", "destroy", "r", "--force"]).unwrap();
    assert_eq!(ops(&lines.collect::<Vec<_>>()), ["live", "clear"]);
    assert!(watch.0.wait().unwrap().success());
}

#[test]
fn the_demo_ends_by_itself_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let shown = outcome(tidegate().arg("demo").env("TMPDIR", folder.path())).unwrap();
    for part in ["20,001 pending", "The sites agree: each holds the same 40,002 entries", "\"quantity\":9", "Try next"]
    {
        assert!(shown.contains(part), "{shown}");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn the_demo_can_keep_its_sites_up() {
    let folder = tempfile::tempdir().unwrap();
    let (mut demo, mut lines) = Running::spawn(tidegate().args(["demo", "--keep"]).env("TMPDIR", folder.path()));
    let suggestion = lines.find(|line| line.contains("curl ")).unwrap();
    let url = suggestion.split_whitespace().last().unwrap().split("/v1").next().unwrap();
    let changes = || {
        let page =
            crate::harness::agent().get(format!("{url}/metrics")).call().unwrap().body_mut().read_to_string().unwrap();
        page.lines().filter(|line| line.starts_with("tidegate_region_changes_total")).collect::<String>()
    };
    let before = changes();
    crate::harness::wait_for("orders keep coming", || changes() != before);
    assert!(outcome(tidegate().args(["get", "orders", "o-2", "--url", url])).unwrap().contains("rice"));
    kill_process(Pid::from_child(&demo.0), Signal::INT).unwrap();
    assert!(demo.0.wait().unwrap().success());
}

#[test]
fn bench_reports_its_figures_on_temporary_sites_and_on_running_ones() {
    let (a, b) = linked_pair("");
    for sites in [&[][..], &["--to", &b.url, "--region", "r"]] {
        let report = a.run(&[&["bench", "--writes=2500", "--keys=700", "--samples=20"], sites].concat()).unwrap();
        let report: Value = serde_json::from_str(&report).unwrap();
        let [rate, p50, p99] = ["events_per_second", "p50_ms", "p99_ms"].map(|name| report[name].as_f64().unwrap());
        assert!(rate > 0.0 && 0.0 < p50 && p50 <= p99, "{report}");
    }
    assert_eq!(b.dump().len(), 700);
}
