//! Regions in front of a database. Each test that takes one runs on SQLite and on PostgreSQL.

macro_rules! on_both {
    ($($test:ident,)*) => {
        mod sqlite {
            $(#[test]
            fn $test() {
                super::$test(&crate::harness::Database::sqlite());
            })*
        }
        mod postgres {
            $(#[test]
            #[ignore = "it needs PostgreSQL"]
            fn $test() {
                super::$test(&crate::harness::Database::postgres());
            })*
        }
    };
}

mod behind;
mod loads;
mod settings;
mod tables;
mod through;

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::{Database, Member};

/// The default table of region `r`, with a rule against the value `"bad"`.
const CHECKED: &str = r#"CREATE TABLE r (key TEXT PRIMARY KEY, value TEXT CONSTRAINT no_bad CHECK (value <> '"bad"'))"#;

/// Site `a`, whose region `r` has the database behind it.
fn site(database: &Database, store_keys: &str, region_keys: &str) -> Member {
    let mut member = Member::new("a", "shards = 2\nmax-backlog = '16MiB'");
    member.config += &format!("{}{region_keys}\n", database.store(store_keys));
    member.started()
}

fn rows(database: &Database) -> BTreeMap<String, Value> {
    let row = |row: &String| {
        row.split_once('|').map(|(key, value)| (key.into(), serde_json::from_str(value).unwrap())).unwrap()
    };
    database.sql("SELECT key, value FROM r").iter().map(row).collect()
}

fn listed(database: &Database) -> Vec<String> {
    database.sql("SELECT key, value FROM r ORDER BY key")
}

fn calls(site: &Member, call: &str) -> f64 {
    site.metric(&format!("store_calls_total{{call=\"{call}\",region=\"r\"}}")).unwrap()
}
