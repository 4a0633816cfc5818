//! Each form of query, and each way in which one is refused.

use std::time::Duration;

use serde_json::{Value, json};
use tidegate_query::{Limits, QueryError};

use crate::site::{LIMITS, Site};

fn harbour() -> Site {
    let ships = [
        json!({ "id": 1, "name": "Alba", "state": "moored", "type": "ferry", "tons": 900, "port": "osl", "flags": ["no", "se"],
            "built": "1999-05-01", "master": { "lastName": "Berg" }, "crew": [{ "age": 30 }, { "age": 50 }],
            "holds": { "fore": { "cargo": "salt", "tons": 20 }, "aft": { "cargo": "tea", "tons": 5.5 } } }),
        json!({ "id": 2, "name": "Bris", "state": "sailing", "type": "tug", "tons": 120.5, "port": "osl", "flags": ["dk"],
            "built": "2015-01-20T08:30:00Z", "master": null, "holds": { "fore": { "cargo": "tea", "tons": 1 } } }),
        json!({ "id": 3, "name": "Corvo", "state": "moored", "type": "tug", "tons": 80, "port": "lis", "flags": [],
            "built": 1_600_000_000_000_u64, "holds": {} }),
    ];
    let ports = [
        ("osl", json!({ "code": "osl", "depth": 11, "berths": [1, 3] })),
        ("rix", json!({ "code": "rix", "depth": 16, "berths": [] })),
    ];
    Site::default()
        .with("ships", ships.map(|ship| (format!("s{}", ship["id"]), ship)))
        .with("ports", ports.map(|(key, port)| (key.into(), port)))
        .with("notes/old", [("n".into(), json!("Low Tide"))])
}

/// Each line is a query, `=>`, and its rows.
#[track_caller]
fn check(cases: &str) {
    let indexed = harbour()
        .indexed("ships", "id", None)
        .indexed("ships", "port", None)
        .indexed("ports", "code", None)
        .indexed("ships", "h.cargo", Some("/ships s, s.holds.values h"));
    for (query, rows) in cases.lines().skip(1).map(|line| line.split_once(" => ").unwrap()) {
        for site in [&harbour(), &indexed] {
            assert_eq!(json!(site.rows(query)), serde_json::from_str::<Value>(rows).unwrap(), "{query}");
        }
    }
}

#[test]
fn a_row_is_a_bare_value_or_an_object_of_named_columns() {
    check(
        r#"
        SELECT * FROM /ports => [{"code":"osl","depth":11,"berths":[1,3]},{"code":"rix","depth":16,"berths":[]}]
        select s.name from /ships s where s.id > 1 => ["Bris","Corvo"]
        SELECT s.id, s.master.lastName FROM /ships AS s WHERE id < 3 => [{"id":1,"lastName":"Berg"},{"id":2,"lastName":null}]
        SELECT name AS ship, twice: id * 2 FROM s IN /ships WHERE id = 2 => [{"ship":"Bris","twice":4}]
        SELECT name AS ship FROM /ships WHERE id = 2 => [{"ship":"Bris"}]
        SELECT DISTINCT "type" FROM /ships => ["ferry","tug"]
        SELECT DISTINCT *FROM /notes/old WHERE TRUE => ["Low Tide"]
        SELECT * FROM /notes/old n, /ports.keySet k WHERE k = 'rix' => [{"n":"Low Tide","k":"rix"}]
        SELECT s.get('name') FROM /ships s WHERE s['port'] = 'lis' => ["Corvo"]"#,
    );
}

#[test]
fn on_a_value_or_an_item_a_bare_name_is_a_field_and_on_a_map_it_may_be_a_method() {
    check(
        r#"
        SELECT s.id FROM /ships s WHERE s.size < 20 OR s.length < 20 OR NOT s.isEmpty => []
        SELECT s.keys, s.values, s.entries FROM /ships s WHERE s.id = 3 => [{"keys":null,"values":null,"entries":null}]
        SELECT e.key FROM /ships.entries e WHERE e.value.size > 0 OR value.size > 0 OR e.size > 0 => []
        SELECT s.id FROM /ships s, s.crew c WHERE c.size = 1 OR s.crew[0].size = 1 => []
        IS_DEFINED(/ships['s1'].size) OR IS_DEFINED(ELEMENT(SELECT * FROM /ships WHERE id = 1).size) => [false]
        SELECT s.size() FROM /ships s WHERE s.id = 3 => [9]
        SELECT s.holds.size FROM /ships s WHERE s.id = 1 => [2]
        SELECT n.length FROM /notes/old n => [8]"#,
    );
}

#[test]
fn from_goes_through_keys_values_entries_and_nested_collections() {
    check(
        r#"
        SELECT * FROM /ships.keySet k WHERE k = 's1' => ["s1"]
        SELECT k FROM /ships.keys k WHERE k.endsWith('2') OR k LIKE 's3%' => ["s2","s3"]
        SELECT v.id FROM /ships.values v WHERE v.state = 'moored' => [1,3]
        SELECT e.key, e.value.id FROM /ships.entries e WHERE e.value.id > 2 => [{"key":"s3","id":3}]
        SELECT * FROM /notes/old.entrySet => [{"key":"n","value":"Low Tide"}]
        SELECT e.value FROM /notes/old.entries e WHERE e.value.toUpperCase LIKE '%TIDE' => ["Low Tide"]
        SELECT e.getValue().name FROM /ships.entrySet() e WHERE e.getKey() IN SET('s1', 'none') => ["Alba"]
        SELECT s.id, h.cargo FROM /ships s, s.holds.values AS h WHERE h.tons > 2 => [{"id":1,"cargo":"salt"},{"id":1,"cargo":"tea"}]
        SELECT h.tons FROM /ships, holds.values h WHERE h.cargo = 'tea' => [1,5.5]
        SELECT cargo FROM /ships, holds.values WHERE name = 'Bris' => ["tea"]
        SELECT key, h.cargo FROM /ships.entrySet, value.holds.values h WHERE h.tons >= 20.00 => [{"key":"s1","cargo":"salt"}]
        SELECT h.key FROM /ships s, holds h WHERE h.value.cargo = 'salt' => ["fore"]
        SELECT f FROM /ships s, s.flags f => ["dk","no","se"]
        SELECT x FROM SET(3, 1) x => [1,3]"#,
    );
}

#[test]
fn regions_join_and_subqueries_stand_for_their_rows() {
    check(
        r#"
        SELECT s.id, p.depth FROM /ships s, /ports p WHERE s.port = p.code => [{"id":1,"depth":11},{"id":2,"depth":11}]
        SELECT s.id FROM /ships s, /ports.entries p WHERE p.key = s.port AND p.value.depth > s.id * 10 => [1]
        SELECT COUNT(*) FROM /ships a, /ports b => [6]
        SELECT a.id, b.id FROM /ships a, a.holds.values x, /ships b, b.holds.values y WHERE x.cargo = y.cargo AND a.id < b.id => [{"id":1,"id_2":2}]
        SELECT name FROM /ships WHERE port IN (SELECT code FROM /ports WHERE depth < 12) => ["Alba","Bris"]
        SELECT name FROM /ships WHERE NOT (port IN /ports.keySet) => ["Corvo"]
        SELECT p.code FROM /ports p WHERE (SELECT * FROM /ships s WHERE s.port = p.code).size = 0 => ["rix"]
        SELECT s.name FROM (SELECT * FROM /ports m WHERE m.depth IN SET (11, 5)) p, (SELECT * FROM /ships e WHERE e.id IN p.berths) s => ["Alba","Corvo"]
        SELECT DISTINCT x.s.id FROM (SELECT DISTINCT * FROM /ships s, holds h) x WHERE x.h.value.cargo = 'tea' => [1,2]
        SELECT s.id, h.tons FROM /ships s, (SELECT DISTINCT i FROM /ships x, x.holds.values i WHERE x.id = s.id AND i.tons < 2) AS h => [{"id":2,"tons":1}]
        SELECT s.id FROM /ships s WHERE (SELECT c FROM s.crew c WHERE c.age > 40).size > 0 => [1]
        (SELECT DISTINCT * FROM /ships WHERE tons > 100).size => [2]
        /ships.size => [3]
        /ships['s2'].name => ["Bris"]
        ELEMENT(SELECT DISTINCT * FROM /ships WHERE id = 3).state = 'moored' => [true]"#,
    );
}

#[test]
fn conditions_read_paths_sets_patterns_and_methods() {
    check(
        r#"
        SELECT id FROM /ships WHERE id = 1 OR id = 3 AND "type" = 'tug' => [1,3]
        SELECT id FROM /ships WHERE NOT (state = 'moored') AND id <> 1 AND id != 3 => [2]
        SELECT id FROM /ships WHERE NOT (id IN SET(1,2)) => [3]
        SELECT id FROM /ships WHERE flags = set('se', 'no') OR flags IN SET (set('dk'), set('fi')) => [1,2]
        SELECT id FROM /ships WHERE flags.containsAll(set('no', 'se')) AND 'no' IN flags => [1]
        SELECT id FROM /ships s WHERE s.name LIKE '_ris' OR s.name.toLowerCase LIKE '%orv%' => [2,3]
        SELECT id FROM /ships s WHERE s.flags[0] = 'dk' OR s.crew[1].age = 50 => [1,2]
        SELECT id FROM /ships s WHERE s.holds['aft'].tons >= 3 AND s.holds.get('fore').cargo = 'salt' => [1]
        SELECT id FROM /ships s WHERE s.holds.isEmpty OR s.holds.size >= 2 => [1,3]
        SELECT id FROM /ships s WHERE s.getMaster().getLastName() = 'Berg' AND s.master.LastName.startsWith('Be') AND s."tons"() = 900 => [1]
        SELECT id FROM /ships s WHERE s.tons * s.id / 2 < 121 AND s.state.toString() = 'sailing' => [2]
        SELECT id FROM /ships WHERE IS_DEFINED(master) AND master = NULL => [2]
        SELECT id FROM /ships WHERE IS_UNDEFINED(master.lastName) => [2,3]
        SELECT NVL(master, 'none') FROM /ships WHERE id > 1 => ["none",null]
        SELECT id FROM /ships WHERE built < DATE '2000-01-01' => [1]
        SELECT id FROM /ships WHERE built >= TIMESTAMP '2015-01-20 08:30:00' => [2,3]
        SELECT id FROM /ships WHERE built = TO_DATE('05/01/99', 'MM/dd/yy') AND TIME '10:00:00' < TIME '10:00:01' => [1]"#,
    );
}

#[test]
fn rows_are_counted_grouped_sorted_and_cut() {
    check(
        r#"
        SELECT COUNT(*) FROM /ships => [3]
        SELECT COUNT(*) FROM /ships WHERE id > 0 LIMIT 2 => [2]
        SELECT COUNT(*) FROM /ships s, s.holds.values h WHERE h.cargo = 'tea' => [2]
        SELECT DISTINCT COUNT(*) FROM /ships s, SET(1, 1) x => [3]
        SELECT count(master), count(distinct port) AS ports FROM /ships => [{"count":1,"ports":2}]
        SELECT SUM(tons), AVG(id), MIN(name), MAX(tons) FROM /ships => [{"sum":1100.5,"avg":2.0,"min":"Alba","max":900}]
        SELECT COUNT(*), SUM(tons) FROM /ships WHERE id > 9 => [{"count":0,"sum":null}]
        SELECT "type", MAX(s.tons) FROM /ships s GROUP BY "type" => [{"type":"tug","max":120.5},{"type":"ferry","max":900}]
        SELECT port, COUNT(*) AS n FROM /ships GROUP BY port ORDER BY n DESC LIMIT 1 => [{"port":"osl","n":2}]
        SELECT port FROM /ships GROUP BY port HAVING SUM(tons) < 100 => ["lis"]
        SELECT id FROM /ships WHERE id < 101 ORDER BY tons => [3,2,1]
        SELECT DISTINCT s.id FROM /ships s ORDER BY s.state desc, s.getName() asc LIMIT 2 => [2,1]
        SELECT DISTINCT s.flags[0] FROM /ships s ORDER BY s.flags[0] => [null,"dk","no"]
        SELECT DISTINCT e.key FROM /ships.entrySet e ORDER BY e.key desc => ["s3","s2","s1"]
        SELECT id FROM /ships ORDER BY id DESC LIMIT 1 => [3]
        SELECT "type" FROM /ships WHERE id > 1 LIMIT 1 => ["tug"]
        SELECT port AS p, SUM(id) AS id FROM /ships GROUP BY 1 HAVING id > 2 AND MAX(id) < 3 => [{"p":"osl","id":3}]
        SELECT name FROM /ships WHERE id IN (1, 2) AND port NOT IN ('lis') ORDER BY 1 DESC => ["Bris","Alba"]
        SELECT name FROM /ships WHERE tons = (SELECT MAX(tons) FROM /ships) AND id IN (SET(1)) => ["Alba"]
        SELECT id FROM /ships LIMIT 0 => []"#,
    );
}

#[test]
fn hints_comments_and_java_types_change_no_answer() {
    check(
        r#"
        <trace> SELECT id FROM /ships WHERE id = 1 -- the first => [1]
        <HINT 'port', 'absent'> <TRACE> SELECT /* only */ id FROM /ships WHERE id > 1 AND port = 'osl'; => [2]
        IMPORT org.example.Ship; import org.example.Hold AS H; SELECT h.tons FROM /ships TYPE Ship, holds.values h TYPE H WHERE h.cargo = 'salt' => [20]
        SELECT ((org.example.Ship) s).id FROM /ships s, (Collection) s.flags f WHERE (String) f = 'dk' => [2]"#,
    );
}

#[test]
fn parameters_stand_for_values_collections_and_limits() {
    let rows = |text, parameters: &[&str]| harbour().run(text, parameters, LIMITS).map(|(rows, _)| json!(rows));
    assert_eq!(
        rows("SELECT id FROM /ships WHERE port = $2 AND id IN $1 LIMIT $3", &["[2,3]", "\"osl\"", "5"]),
        Ok(json!([2]))
    );
    assert_eq!(rows("SELECT DISTINCT p.n FROM $1 p WHERE p.n > $2", &[r#"[{"n":1},{"n":2}]"#, "1"]), Ok(json!([2])));
    assert_eq!(rows("SELECT id FROM /ships WHERE name = $1", &["\"' OR TRUE --\""]), Ok(json!([])));
    assert!(rows("SELECT $2 FROM /ships", &["1"]).unwrap_err().to_string().contains("has $2, and 1 parameters"));
}

#[test]
fn a_query_that_has_no_answer_says_why() {
    let deep = "SELECT * FROM (".repeat(2000);
    let cases = [
        ("SELECT * /ships", "expected a comma or FROM, at column 10"),
        ("SELECT id FROM /ships WHERE ORDER BY id", "at column"),
        ("SELECT id,\nFROM /ships", "at line 2, column 1"),
        ("SELECT * FROM /ships LIMIT x", "expected a number, at column 28"),
        ("SELECT * FROM ships", "a region is written with a slash"),
        ("SELECT * FROM /boats", "no region boats"),
        ("SELECT name, COUNT(*) FROM /ships", "must be in GROUP BY"),
        ("SELECT id FROM /ships WHERE COUNT(*) > 1", "can stand only in SELECT"),
        ("SELECT 1 / (id - 2) FROM /ships", "division by zero, for key \"s2\" of region ships"),
        ("ELEMENT(SELECT * FROM /ships)", "exactly one item"),
        (&deep, "nested deeper than the limit"),
    ];
    for (text, cause) in cases {
        let error = harbour().run(text, &[], LIMITS).unwrap_err().to_string();
        assert!(error.contains(cause), "{text:.60}: {error}");
    }
}

#[test]
fn the_deepest_and_the_widest_query_fit_a_thread() {
    let deep = format!("{}/ships{}", "SELECT * FROM (".repeat(14), ")".repeat(14));
    let wide = format!("SELECT COUNT(*) FROM /notes/old{}", ", /notes/old".repeat(63));
    assert_eq!((harbour().rows(&deep).len(), harbour().rows(&wide)), (3, vec![json!(1)]));
}

#[test]
fn a_query_stops_at_its_timeout_and_at_its_memory_limit() {
    let site =
        Site::default().with("r", (0..3000).map(|n| (n.to_string(), json!({ "n": n, "text": "x".repeat(200) }))));
    let (brief, small) =
        (Limits { timeout: Duration::from_millis(50), ..LIMITS }, Limits { memory: 100_000, ..LIMITS });
    let endless = "SELECT COUNT(*) FROM /r a, /r b, /r c, /r d";
    assert_eq!(site.run(endless, &[], brief), Err(QueryError::Timeout(brief.timeout)));
    for text in
        ["SELECT * FROM /r ORDER BY n", "SELECT DISTINCT * FROM /r", "SELECT n, COUNT(*) FROM /r GROUP BY n", endless]
    {
        assert_eq!(site.run(text, &[], small), Err(QueryError::Memory(100_000)), "{text}");
    }
    assert_eq!(site.run("SELECT n FROM /r ORDER BY n DESC LIMIT 1", &[], small).unwrap().0, [2999]);
}
