//! Settings that are refused.

use serde_json::json;

use super::site;
use crate::harness::{Database, Member, Site};

#[test]
fn a_mistake_in_a_store_is_named_with_its_line_and_no_password() {
    for (keys, cause) in [
        ("store = { table = 't' }", "needs either `url` or `custom`"),
        ("store.url = 'mysql://u:sesame@h/d'", "must begin with sqlite:// or postgres://"),
        ("store.url = 'postgres://u:sesame@h:port/d'", "must be like postgres://"),
        ("store.url = 'postgres://h/d?pasword=sesame'", "parameters of `url` must be among"),
        ("store.url = 'sqlite::memory:'", "names a file and nothing else"),
        ("store = { url = 'sqlite://a.db', write-dealy = '1s' }", "did you mean `write-delay`"),
        ("store = { url = 'sqlite://a.db', write-delay = 5 }", "is not a duration"),
        ("store = { url = 'sqlite://a.db', read-only = true, coalesce = true }", "takes none of"),
        ("store = { url = 'sqlite://a.db', pool-size = 0 }", "`pool-size` must be from 1"),
        ("store = { url = 'sqlite://a.db', value-column = 'v', columns = ['a'] }", "holds the whole value"),
        ("[region.'a*']\nstore = { url = 'sqlite://a.db', table = 't' }", "needs {region}"),
        ("[region.'a*']\nttl = '1s'", "a pattern takes `store`"),
        ("[region.'*a*']", "with one `*`"),
    ] {
        let mut member = Member::new("a", "");
        member.config += keys;
        let error = member.run_with_config("check tidegate.toml").unwrap_err();
        assert!(error.contains(cause) && error.contains("line 9") && !error.contains("sesame"), "{error}");
    }
}

#[test]
fn a_site_of_several_members_has_no_sqlite_file() {
    let mut site = Site::new(2, "shards = 1", |_| "copies = 1".into());
    site.start();
    assert!(site[0].run(&["region", "set", "r", "store.url=sqlite://a.db"]).unwrap_err().contains("a file of its own"));
    site[0].config += "[region.s]\nstore.url = 'sqlite://a.db'";
    assert!(site[0].run_with_config("check tidegate.toml").unwrap_err().contains("a file of its own"));
}

#[test]
fn neither_a_request_nor_a_file_drops_what_waits_for_a_store_or_names_any_file() {
    let database = Database::sqlite();
    let mut a = site(&database, "write-delay = '1h',", "");
    a.put("k", 1);
    a.call("DELETE", "/v1/listeners/store:r", &[], "").assert_problem(409, "change the region's `store`");
    a.call("PUT", "/v1/regions/s", &[], json!({ "store": { "url": "sqlite://tidegate.toml" } }).to_string())
        .assert_problem(400, "must end in .db");
    a.config = a.config.replace(&database.store("write-delay = '1h',"), "");
    a.run_with_config("apply tidegate.toml").unwrap_err();
    a.command("store flush r");
    a.run_with_config("apply tidegate.toml").unwrap();
    assert_eq!((database.sql("SELECT * FROM r"), &a.status()["listeners"]), (vec!["k|1".into()], &json!({})));
}

#[test]
fn a_sqlite_file_that_cannot_be_opened_is_named() {
    let mut a = Member::new("a", "");
    a.config += "store = { url = 'sqlite://absent/orders.db', table = 'r' }\n";
    a.start();
    a.entry("PUT", "k", &[], "1").assert_problem(503, "absent/orders.db: ");
}
