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
        ("write.value.a = 2; write", Some(r#"{"a":2,"z":1.1}"#)),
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
