//! Tokens, and web pages of other origins.

use std::io::Read;

use serde_json::{Value, json};

use crate::harness::{Answer, Member, Site, wait_for};

const TOKENS: &str = "[region.hidden]\n[region.'sales/eu']\n[token.reader]\nsecret = 'reader-secret'\nread = ['r', 'sales/*']\n\
                      [token.writer]\nsecret = 'writer-secret'\nwrite = ['r']\n[token.idle]\nsecret = 'idle-secret'\n";

fn guarded() -> Member {
    let mut member = Member::new("a", "");
    member.config += TOKENS;
    member.require_token();
    member.started()
}

fn call(member: &Member, token: &str, line: &str, body: Value) -> Answer {
    let (method, path) = line.split_once(' ').unwrap();
    member.call(method, path, &[("authorization", &format!("Bearer {token}-secret"))], body.to_string())
}

/// A test of the server holds the document to the router.
#[test]
fn every_route_asks_for_a_token_but_the_probes_and_the_consoles_files() {
    let mut member = guarded();
    member.command("subscription create x r");
    let (document, mut open) = (member.call("GET", "/openapi.json", &[], "").json(), Vec::new());
    member.token = None;
    for (pattern, item) in document["paths"].as_object().unwrap() {
        let path = pattern.replace("{region}", "r").replace("{file}", "main.js");
        let path: String =
            path.split(['{', '}']).enumerate().map(|(at, part)| if at % 2 == 0 { part } else { "x" }).collect();
        for (method, operation) in item.as_object().unwrap().iter().filter(|(key, _)| *key != "parameters") {
            let method = method.to_uppercase();
            let status = |headers: &[_]| member.request(&method, &path, headers, b"{}").unwrap().status().as_u16();
            if status(&[]) != 401 {
                open.push(pattern.as_str());
                continue;
            }
            assert_eq!(status(&[("authorization", "Bearer root-secre")]), 401, "{method} {path}");
            let outsiders: &[_] = match operation["x-access"].as_str().unwrap() {
                "Admin" => &["idle", "reader", "writer"],
                "Read" => &["idle", "writer"],
                "Write" => &["idle", "reader"],
                access => {
                    assert!(access == "Reads" || method == "GET", "{method} {path}");
                    &[]
                }
            };
            for token in outsiders {
                assert_eq!(
                    call(&member, token, &format!("{method} {path}"), json!({})).status,
                    403,
                    "{token}: {method} {path}"
                );
            }
        }
    }
    assert_eq!(open, ["/", "/console/{file}", "/healthz", "/readyz"]);
    assert!(member.call("GET", "/v1/status", &[], "").header("www-authenticate").starts_with("Bearer"));
}

#[test]
fn a_token_reads_only_its_regions_in_joins_subqueries_and_subscriptions() {
    let a = guarded();
    assert_eq!(call(&a, "writer", "PUT /v1/regions/r/entries/k", json!({ "n": 1 })).status, 201);
    a.command("put hidden k {\"n\":1}");
    call(&a, "writer", "PUT /v1/regions/hidden/entries/k", json!(1)).assert_problem(403, "token writer may not write");
    assert_eq!(call(&a, "reader", "GET /v1/regions/sales%2Feu/entries", json!(0)).status, 200);
    let query = |text: &str| call(&a, "reader", "POST /v1/query", json!({ "query": text }));
    assert_eq!(query("SELECT n FROM /r").json()["rows"], json!([1]));
    for text in [
        "SELECT * FROM /hidden",
        "SELECT x.n FROM /r x, /hidden y WHERE x.n = y.n",
        "SELECT * FROM /r WHERE n IN (SELECT n FROM /hidden)",
        "SELECT * FROM /r WHERE n = 2 AND n IN (SELECT n FROM /hidden)",
    ] {
        query(text).assert_problem(403, "may not read region \"hidden\"");
    }

    call(&a, "reader", "POST /v1/query", json!({ "query": "SELECT * FROM /hidden", "explain": true }))
        .assert_problem(403, "hidden");

    a.command("subscription create private hidden");
    assert_eq!(call(&a, "reader", "PUT /v1/subscriptions/own", json!({ "region": "r" })).status, 201);
    for (line, body) in [
        ("PUT other", json!({ "region": "hidden" })),
        ("PUT own/queries/q", json!({ "region": "hidden" })),
        ("PUT private", json!({ "region": "r" })),
        ("PUT private/queries/q", json!({ "region": "r" })),
        ("DELETE private/queries/q", json!({})),
        ("GET private", json!({})),
        ("GET private/events", json!({})),
        ("POST private/ack", json!({ "id": "x" })),
        ("POST private/skip", json!({})),
        ("DELETE private", json!({})),
    ] {
        call(&a, "reader", &line.replace(' ', " /v1/subscriptions/"), body).assert_problem(403, "hidden");
    }
    let listed = call(&a, "reader", "GET /v1/subscriptions", json!({})).body;
    assert!(listed.contains("own") && !listed.contains("private"), "{listed}");
}

#[test]
fn a_token_that_is_taken_away_ends_its_streams_at_every_member_and_stays_away() {
    let mut site = Site::of_three("shards = 1");
    for member in &mut site.members {
        member.config += TOKENS;
        member.require_token();
    }
    site.start();
    let stream =
        site[1].request("GET", "/v1/regions/r/events", &[("authorization", "Bearer reader-secret")], b"").unwrap();
    let before = site[0].config.clone();
    site[0].config = before.replace("reader-secret", "fresh-secret");
    site[0].run_with_config("apply tidegate.toml").unwrap();
    assert!(stream.into_body().into_reader().read_to_end(&mut Vec::new()).is_err());
    site[2].kill();
    site.start();
    for member in site.running() {
        let status = |token| call(member, token, "GET /v1/regions/r/entries", json!(0)).status;
        wait_for("only the new secret is taken", || ["reader", "fresh"].map(status) == [401, 200]);
    }
}

#[test]
fn administration_is_logged_by_name_and_no_secret_is_told() {
    let mut a = Member::new("a", "");
    a.require_token();
    a.environment.push(("RUST_LOG", "debug".into()));
    a.config += &format!(
        "[listener.l]\nwebhook = 'http://{}/path-secret?query-secret'\nsecret = 'hmac-secret'\nheaders.X-Key = 'header-secret'\n",
        a.front.address
    );
    a.start();
    a.put("k", 1);
    wait_for("the listener fails", || a.listener("l")["problem"].is_string());
    a.command("listener pause l");
    a.config = a.config.replace("hmac-secret", "other-secret");
    let mut told =
        a.run_with_config("apply tidegate.toml").unwrap() + &a.run_with_config("check tidegate.toml").unwrap();
    told += &call(&a, "wrong", "GET /v1/status", json!(0)).body;
    told.extend(["/v1/status", "/metrics", "/v1/listeners/l"].map(|path| a.call("GET", path, &[], "").body));
    for broken in [
        "secret = 'two-secret words'",
        "secret = unquoted-secret",
        "secret = ['list-secret']",
        "secrets = 'typo-secret'",
        "[token]\nu = 'bare-secret'",
    ] {
        let text = format!("site.name = 'a'\n[token.t]\n{broken}\n");
        told += &a.call("POST", "/v1/configuration", &[], &text).body;
        std::fs::write(a.path("broken.toml"), text).unwrap();
        told += &a.run(&["check", "broken.toml"]).unwrap_err();
    }
    told += &a.log();
    assert_eq!(told.lines().find(|line| line.contains("-secret")), None);
    assert!(told.contains("token=\"root\" action=\"POST /v1/listeners/l/pause\""), "{told}");
}

#[test]
fn a_port_beyond_loopback_needs_authentication_or_an_override() {
    let mut a = Member::new("a", "");
    for (table, remedy, keys) in [
        ("[api]", "[token.NAME]", "tls = false\n[token.t]\nsecret = 's'"),
        ("[receiver]", "[tls]", "insecure = true"),
        ("[cluster]\nmember = 'm'\nadvertise = 'm.invalid:1'\nmembers = ['m.invalid:1']", "[tls]", "insecure = true"),
    ] {
        a.config = format!("site.name = 'a'\n{table}\nlisten = '0.0.0.0:1'\n");
        let refusal = a.try_start().unwrap_err();
        assert!(
            refusal.lines().last().is_some_and(|line| line.contains(remedy) && line.contains("insecure = true")),
            "{refusal}"
        );
        a.config += keys;
        a.run_with_config("check tidegate.toml").unwrap();
    }
}

#[test]
fn tokens_beyond_loopback_need_tls_unless_the_file_declines_it() {
    let mut a = Member::new("a", "").started();
    for keys in ["", "insecure = true"] {
        a.config =
            format!("site.name = 'a'\n[api]\nlisten = '0.0.0.0:1'\n{keys}\n[token.t]\nsecret = 's'\nadmin = true");
        for line in ["check tidegate.toml", "serve --config tidegate.toml", "apply tidegate.toml"] {
            let refusal = a.run_with_config(line).unwrap_err();
            assert!(refusal.contains("line 3") && refusal.contains("`tls = false`"), "{refusal}");
        }
    }
}

#[test]
fn a_page_of_another_origin_can_neither_read_nor_write_unless_it_is_listed() {
    let mut a = Member::new("a", "");
    a.add_keys("api", "origins = ['https://app.example']");
    a.start();
    let foreign: [&[_]; 5] = [
        &[("origin", "https://other.example")],
        &[("origin", "null")],
        &[("origin", "http://127.0.0.1:1")],
        &[("sec-fetch-site", "cross-site")],
        &[("host", "rebound.example:7070"), ("origin", "http://rebound.example:7070")],
    ];
    for headers in foreign {
        for method in ["GET", "POST"] {
            let answer = a.call(method, "/v1/regions/r/entries", headers, r#"{"key":"k","value":1}"#);
            answer.assert_problem(403, "`origins`");
            assert!(!answer.headers.contains_key("access-control-allow-origin"));
        }
    }
    assert_eq!(a.get("k"), None);
    assert_eq!(a.entry("PUT", "k", &[("origin", &a.url)], "1").status, 201);
    for method in ["OPTIONS", "PUT"] {
        let answer = a.entry(method, "k", &[("origin", "https://app.example"), ("sec-fetch-site", "cross-site")], "2");
        assert_eq!((answer.status / 100, answer.header("access-control-allow-origin")), (2, "https://app.example"));
    }
}
