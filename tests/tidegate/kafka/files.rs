//! Avro container files.

use std::fs::{self, File};

use serde_json::json;

use super::avro::{FIRST, SECOND};
use crate::harness::{Member, outcome, tidegate};

pub(super) fn dump(member: &Member, flags: &str, file: &str) -> Result<String, String> {
    let mut command = tidegate();
    command.args(["dump", "r", "--format", "avro", "--url", &member.url]).args(flags.split_whitespace());
    outcome(command.current_dir(member.path("")).stdout(File::create(member.path(file)).unwrap()))
}

#[test]
fn a_dump_is_loaded_again_whole_with_a_schema_or_without() {
    let a = Member::new("a", "").started();
    let reloaded = |region: &str, arguments: &str| {
        a.command(&format!("region create {region}"));
        a.command(&format!("load {region} {arguments}"));
        a.run(&["dump", region]).unwrap()
    };
    [("first.avsc", FIRST), ("second.avsc", SECOND)]
        .iter()
        .for_each(|(file, text)| fs::write(a.path(file), text).unwrap());
    dump(&a, "", "empty.avro").unwrap();
    assert_eq!(reloaded("empty", "empty.avro"), "");

    a.put("k", json!({ "n": 5 }));
    dump(&a, "--schema first.avsc", "typed").unwrap();
    assert_eq!(reloaded("typed", "typed"), a.run(&["dump", "r"]).unwrap());
    dump(&a, "--schema first.avsc --values-only", "values.avro").unwrap();
    let resolved = reloaded("resolved", "values.avro --schema second.avsc --key quantity");
    assert_eq!(resolved, "{\"key\":\"5\",\"value\":{\"quantity\":5,\"unit\":\"box\"}}\n");

    a.put("k", r#"{"n":0.10,"b":1e400}"#);
    assert!(dump(&a, "--schema first.avsc", "unfit.avro").unwrap_err().contains("the dump is incomplete: key \"k\""));
    assert!(a.run(&["load", "empty", "unfit.avro"]).unwrap_err().contains("unfit.avro"));
    dump(&a, "", "any.avro").unwrap();
    assert_eq!(reloaded("any", "any.avro"), a.run(&["dump", "r"]).unwrap());
}

#[test]
fn a_file_that_is_cut_short_or_is_no_avro_is_refused() {
    let a = Member::new("a", "").started();
    a.put("k", 1);
    dump(&a, "", "whole.avro").unwrap();
    let whole = fs::read(a.path("whole.avro")).unwrap();
    for bytes in [&whole[..whole.len() - 1], &whole[..whole.len() - 18], &whole[..20], b"{}", b""] {
        fs::write(a.path("bad.avro"), bytes).unwrap();
        let error = a.run(&["load", "r", "bad.avro"]).unwrap_err();
        assert!(error.contains("bad.avro") && !error.contains("panicked"), "{error}");
    }
}
