use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use tidegate_event::{Dot, Epoch, Outcome, codec};

use super::*;
use crate::{Past, merge, overwrite};

/// One key at one site: its encoded entry, or nothing.
#[derive(Clone)]
struct Key<'r>(&'r Resolver, Vec<u8>);

impl Key<'_> {
    fn entry(&self) -> Option<Entry<'_>> {
        Entry::decode(&self.1).ok()
    }

    /// An empty value destroys.
    fn write(&self, site: &str, millis: u64, value: &str) -> Self {
        let body = if value.is_empty() { Body::Destroyed } else { Body::Value(value.as_bytes()) };
        let (dot, old) = (Dot { time: Time::from_millis(millis), site, epoch: Epoch(1) }, self.entry());
        let stamps = self.0.stamps(old.as_ref(), body, dot.time);
        Self(
            self.0,
            codec::encode(&overwrite(
                old.as_ref(),
                Sibling { stamps: &stamps, ..Sibling::new(dot, body) },
                &Past::default(),
            )),
        )
    }

    fn join(&self, other: &Self) -> Self {
        let (ours, theirs) = (self.entry(), other.entry());
        let Some(entry) = theirs.and_then(|theirs| merge(ours.as_ref(), &theirs, &Past::default())) else {
            return self.clone();
        };
        let resolution = (entry.siblings.len() > 1).then(|| self.0.resolve("k", &entry.siblings).resolution);
        let outcome = match &resolution {
            None => entry.outcome,
            Some(Resolution::Candidate(at)) => Outcome::Sibling(*at as u32),
            Some(Resolution::Value(value)) => Outcome::Made(Body::Value(value.as_bytes())),
            Some(Resolution::Destroyed) => Outcome::Made(Body::Destroyed),
        };
        let mut encoded = Vec::new();
        entry.append_with(outcome, &mut encoded);
        Self(self.0, encoded)
    }

    fn text(&self) -> String {
        String::from_utf8(self.entry().and_then(|entry| entry.value()).unwrap_or_default().into()).unwrap()
    }
}

fn resolver(rule: Rule) -> Resolver {
    Resolver::new(&rule, |_| None).unwrap()
}

/// What is visible after sites `a`, `b` and so on, in that order of time, each replace `base`.
fn outcome(resolver: &Resolver, base: &str, writes: &[&str]) -> String {
    let base = if base.is_empty() { Key(resolver, Vec::new()) } else { Key(resolver, Vec::new()).write("z", 1, base) };
    let writes = (10..).zip(["a", "b", "c"]).zip(writes).map(|((millis, site), value)| base.write(site, millis, value));
    writes.reduce(|joined, next| joined.join(&next)).unwrap().text()
}

#[test]
fn under_last_write_wins_a_destroy_is_a_write_like_any_other() {
    let latest = resolver(Rule::LastWriteWins);
    assert_eq!([outcome(&latest, "0", &["1", ""]), outcome(&latest, "0", &["", "2"])], ["", "2"]);
}

#[test]
fn under_site_priority_the_first_listed_site_wins_and_unlisted_ones_go_by_time() {
    let first = |sites: &[&str]| resolver(Rule::SitePriority(sites.iter().map(|site| site.parse().unwrap()).collect()));
    assert_eq!(outcome(&first(&["x", "b", "c"]), "0", &["1", "2", "3"]), "2");
    assert_eq!(outcome(&first(&["a"]), "0", &["", "2"]), "");
    assert_eq!(outcome(&first(&["x"]), "0", &["1", "2"]), "2");
}

#[test]
fn under_highest_the_greatest_field_wins_unless_a_destroy_is_later_than_every_value() {
    let highest = resolver(Rule::Highest("v.n".into()));
    let [nine, ten, other_ten] = [r#"{"v":{"n":9}}"#, r#"{"v":{"n":10}}"#, r#"{"v":{"n":1e1}}"#];
    assert_eq!(outcome(&highest, "0", &[ten, nine, "{}"]), ten);
    assert_eq!(outcome(&highest, "0", &[ten, other_ten]), other_ten);
    assert_eq!([outcome(&highest, "0", &[ten, ""]), outcome(&highest, "0", &[ten, "", nine])], ["", ten]);
    let dates = [r#"{"v":{"n":"2026-12-01"}}"#, r#"{"v":{"n":"2026-02-03"}}"#];
    assert_eq!(outcome(&highest, "0", &dates), dates[0]);
}

#[test]
fn under_merge_fields_changes_to_different_fields_all_survive_as_written() {
    let fields = resolver(Rule::MergeFields);
    for (base, writes, expected) in [
        (r#"{"x":1,"y":1}"#, [r#"{"x":0.10,"y":1}"#, r#"{"x":1,"y":2}"#], r#"{"x":0.10,"y":2}"#),
        (r#"{"x":1}"#, [r#"{"x":2,"a":1}"#, r#"{"x":3}"#], r#"{"x":3,"a":1}"#),
        (r#"{"o":{"x":1,"y":1}}"#, [r#"{"o":{"y":1}}"#, r#"{"o":{"x":1,"y":2}}"#], r#"{"o":{"y":2}}"#),
        ("", [r#"{"a":1,"o":{"a":1}}"#, r#"{"b":2,"o":{"b":2}}"#], r#"{"a":1,"o":{"a":1,"b":2},"b":2}"#),
        (r#"{"x":1}"#, ["{}", r#"{"x":2}"#], r#"{"x":2}"#),
        (r#"{"x":1}"#, [r#"{"x":2}"#, "{}"], "{}"),
        (r#"{"l":[1]}"#, [r#"{"l":[1,2]}"#, r#"{"l":[1,3]}"#], r#"{"l":[1,3]}"#),
        (r#"{"o":{"x":1}}"#, [r#"{"o":5}"#, r#"{"o":{"x":1,"y":2}}"#], r#"{"o":{"x":1,"y":2}}"#),
        (r#"{"x":1}"#, [r#"{"x":2}"#, "7"], "7"),
        (r#"{"x":1}"#, [r#"{"x":2}"#, ""], ""),
        (r#"{"x":1}"#, ["", r#"{"x":1}"#], r#"{"x":1}"#),
    ] {
        assert_eq!(outcome(&fields, base, &writes), expected, "{writes:?} over {base}");
    }
}

#[test]
fn under_merge_fields_a_change_beats_the_one_it_saw_however_far_ahead_that_clock_was() {
    let fields = resolver(Rule::MergeFields);
    let ahead = Key(&fields, Vec::new()).write("a", 3_600_000, r#"{"x":1,"y":1}"#);
    let joined = ahead.write("b", 10, r#"{"x":2,"y":1}"#).join(&ahead.write("a", 3_600_001, r#"{"x":1,"y":2}"#));
    assert_eq!(joined.text(), r#"{"x":2,"y":2}"#);
}

#[test]
fn under_merge_fields_fields_stay_removed_after_a_destroy_and_after_more_removals_than_are_remembered() {
    let fields = resolver(Rule::MergeFields);
    let base = Key(&fields, Vec::new()).write("a", 1, r#"{"x":1}"#);
    let anew = base.write("a", 2, "").write("a", 3, r#"{"y":2}"#);
    assert_eq!(anew.join(&base.write("b", 4, r#"{"x":1,"z":3}"#)).text(), r#"{"y":2,"z":3}"#);

    let many: Value = (0..3_000).map(|n| (format!("f{n}"), json!(n))).collect::<serde_json::Map<_, _>>().into();
    let base = Key(&fields, Vec::new()).write("a", 1, &many.to_string());
    let (emptied, added) =
        (base.write("a", 2, "{}"), base.write("b", 3, &many.to_string().replacen('{', r#"{"n":1,"#, 1)));
    assert!(emptied.1.len() < 100);
    assert_eq!(emptied.join(&added).text(), r#"{"n":1}"#);
}

#[test]
fn under_merge_fields_the_names_of_removed_fields_do_not_pile_up() {
    let fields = resolver(Rule::MergeFields);
    let write = |key: Key<'_>, n: u64| key.write("a", n, &format!(r#"{{"o":{{"{n}{}":1}}}}"#, "x".repeat(200_000))).1;
    assert!((1..30).fold(Vec::new(), |entry, n| write(Key(&fields, entry), n)).len() < 1_500_000);
}

#[test]
fn scripts_that_differ_only_in_white_space_are_the_same_unless_a_string_could_hold_it() {
    let [plain, spaced] = ["a\nb", "a \n\nb"]
        .map(|text| [text.into(), format!("`{text}`")].map(|source| Rule::Script(source).to_string()));
    assert!(plain[0] == spaced[0] && plain[1] != spaced[1]);
}

fn script(body: &str) -> Resolver {
    resolver(Rule::Script(format!("fn resolve(key, candidates) {{ {body} }}")))
}

#[test]
fn a_script_can_choose_a_candidate_as_written_or_make_a_value_or_destroy() {
    let writes = [r#"{"z":0.10,"a":12345678901234567890123}"#, r#"{"z":2}"#];
    assert_eq!(outcome(&script("candidates[0]"), "0", &writes), writes[0]);
    assert_eq!(outcome(&script("let c = candidates[1]; c.value.z += 1; c"), "0", &writes), r#"{"z":3}"#);
    let merged = script("let c = candidates[0]; c.value.n = candidates[1].value.z; c");
    assert_eq!(outcome(&merged, "0", &writes), r#"{"z":0.10,"a":12345678901234567890123,"n":2}"#);
    let described = script("#{ value: [key] + candidates.map(|c| [c.site, c.time, c.destroyed, c.value]) }");
    assert_eq!(outcome(&described, "0", &["1", ""]), r#"["k",["a",10,false,1],["b",11,true,null]]"#);
    assert_eq!(outcome(&script("#{ destroyed: true }"), "0", &writes), "");
}

#[test]
fn a_script_that_fails_lets_the_last_write_win_and_says_why() {
    for (body, cause) in [
        ("loop {}", "100,000 steps"),
        (
            "let a = []; a.pad(999, 0); let b = a; let c = a; a.map(|x| b.map(|y| c.map(|z| 0).len()).len())",
            "100,000 steps",
        ),
        ("let s = \"a\"; s.pad(5, \"\")", "cannot use pad"),
        ("let s = \"\"; s.pad(999999, 'a'); s.replace(\"a\", s)", "too large"),
        ("parse_json(\"{}\")", "cannot use parse_json"),
        ("get_fn_metadata_list()", "cannot use"),
        ("throw \"no\"", "no"),
        ("resolve(key, candidates)", "Stack overflow"),
        ("timestamp()", "not found"),
        ("sleep(100)", "cannot use sleep"),
        ("sleep(100.0)", "cannot use sleep"),
        ("let s = \"x\"; loop { s += s }", "too large"),
        ("let v = []; for i in 0..1000 { v = [v] } #{ value: v }", "nested deeper"),
        ("#{ value: 0.0 / 0.0 }", "JSON cannot"),
        ("5", "must return"),
    ] {
        let (script, base) = (script(body), |site| Dot { time: Time::from_millis(1), site, epoch: Epoch(1) });
        let siblings = ["a", "b"].map(|site| Sibling::new(base(site), Body::Value(b"1")));
        let Resolved { resolution, failure } = script.resolve("k", &siblings);
        assert_eq!(resolution, Resolution::Candidate(1));
        assert!(failure.as_ref().is_some_and(|failure| failure.contains(cause)), "{body}: {failure:?}");
    }
}

#[test]
fn a_script_that_cannot_work_is_refused_with_the_place() {
    let refusal = |source: &str| Resolver::new(&Rule::Script(source.into()), |_| None).unwrap_err();
    assert!(refusal("fn resolve(key, candidates) {\n 1 + }").contains("line 2"));
    assert!(refusal("fn resolve(key, candidates) { Fn(\"f\").curry(1) }").contains("line 1"));
    assert!(refusal("fn other() {}").contains("must define"));
    assert!(refusal("import \"x\"; fn resolve(key, candidates) {}").contains("line 1"));
}

#[test]
fn a_custom_resolver_that_panics_or_answers_nonsense_lets_the_last_write_win() {
    struct Answering(Option<Resolution>);
    impl Resolve for Answering {
        fn resolve(&self, _: &Conflict<'_>) -> Result<Resolution, Box<dyn std::error::Error + Send + Sync>> {
            Ok(self.0.clone().unwrap())
        }
    }
    let custom = |answer| Resolver::new(&Rule::Custom("x".into()), |_| Some(Arc::new(Answering(answer)))).unwrap();
    assert_eq!(outcome(&custom(Some(Resolution::Value("[ 3 ]".into()))), "0", &["1", "2"]), "[3]");
    for answer in [None, Some(Resolution::Candidate(2)), Some(Resolution::Value("{".into()))] {
        assert_eq!(outcome(&custom(answer), "0", &["1", "2"]), "2");
    }
}

fn values() -> impl Strategy<Value = Value> {
    (0..3).prop_map(Value::from).prop_recursive(2, 8, 3, |inner| {
        prop::collection::btree_map("[a-c]", inner, 0..3).prop_map(|fields| fields.into_iter().collect())
    })
}

proptest! {
    #![proptest_config(Config { cases: 1_000, rng_seed: RngSeed::Fixed(4), ..Config::default() })]

    #[test]
    fn under_every_resolver_sites_agree_whatever_the_order_in_which_they_hear_of_writes(
        steps in prop::collection::vec((0..3usize, 0..6usize, values()), 1..20),
        rule in prop::sample::select(vec![
            Rule::LastWriteWins,
            Rule::MergeFields,
            Rule::Highest("a".into()),
            Rule::SitePriority(vec!["b".parse().unwrap(), "a".parse().unwrap()]),
        ]),
    ) {
        let resolver = resolver(rule);
        let mut sites = [(); 3].map(|()| Key(&resolver, Vec::new()));
        for (millis, (site, action, value)) in (1..).zip(steps) {
            let (name, millis) = (["a", "b", "c"][site], millis + [0, 5, 1_000][site]);
            sites[site] = match action {
                0..3 => sites[site].join(&sites[action]),
                3 => sites[site].write(name, millis, ""),
                _ => sites[site].write(name, millis, &value.to_string()),
            };
        }
        let [a, b, c] = &sites;
        let text = a.join(b).join(c).text();
        prop_assert_eq!(&text, &c.join(&b.join(a)).text());
        prop_assert!(text.is_empty() || serde_json::from_str::<Value>(&text).is_ok());
    }

    #[test]
    fn under_merge_fields_sites_that_keep_to_their_own_fields_lose_nothing(
        steps in prop::collection::vec((0..3usize, 0..6usize, prop::option::of(values())), 1..25),
    ) {
        let resolver = resolver(Rule::MergeFields);
        let mut sites = [(); 3].map(|()| Key(&resolver, Vec::new()).write("z", 1, r#"{"o":{}}"#));
        let mut expected = json!({ "o": {} });
        for (millis, (site, action, field)) in (2..).zip(steps) {
            let (name, mut value) = (["a", "b", "c"][site], serde_json::from_str::<Value>(&sites[site].text()).unwrap());
            sites[site] = if action < 3 {
                sites[site].join(&sites[action])
            } else {
                for object in [&mut value, &mut expected].map(|value| value["o"].as_object_mut().unwrap()) {
                    object.remove(name);
                    object.extend(field.clone().map(|field| (name.to_owned(), field)));
                }
                sites[site].write(name, millis + [0, 5, 1_000][site], &value.to_string())
            };
        }
        let [a, b, c] = &sites;
        prop_assert_eq!(serde_json::from_str::<Value>(&a.join(b).join(c).text()).unwrap(), expected);
    }
}
