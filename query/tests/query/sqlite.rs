//! The part of OQL that is also SQL gives what SQLite gives. They differ on NULL, so every field has a value.

use fastrand::Rng;
use rusqlite::Connection;
use rusqlite::types::Value as Cell;
use serde_json::{Value, json};

use crate::random::pick;
use crate::site::Site;

fn number(dice: &mut Rng, table: &str) -> String {
    let field = format!("{table}.{}", pick(dice, &["id", "n", "n", "x"]));
    match dice.u8(..8) {
        0 => format!("{field} {} {}", pick(dice, &["+", "-", "*", "/"]), dice.u8(1..4)),
        1 => format!("{table}.n % 3 - {field}"),
        _ => field,
    }
}

fn condition(dice: &mut Rng, table: &str, depth: u8) -> String {
    let operator = pick(dice, &["=", "<>", "<", "<=", ">", ">="]);
    match dice.u8(..if depth == 0 { 7 } else { 12 }) {
        0 => format!("{table}.s {operator} '{}'", pick(dice, &["a", "ab", "B"])),
        1 => format!("{table}.s LIKE '{}'", pick(dice, &["a%", "%b", "_", "a_c", "%b%"])),
        2 => format!("{table}.n IN SET({}, {})", dice.i8(-3..4), dice.i8(-3..4)),
        3 => format!("{table}.n NOT IN (SELECT q.id FROM /u q WHERE q.x {operator} 0)"),
        4 => format!("{} {operator} {}", number(dice, table), number(dice, table)),
        5 | 6 => format!("{} {operator} {}", number(dice, table), dice.i8(-3..4)),
        7 => format!("NOT ({})", condition(dice, table, depth - 1)),
        _ => format!(
            "({} {} {})",
            condition(dice, table, depth - 1),
            pick(dice, &["AND", "OR"]),
            condition(dice, table, depth - 1)
        ),
    }
}

/// Its columns are named `c0`, `c1` and so on.
fn query(dice: &mut Rng) -> String {
    let (filter, term, limit, way) =
        (condition(dice, "t", 2), number(dice, "t"), dice.u8(..9), pick(dice, &["ASC", "DESC"]));
    match dice.u8(..6) {
        0 => format!("SELECT t.id AS c0, {term} AS c1 FROM /t t WHERE {filter}"),
        1 => format!("SELECT DISTINCT t.s AS c0, t.n AS c1 FROM /t t WHERE {filter}"),
        2 => format!("SELECT t.id AS c0 FROM /t t WHERE {filter} ORDER BY {term} {way}, t.id LIMIT {limit}"),
        3 => format!(
            "SELECT COUNT(*) AS c0, SUM({term}) AS c1, AVG(t.x) AS c2, MIN(t.s) AS c3, COUNT(DISTINCT t.n) AS c4 FROM /t t WHERE {filter}"
        ),
        4 => format!(
            "SELECT t.s AS c0, MAX({term}) AS c1, SUM(t.n) AS c2 FROM /t t WHERE {filter} GROUP BY t.s HAVING COUNT(*) > 1 ORDER BY c2 {way}, c0"
        ),
        _ => format!(
            "SELECT t.id AS c0, u.id AS c1 FROM /t t, /u u WHERE {} = {term} AND {filter} AND {}",
            number(dice, "u"),
            condition(dice, "u", 0)
        ),
    }
}

/// Numbers are compared by their value, and rows in any order unless the query gives one.
fn spell(text: &str, rows: impl Iterator<Item = Vec<Value>>) -> Vec<String> {
    let cell = |cell: &Value| cell.as_f64().map_or(cell.to_string(), |number| format!("{:.9}", number + 0.0));
    let mut rows: Vec<_> = rows.map(|row| row.iter().map(cell).collect::<Vec<_>>().join(",")).collect();
    if !text.contains("ORDER BY") {
        rows.sort();
    }
    rows
}

#[test]
fn the_shared_subset_gives_the_answers_of_sqlite() {
    for seed in 0..20 {
        let (dice, database, mut site) =
            (&mut Rng::with_seed(seed), Connection::open_in_memory().unwrap(), Site::default());
        database
            .execute_batch(
                "PRAGMA case_sensitive_like = ON; CREATE TABLE t (id, n, x, s); CREATE TABLE u (id, n, x, s)",
            )
            .unwrap();
        for table in ["t", "u"] {
            let entry = |id: i32| {
                let (n, x, s) =
                    (dice.i32(-3..4), f64::from(dice.i8(-8..8)) / 4.0, pick(dice, &["", "a", "ab", "abc", "B", "é"]));
                database.execute(&format!("INSERT INTO {table} VALUES (?, ?, ?, ?)"), (id, n, x, s)).unwrap();
                (id.to_string(), json!({ "id": id, "n": n, "x": x, "s": s }))
            };
            site = site.with(table, (0..30).map(entry));
            site = ["n", "s", "x"]
                .iter()
                .filter(|_| dice.bool())
                .fold(site, |site, field| site.indexed(table, field, None));
        }
        for _ in 0..100 {
            let text = query(dice);
            let mut statement =
                database.prepare(&text.replace(" /t", " t").replace(" /u", " u").replace("SET(", "(")).unwrap();
            let columns = statement.column_count();
            let cell = |cell| match cell {
                Cell::Integer(number) => json!(number),
                Cell::Real(number) => json!(number),
                Cell::Text(text) => json!(text),
                _ => Value::Null,
            };
            let theirs = statement.query_map((), |row| (0..columns).map(|at| row.get(at).map(cell)).collect()).unwrap();
            let ours =
                site.rows(&text).into_iter().map(|row| (0..columns).map(|at| row[format!("c{at}")].clone()).collect());
            assert_eq!(spell(&text, ours), spell(&text, theirs.map(Result::unwrap)), "seed {seed}: {text}");
        }
    }
}
