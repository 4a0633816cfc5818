use tidegate_event::{Body, Dot, Entry, Epoch, Extent, Outcome, Sibling, Time};

use crate::evaluate::Scope;
use crate::value::Value;
use crate::{Hooks, Lens, LensDefinition, Predicate};

const ORDER: &str = r#"{"id":7,"ID":8,"price":12.50,"big":12345678901234567890123,"name":"Zoë's 100%","none":null,
"paid":true,"tags":["a","b"],"size":3,"in":1,"two words":2,"lines":[{"sku":"x","n":1},{"sku":"y","n":2},5],
"ship":{"city":"Oslo","zip":null}}"#;

fn order() -> Vec<u8> {
    ORDER.replace('\n', "").into()
}

/// `T`, `F`, or `U` for anything else.
fn truth(text: &str) -> char {
    let (predicate, order) = (Predicate::parse(text).unwrap_or_else(|cause| panic!("{text}: {cause}")), order());
    match Scope::of_entry(&Default::default(), "k", &order, |scope| {
        predicate.condition.evaluate(scope).unwrap().into_owned()
    }) {
        Value::Bool(true) => 'T',
        Value::Bool(false) => 'F',
        _ => 'U',
    }
}

fn lens(condition: Option<&str>, select: Option<&str>) -> Lens {
    let (condition, select) = (condition.map(Into::into), select.map(Into::into));
    Lens::new(&LensDefinition { condition, select, ..LensDefinition::default() }, &Hooks::default()).unwrap()
}

#[test]
fn null_undefined_and_unlike_types_compare_as_in_geode_from_either_side() {
    let table = [
        ("none", "NULL", "TFUUUU"),
        ("none", "id", "FTUUUU"),
        ("none", "missing", "FTUUUU"),
        ("missing", "id", "UTUUUU"),
        ("missing", "ship.zip.code", "TUUUUU"),
        ("name", "id", "FTUUUU"),
    ];
    for (left, right, expected) in table {
        for (left, right) in [(left, right), (right, left)] {
            let truths = ["=", "<>", "<", "<=", ">", ">="].map(|operator| truth(&format!("{left} {operator} {right}")));
            assert_eq!(String::from_iter(truths), expected, "{left} and {right}");
        }
    }
}

#[test]
fn logic_has_three_values_and_not_is_pushed_into_comparisons() {
    let cases = [
        ("missing > 1 AND FALSE", 'F'),
        ("missing > 1 AND TRUE", 'U'),
        ("missing > 1 OR TRUE", 'T'),
        ("none OR FALSE", 'U'),
        ("NOT missing", 'U'),
        ("NOT (missing = 5)", 'T'),
        ("NOT (missing = 5 OR id = 1)", 'T'),
        ("NOT missing > 5", 'U'),
        ("TRUE OR FALSE AND FALSE", 'T'),
        ("IS_DEFINED(none)", 'T'),
        ("IS_UNDEFINED(none.x)", 'T'),
        ("id IN none", 'U'),
        ("id IN missing", 'U'),
        ("missing IN SET(1, 2)", 'F'),
        ("missing LIKE '%'", 'U'),
    ];
    cases.into_iter().for_each(|(text, expected)| assert_eq!(truth(text), expected, "{text}"));
}

#[test]
fn each_form_of_expression_reads_the_value() {
    let cases = r#"
        price > 10 and price <= 12.5 AND price = 1.25e1D AND id = 7L AND id = 7.0 AND id != -7
        big > 12345678901234567890122 AND big < 12345678901234567890124 AND 9007199254740993 > 9007199254740992.0
        id + 2 * 3 = 13 AND (id + 2) * 3 = 27 AND id / 2 = 3 AND id / 2.0 = 3.5 AND id % 4 = 3 AND id MOD 4 = 3 AND 9-2-1 = 6
        name = 'Zoë''s 100%' AND name > 'Z' AND name[2] = CHAR 'ë' AND name.length = 10 AND 'a' + 'b' = 'ab'
        name LIKE 'Z__''s%' AND name LIKE '%0\%' AND name NOT LIKE '%1\%' AND name LIKE '%0%0%' AND NOT name LIKE 'Z'
        name.toUpperCase LIKE 'ZOË%' AND name.startsWith('Zo') AND name.substring(1, 3) = 'oë' AND name.indexOf('s') = 4
        'a,,b,,'.split(',').size = 3 AND name.matches('Z.*') AND name.replace('%', '') LIKE '%0'
        'a' IN tags AND 'c' NOT IN tags AND id IN SET(1, 7) AND tags = SET('b', 'a') AND tags <> SET('a')
        tags.size = 2 AND tags.contains('b') AND tags.containsAll(SET('a')) AND NOT tags.isEmpty() AND tags[1] = 'b'
        lines[1].sku = 'y' AND lines[0] <> lines[1] AND ship['city'] = 'Oslo' AND ship->city = 'Oslo'
        ship.size = 2 AND size = 3 AND IS_UNDEFINED(length) AND 'zip' IN ship.keySet AND ship.containsKey('zip')
        getId() = 7 AND getID() = 8 AND isPaid() AND paid AND ship.getCity().equals('Oslo') AND id.toString() = '7'
        "in" = 1 AND "two words" = 2 AND NVL(none, 3) = 3 AND NVL(id, 3) = 7 AND none = nil AND id < 8 = TRUE
        /* a comment */ id = 7 -- and another"#;
    cases.lines().skip(1).for_each(|text| assert_eq!(truth(text), 'T', "{text}"));
}

#[test]
fn a_syntax_error_points_at_its_column() {
    let cases = [
        ("price >", "expected a value, at column 8, where the text ends"),
        ("prïce > 1 paid", "expected an operator, or the end, at column 11: \"paid\""),
        ("a = 1 AND\n  (b = 2", "expected an operator or `)`, at line 2, column 9"),
        ("a = 'x", "the quote is never closed, at column 6"),
        ("a == 1", "expected a value, at column 4"),
        ("a.shout()", "there is no such method or function, at column 3"),
        ("NVL(a)", "another number of arguments, at column 1"),
        ("", "expected a value, at column 1"),
    ];
    for (text, expected) in cases {
        let error = Predicate::parse(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{text}: {error}");
    }
}

#[test]
fn deep_nesting_is_refused_and_long_chains_are_not_deep() {
    for opening in ["(", "NOT ", "- ", "a[", "SET(", "a.equals("] {
        let error = Predicate::parse(&opening.repeat(5000)).unwrap_err().to_string();
        assert!(error.contains("nested deeper"), "{opening}: {error}");
    }
    assert_eq!(truth(&format!("{}id = 7{}", "(".repeat(31), ")".repeat(31))), 'T');
    assert_eq!(truth(&format!("{}id = 7{}", "id = 1 OR ".repeat(3000), " + 0".repeat(3000))), 'T');
    assert!(Predicate::parse(&" ".repeat(70_000)).unwrap_err().to_string().contains("limit of 64 KiB"));
}

#[test]
fn a_value_for_which_the_condition_fails_is_left_out_and_reported() {
    let lens = lens(Some("1 / (id - 7) < 5"), None);
    assert_eq!((lens.failure(), lens.passes("r", "k", &order())), (None, Ok(false)));
    assert_eq!(lens.failure().unwrap(), "`where` has left out key \"k\" of region r: division by zero");
}

#[test]
fn a_projection_keeps_fields_as_written_and_nothing_else() {
    let show = |select, value: &[u8]| {
        String::from_utf8(lens(None, Some(select)).show("r", "k", value).unwrap().into()).unwrap()
    };
    let kept = r#"{"price":12.50,"in":1,"two words":2,"lines":[{"sku":"x"},{"sku":"y"}],"ship":{"city":"Oslo"}}"#;
    assert_eq!(show(r#"ship.city, lines.sku, "two words", in, price, name.first, missing"#, &order()), kept);
    assert_eq!(show("ship.city, ship, ship.zip.code", &order()), r#"{"ship":{"city":"Oslo","zip":null}}"#);
    assert_eq!([show("a", b"\"secret\""), show("a", b"[1,{\"b\":2}]")], ["{}", "[{}]"]);
}

#[test]
fn a_lent_entry_holds_no_value_and_no_stamp_that_the_lens_leaves_out() {
    let write = |site, value: &'static str| Sibling {
        stamps: b"secret",
        ..Sibling::new(Dot { time: Time::from_millis(1), site, epoch: Epoch(1) }, Body::Value(value.as_bytes()))
    };
    let siblings = [write("a", r#"{"n":1,"x":"secret"}"#), write("b", r#"{"n":2,"x":"secret"}"#)];
    let entry = Entry { outcome: Outcome::Sibling(0), ..Entry::new(siblings.into_iter().collect(), []) };
    let lend = |condition, select| {
        let encoded = lens(condition, select).lend("r", "k", &entry, "c").unwrap();
        let lent = Entry::decode(&encoded).unwrap();
        lent.check().unwrap();
        let secrets = encoded.windows(6).filter(|text| text == b"secret").count();
        ([0, 1].map(|at| lent.siblings[at].extent.rank()), lent.value().map(<[u8]>::len), secrets)
    };
    let [whole, partial, withdrawn, withheld] =
        [Extent::Whole, Extent::Partial(0), Extent::Withdrawn, Extent::Withheld].map(Extent::rank);
    assert_eq!(lend(Some("n > 0"), None), ([whole, whole], Some(20), 4));
    assert_eq!(lend(Some("n = 1"), None), ([whole, withheld], Some(20), 2));
    assert_eq!(lend(Some("n = 2"), None), ([withdrawn, withdrawn], None, 0));
    assert_eq!(lend(None, Some("n")), ([partial, withheld], Some(7), 0));
}

/// A checkpoint names each index by its id, and one whose meaning has changed must not be found under its old id.
#[test]
fn only_the_indexes_whose_meaning_has_changed_since_the_first_release_have_another_id() {
    let id = |expression: &str| {
        let definition = crate::IndexDefinition { expression: expression.into(), from: Some("/r o".into()) };
        crate::Index::new("r", &definition).unwrap().id()
    };
    // The encoding of a path from the entry's value through fields, as the first release wrote it.
    let released =
        |steps: &[&[u8]]| xxhash_rust::xxh3::xxh3_64(&[&[2, 1, 1, steps.len() as u8], &steps.concat()[..]].concat());
    let field = b"\x00\x01m\x00\x00";
    let field_or_size = b"\x00\x04size\x00\x01\x00";
    assert_eq!(id("o.m"), released(&[field]));
    assert_eq!(id("o.m.size"), released(&[field, field_or_size]));
    assert_ne!(id("o.size"), released(&[field_or_size]));
}

#[test]
fn a_filter_takes_a_bare_name_on_the_value_for_a_field() {
    for condition in ["size < 10", "SELECT * FROM /r o WHERE o.size < 10"] {
        let holds = |value: &[u8]| crate::Predicate::parse(condition).unwrap().holds("k", value).unwrap();
        assert!(holds(br#"{"size":2}"#) && !holds(br#"{"a":1,"b":2}"#), "{condition}");
    }
}
