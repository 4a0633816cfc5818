//! The files of `dashboards/`, under a real Prometheus.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::harness::{Running, agent, bulk, linked_pair, outcome, wait_for};

fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("dashboards").join(path)
}

/// Every panel's queries, as Grafana would fill them in for site `a` and its sender.
fn queries() -> Vec<String> {
    let dashboards =
        fs::read_dir(shipped("grafana/dashboards")).unwrap().map(|file| fs::read(file.unwrap().path()).unwrap());
    let panels = dashboards
        .flat_map(|json| serde_json::from_slice::<Value>(&json).unwrap()["panels"].as_array().unwrap().clone());
    let variables = [("$__rate_interval", "10s"), ("$site", "london"), ("$sender", "b"), ("$queue", ".*")];
    let fill = |target: Value| {
        variables
            .iter()
            .fold(target["expr"].as_str().unwrap().to_owned(), |query, (name, value)| query.replace(name, value))
    };
    panels.flat_map(|panel| panel["targets"].as_array().unwrap().clone()).map(fill).collect()
}

#[test]
fn every_alert_has_a_test_and_an_entry_in_the_runbook() {
    let [rules, tests] =
        ["alerts.yml", "alerts.test.yml"].map(|file| fs::read_to_string(shipped("prometheus").join(file)).unwrap());
    let alerts: Vec<_> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: Tidegate")).collect();
    let is_covered = |alert: &str| {
        tests.contains(&format!("- alertname: Tidegate{alert}\n"))
            && include_str!("../../docs/monitoring.md").contains(&format!("| `{alert}` |"))
    };
    assert_eq!((alerts.len() > 10, alerts.iter().find(|alert| !is_covered(alert))), (true, None));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_the_configuration_and_the_tests_of_the_alerts() {
    let (a, _b) = linked_pair("");
    a.command("subscription create s r");
    a.command(&format!("source add idle --region r --topic t --brokers {}", a.front.address));

    wait_for("the link has been measured", || a.metric("link_round_trip_seconds{sender=\"b\"}").is_some());
    fs::write(a.path("metrics"), a.call("GET", "/metrics", &[], "").body).unwrap();
    outcome(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(a.path("metrics")).unwrap())).unwrap();
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        outcome(Command::new("promtool").args(arguments).current_dir(shipped("prometheus"))).unwrap();
    }
}

#[test]
#[ignore = "needs Prometheus"]
fn every_panel_has_data_and_cutting_the_link_fires_the_alert() {
    let (a, b) = linked_pair("");
    a.command("subscription create s r");
    a.command(&format!("source add idle --region r --topic t --brokers {}", a.front.address));

    let configuration = fs::read_to_string(shipped("prometheus/prometheus.yml")).unwrap().replace(": 5s", ": 1s");
    let configuration = configuration
        .replace("127.0.0.1:7070", &a.url["http://".len()..])
        .replace("127.0.0.1:7170", &b.url["http://".len()..]);
    fs::write(a.path("prometheus.yml"), configuration).unwrap();
    fs::copy(shipped("prometheus/alerts.yml"), a.path("alerts.yml")).unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", "exec prometheus --config.file=prometheus.yml --storage.tsdb.path=series --web.listen-address=127.0.0.1:0 2>prometheus.log"]);
    let (_prometheus, mut address) = (Running::spawn(command.current_dir(a.path(""))), None);
    wait_for("Prometheus is ready", || {
        let log = fs::read_to_string(a.path("prometheus.log")).unwrap_or_default();
        address = log
            .split("msg=\"Listening on\" address=")
            .nth(1)
            .and_then(|rest| Some(rest.split_once('\n')?.0.to_owned()));
        address.is_some() && log.contains("ready to receive")
    });
    let ask = |query: &str| {
        let answer =
            agent().get(format!("http://{}/api/v1/query", address.as_ref().unwrap())).query("query", query).call();
        let answer: Value = serde_json::from_str(&answer.unwrap().body_mut().read_to_string().unwrap()).unwrap();
        answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {answer}")).clone()
    };
    let queries = queries();
    assert!(queries.len() > 50);
    for query in queries {
        wait_for(&query, || {
            [&a, &b].iter().for_each(|site| site.load(bulk(0..20, 100)));
            ask(&query).iter().any(|series| series["value"][1] != "NaN")
        });
    }
    let alert = r#"ALERTS{alertname="TidegateLinkDown", alertstate="firing"}"#;
    assert_eq!(ask(alert).len(), 0);
    b.inbound.cut();
    wait_for("the alert fires", || !ask(alert).is_empty());
    assert_eq!(
        Vec::from_iter(
            ask(alert).iter().map(|series| format!("{} {}", series["metric"]["site"], series["metric"]["queue"]))
        ),
        [r#""london" "b""#]
    );
}
