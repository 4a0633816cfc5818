use std::collections::BTreeMap;

use tidegate_event::{Context, Op, Source};

use crate::*;

impl Workspace for BTreeMap<String, String> {
    fn get(&mut self, region: &str, key: &str) -> Result<Option<String>, String> {
        Ok(BTreeMap::get(self, &format!("{region}/{key}")).cloned())
    }

    fn set(&mut self, region: &str, key: &str, value: Option<Vec<u8>>) -> Result<(), String> {
        self.remove(&format!("{region}/{key}"));
        self.extend(value.map(|value| (format!("{region}/{key}"), String::from_utf8(value).unwrap())));
        Ok(())
    }
}

fn run(body: &str, entries: &mut BTreeMap<String, String>) -> Result<Vec<String>, String> {
    let function = Registered::default().function(&Code::Rhai(format!("fn run(keys, args) {{ {body} }}").into()))?;
    let invocation =
        Invocation { args: "{\"n\":2}", region: Some("r"), keys: &["k".into()], member: "m", is_repeated: false };
    invocation.run(&*function, Some(entries))
}

fn vetted(body: &str, value: Option<&str>) -> Result<Option<String>, String> {
    let writer = Registered::default().writer(&Code::Rhai(format!("fn before_write(write) {{ {body} }}").into()))?;
    let context = Context::of(Source::at(&"a".parse().unwrap(), &"r".parse().unwrap()));
    let mut write = crate::pending_write(&context, "k", Op::Update, Some(b"0"), value.map(str::as_bytes));
    vet(&*writer, &mut write).map(|()| write.value().map(str::to_owned))
}

#[test]
fn a_function_reads_its_own_writes_and_gives_results_in_order() {
    let mut entries = [("r/k".to_owned(), r#"{"z":1.10,"n":1}"#.to_owned()), ("r/x".into(), "null".into())].into();
    let body = r#"patch(keys[0], #{ n: get(keys[0]).n + args.n }); put("s", "k", [member(), region()]);
        emit(exists("x")); destroy("x"); emit(exists("x")); get("r", "k").n"#;
    assert_eq!(run(body, &mut entries).unwrap(), ["true", "false", "3"]);
    assert_eq!(Vec::from_iter(entries.values()), [r#"{"z":1.10,"n":3}"#, r#"["m","r"]"#]);
}

#[test]
fn a_function_is_held_to_its_limits() {
    for (body, cause) in [
        ("loop {}", "100,000 steps"),
        ("try { loop {} } catch { 1 }", "100,000 steps"),
        (r#"let s = "x"; loop { s += s; }"#, "too large"),
        (r#"let s = ""; s.pad(100000, 'x'); loop { emit(s); }"#, "1 MiB"),
        (r#"put("k", || 1)"#, "JSON cannot"),
        (r#"throw "no funds""#, "no funds"),
    ] {
        let error = run(body, &mut BTreeMap::new()).unwrap_err();
        assert!(error.contains(cause), "{body}: {error}");
    }
}

#[test]
fn a_writer_leaves_alone_what_it_does_not_change() {
    let value = Some(r#"{"z":1.10,"a":1}"#);
    for (body, result) in [
        ("", value),
        ("true", value),
        ("write", value),
        ("#{ patch: #{ was: write.old } }", Some(r#"{"z":1.10,"a":1,"was":0}"#)),
        ("write.value.a = 2; write", Some(r#"{"z":1.10,"a":2}"#)),
    ] {
        assert_eq!(vetted(body, value).unwrap().as_deref(), result, "{body}");
    }
    assert_eq!([vetted("write", None), vetted("#{ patch: #{} }", None)], [Ok(None), Ok(None)]);
}

#[test]
fn whatever_goes_wrong_in_a_writer_is_a_veto() {
    assert_eq!(vetted(r#"throw "closed""#, Some("1")), Err("closed".into()));
    for (body, value) in [("false", Some("1")), ("7", Some("1")), ("loop {}", Some("1")), ("#{ value: 1 }", None)] {
        assert!(vetted(body, value).is_err(), "{body}");
    }
}

#[test]
fn what_a_script_does_not_change_keeps_its_spelling_and_its_order_wherever_it_is_put() {
    let value = r#"{"z":18446744073709551615,"p":0.10,"h":1e400,"s":"\u00e9\ud800","m":{"y":-0,"x":[1E2]}}"#;
    for (change, expected) in [
        ("v.a = 1; v", format!(r#"{},"a":1}}"#, &value[..value.len() - 1])),
        ("v.remove(\"s\"); v.remove(\"m\"); v.p += 1; v", r#"{"z":18446744073709551615,"p":1.1,"h":1e400}"#.into()),
        (
            "[v.z, v.m.x[0], v.m, #{ moved: v.h }]",
            r#"[18446744073709551615,1E2,{"y":-0,"x":[1E2]},{"moved":1e400}]"#.into(),
        ),
        ("let p = v.p; [1].map(|n| p) + [p]", "[0.10,0.10]".into()),
        (
            "[v.z > 9223372036854775807, v.p == 0.1, v.p * 2, v.h > v.z, 0 > v.h, v.h == ()]",
            "[true,true,0.2,true,false,false]".into(),
        ),
        ("v.s.clear(); v.s", r#""""#.into()),
    ] {
        let body = format!("let v = write.value; let changed = {{ {change} }}; #{{ value: changed }}");
        assert_eq!(vetted(&body, Some(value)), Ok(Some(expected)), "{change}");
    }
    let overflow = vetted("#{ value: write.value.h * 2 }", Some(value)).unwrap_err();
    assert!(overflow.contains("beyond the range of a float"), "{overflow}");
}

#[test]
fn a_function_copies_and_returns_numbers_digit_for_digit() {
    let value = r#"{"id":123456789012345678901234567890,"a":0.10}"#;
    let mut entries = [("r/k".to_owned(), value.to_owned())].into();
    let results = run(r#"let v = get("k"); put("copy", v); patch("part", #{ n: v.id }); emit(v.a); v"#, &mut entries);
    assert_eq!(results.unwrap(), ["0.10", value]);
    assert_eq!(Vec::from_iter(entries.values()), [value, value, r#"{"n":123456789012345678901234567890}"#]);
}
