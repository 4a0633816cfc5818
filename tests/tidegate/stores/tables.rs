//! Tables whose columns are fields.

use serde_json::json;

use super::site;
use crate::harness::{Database, wait_for};

on_both!(
    columns_keep_their_types_exactly_and_what_does_not_fit_is_refused,
    what_the_database_generates_comes_back_and_names_are_quoted,
    a_pattern_gives_each_region_a_table,
);

fn columns_keep_their_types_exactly_and_what_does_not_fit_is_refused(database: &Database) {
    database.sql(
        "CREATE TABLE r (id BIGINT PRIMARY KEY, big BIGINT, price NUMERIC, ratio DOUBLE PRECISION, paid BOOLEAN, \
         at TIMESTAMPTZ, day DATE, note VARCHAR(30), extra JSON, nothing_ TEXT)",
    );
    let a = site(database, "", "");
    let price = if database.is_postgres { "12345678901234567890.1230" } else { "19.99" };
    let value = format!(
        r#"{{"id":7,"big":9007199254740993,"price":{price},"ratio":0.1,"paid":true,"at":"2026-01-02T03:04:05.123456+00:00","day":"2026-01-02","note":"'; DROP TABLE r; -- é","extra":{{"z":[1.10,null],"a":"b"}},"nothing_":null}}"#
    );
    a.put("7", &value);
    a.command("store evict r");
    assert_eq!(a.get("7"), Some(value));
    assert_eq!(
        database.sql("SELECT big + 1, day FROM r WHERE paid AND nothing_ IS NULL"),
        ["9007199254740994|2026-01-02"]
    );
    assert_eq!([a.get("007"), a.get("seven")], [None, None]);
    for (key, value, cause) in [
        ("007", "{}", "the key"),
        ("8", r#"{"id":9}"#, "stands for the key"),
        ("8", r#"{"big":1.5}"#, "1.5"),
        ("8", r#"{"big":99999999999999999999}"#, "99999999999999999999"),
        ("8", r#"{"paid":"maybe"}"#, "maybe"),
        ("8", r#"{"other":1}"#, "field \"other\" has no column"),
        ("8", "[]", "not an object"),
    ] {
        a.entry("PUT", key, &[], value).assert_problem(422, cause);
    }
    a.command("region set r store.unknown-fields=drop");
    a.put("7", json!({ "other": 1, "big": 2 }));
    assert_eq!(database.sql("SELECT id, big, note FROM r"), ["7|2|"]);
}

fn what_the_database_generates_comes_back_and_names_are_quoted(database: &Database) {
    database.sql(
        r#"CREATE TABLE "a ""b" ("se lect" TEXT UNIQUE, "order" INT, twice INT GENERATED ALWAYS AS (2 * "order") STORED, state TEXT DEFAULT 'new', other INT)"#,
    );
    let keys = r#"table = 'a "b', key-column = 'se lect', columns = { n = 'order', twice = 'twice', state = 'state' }, generated = ['state'],"#;
    let a = site(database, keys, "");
    let (mut events, expected) = (a.watch("").live(), json!({ "n": 21, "twice": 42, "state": "new" }));
    let written = a.entry("PUT", "k", &[], r#"{"n":21,"state":"ignored"}"#);
    let read = a.entry("GET", "k", &[], "");
    assert_eq!(
        (read.json(), read.header("etag"), &events.take(1)[0]["value"]),
        (expected.clone(), written.header("etag"), &expected)
    );
    a.command("region set r store.key-column=absent");
    wait_for("the fault shows", || a.has_problem("has no column \"absent\"; it has \"se lect\""));
}

fn a_pattern_gives_each_region_a_table(database: &Database) {
    let a = site(
        database,
        "",
        &format!("[region.eu-orders]\n[region.'*-orders']\n{}", database.store("table = 't_{region}',")),
    );
    a.command("region create us-orders");
    a.command("region create other");
    ["eu-orders", "us-orders", "other"]
        .iter()
        .for_each(|region| _ = a.command(&format!("put {region} k \"{region}\"")));
    assert_eq!(
        [r#"SELECT value FROM "t_eu-orders""#, r#"SELECT value FROM "t_us-orders""#]
            .map(|query| database.sql(query))
            .concat(),
        ["\"eu-orders\"", "\"us-orders\""]
    );
    assert!(a.run(&["store", "show", "other"]).unwrap_err().contains("region other has no store"));
    let shown = [
        a.status().to_string(),
        a.call("GET", "/v1/regions", &[], "").body,
        a.call("GET", "/v1/listeners/store:r", &[], "").body,
        a.log(),
    ];
    assert!(!shown.concat().contains("sesame"));
}
