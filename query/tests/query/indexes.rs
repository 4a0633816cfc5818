//! What indexes are used for, and that they change no answer.

use fastrand::Rng;
use serde_json::json;
use tidegate_query::{Index, IndexDefinition};

use crate::random::{condition, pick, value};
use crate::site::{LIMITS, Site};

#[test]
fn an_index_never_changes_an_answer() {
    let mut served = 0;
    for seed in 0..40 {
        let dice = &mut Rng::with_seed(seed);
        let plain = Site::default().with("r", (0..40).map(|key| (format!("k{key}"), value(dice))));
        let expressions =
            ["a", "b", "deep.c", "map[*]", "map['x', 'z']", "tags[*]", "tags[0]", "b + 1", "map.keySet[*]"];
        let indexed = expressions
            .iter()
            .filter(|_| dice.u8(..4) > 0)
            .fold(plain.clone(), |site, expression| site.indexed("r", expression, None))
            .indexed("r", "l.n", Some("/r v, v.lines l"));
        for _ in 0..100 {
            let (order, limit) = (pick(dice, &["v.a", "v.a DESC", "v.b, v.a", "v.deep.c DESC, v.b"]), dice.u8(..6));
            let text = match dice.u8(..7) {
                0 => format!("SELECT v FROM /r v WHERE {} ORDER BY {order} LIMIT {limit}", condition(dice, &[], 1)),
                1 => format!("SELECT DISTINCT v.b FROM /r v ORDER BY {order} LIMIT {limit}"),
                2 => format!(
                    "SELECT v.b, l FROM /r v, v.lines l, v.tags t WHERE {}",
                    condition(dice, &["l.n", "l.n", "t", "t"], 2)
                ),
                3 => format!(
                    "SELECT w.b, v.a FROM /r w, /r v WHERE {} = w.a AND {}",
                    pick(dice, &["v.a", "v.b", "v.map.x"]),
                    condition(dice, &["w.b"], 0)
                ),
                _ => format!("SELECT * FROM /r v WHERE {}", condition(dice, &[], 2)),
            };
            let (rows, summary) = indexed.run(&text, &[], LIMITS).unwrap_or_else(|cause| panic!("{text}: {cause}"));
            assert_eq!(rows, plain.rows(&text), "seed {seed}: {text}");
            served += summary.indexes.len();
        }
    }
    assert!(served > 1500, "only {served} queries have used an index");
}

#[test]
fn filters_joins_and_first_rows_look_only_at_what_an_index_finds() {
    let entry = |n: u32| {
        (
            format!("k{n}"),
            json!({ "n": n, "name": format!("N{n}"), "tags": [n, n + 1], "map": { "x": n }, "lines": [{ "sku": n }] }),
        )
    };
    let site = ["n", "name.toLowerCase()", "tags[*]", "map[*]", "map.keySet()[*]", "lines[*].sku"]
        .iter()
        .fold(Site::default().with("r", (0..900).map(entry)), |site, expression| site.indexed("r", expression, None));
    let cases = [
        ("/r WHERE n = 7", "search index n of", 1),
        ("/r WHERE n > 7 AND 10 >= n AND name <> ''", "search index n of", 3),
        ("/r WHERE name.toLowerCase() LIKE 'n89%'", "index name.toLowerCase()", 11),
        ("/r WHERE 7 IN tags", "index tags[*]", 2),
        ("/r WHERE map['x'] IN SET(1, 2)", "index map[*]", 2),
        ("/r WHERE map.containsKey('y')", "index map.keySet()[*]", 0),
        ("/r v, v.lines l WHERE l.sku < 4", "index lines[*].sku", 4),
        ("/r ORDER BY n DESC LIMIT 2", "read index n of /r in order", 6),
        ("/r a, /r b WHERE a.n = 7 AND b.n = a.map.x + 1", "for each row, search index n", 2),
        ("/r.entries e WHERE e.key = 'k1' AND e.value.n = 1", "look up keys", 1),
        ("/r.keySet k WHERE k LIKE 'k89%'", "that begin with \"k89\"", 11),
        ("/r WHERE n <> 7", "scan /r", 900),
    ];
    for (rest, step, examined) in cases {
        let text = format!("SELECT * FROM {rest}");
        assert!(site.plan(&text).contains(step), "{text}: {}", site.plan(&text));
        assert_eq!(site.run(&text, &[], LIMITS).unwrap().1.examined, examined, "{text}");
    }
    assert!(site.plan("<HINT 'tags[*]'> SELECT * FROM /r WHERE n = 7 AND 7 IN tags").contains("index tags[*]"));
}

#[test]
fn an_index_on_a_name_that_a_method_also_has_files_the_field() {
    let entries = [("a", json!({ "a": 1, "b": 2 })), ("b", json!({ "size": 2 })), ("c", json!({ "size": 20 }))];
    let plain = Site::default().with("r", entries.map(|(key, value)| (key.into(), value)));
    let indexed = plain.clone().indexed("r", "o.size", Some("/r o"));
    let query = "SELECT * FROM /r o WHERE o.size < 10";
    assert!(indexed.plan(query).contains("search index"), "{}", indexed.plan(query));
    assert_eq!(
        [json!(plain.rows(query)), json!(indexed.rows(query))],
        [json!([{ "size": 2 }]), json!([{ "size": 2 }])]
    );
}

#[test]
fn what_cannot_be_indexed_is_refused() {
    for (expression, from, cause) in [
        ("1 + 1", None, "an expression of the entry"),
        ("COUNT(*)", None, "no aggregate"),
        ("n", Some("/other"), "must begin with /r"),
        ("tags[*] + 1", None, "must be a path"),
        ("n +", None, "column 4"),
    ] {
        let error = Index::new("r", &IndexDefinition { expression: expression.into(), from: from.map(Into::into) })
            .unwrap_err();
        assert!(error.to_string().contains(cause), "{expression}: {error}");
    }
}
