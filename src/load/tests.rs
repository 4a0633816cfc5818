use super::*;

fn options(key: Option<&str>) -> Options {
    let (region, file, format, encoding, csv) = Default::default();
    Options {
        ttl: Default::default(),
        region,
        file,
        key: key.map(str::to_owned),
        format,
        #[cfg(feature = "kafka")]
        schema: None,
        encoding,
        csv,
    }
}

/// Each record as `key=value`, and then the error if there is one.
fn load_with(file: impl AsRef<[u8]>, options: &Options) -> Vec<String> {
    let mut lines = Vec::new();
    let outcome = read(file.as_ref(), options, &mut |key, value| {
        lines.push(format!("{key}={}", str::from_utf8(value).unwrap()));
        Ok(())
    });
    lines.extend(outcome.err().map(|fault| format!("{fault:#}")));
    lines
}

fn load(file: impl AsRef<[u8]>) -> Vec<String> {
    load_with(file, &options(Some("id")))
}

const LOADED: [&str; 2] =
    [r#"1={"id":1,"city":"Zürich, ZH","total":0.10}"#, r#"b={"id":"b","city":"東\n京","total":null}"#];

const FORMS: [&str; 7] = [
    "{\"id\":1,\"city\":\"Zürich, ZH\",\"total\":0.10}\n\n{ \"id\": \"b\", \"city\": \"東\\n京\", \"total\": null }\n",
    "[\n {\"id\": 1,\n  \"city\": \"Zürich, ZH\", \"total\": 0.10},\n {\"id\":\"b\",\"city\":\"東\\n京\",\"total\":null}\n]\n",
    "id,city,total\n1,\"Zürich, ZH\",0.10\n\nb,\"東\n京\",\n",
    "sep=;\nid;city;total;\n1;Zürich, ZH;0.10;\n;;;\nb;\"東\n京\";;\n",
    "Orders for March\n\nid\tcity\ttotal\n1\tZürich, ZH\t0.10\nb\t\"東\n京\"\t\n",
    "id|city|total\n1|Zürich, ZH|0.10\nb|\"東\n京\"|\n",
    "id ; city ; total\n1 ; Zürich, ZH ; 0.10\nb ; \"東\n京\" ; \n",
];

#[test]
fn every_format_reads_alike_however_it_was_saved() {
    for form in FORMS {
        let windows = format!("\u{feff}\r\n{}", form.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (old_mac, unended) = (form.replace('\n', "\r"), form.strip_suffix('\n').unwrap());
        for file in [form.into(), windows.into_bytes(), utf16, old_mac.into_bytes(), unended.into()] {
            assert_eq!(load(&file), LOADED, "{:?}", String::from_utf8_lossy(&file));
        }
    }
}

#[test]
fn a_bad_record_is_named_by_its_line_and_those_before_it_are_loaded() {
    for (file, fault) in [
        (&b"{\"id\":1}\n\n{\"id\":2\n{\"id\":3}"[..], "line 3: malformed JSON: the text ends too soon"),
        (b"{\"id\":1}\r\n{\"name\":2}", "line 2: the record has no field \"id\""),
        (b"{\"id\":1}\n{\"id\":null}", "line 2: the key must be a string or a number"),
        (b"{\"id\":1}\n{\"id\":\"caf\xe9\"}", "line 2: the text is not UTF-8; name its encoding"),
        (b"{\"id\":1}\n{\n  \"id\": 2\n}", "line 2: malformed JSON: each object must be on one line"),
        (b"{\"id\":1}\n{ \"id\": 2,\r\n  \"n\": 1 }", "line 2: malformed JSON: each object must be on one line"),
        (b"[{\"id\":1},\n{\"id\":2,\n\"x\":oops}]", "line 3: malformed JSON: expected a value"),
        (b"[{\"id\":1},\n{\"id\":\"2},\n{\"id\":3}]", "line 2: malformed JSON"),
        (b"[{\"id\":1},\n\n{\"no\":2}]", "line 3: the record has no field"),
        (b"[{\"id\":1}\n", "the array is never closed"),
        (b"[{\"id\":1}]\n[{\"id\":2}]", "line 2: more text follows the array"),
        (b"\nid,n\r\n1,\"a\nb\"\r\n\r\n2\r\n", "line 6: the row has 1 cells, and the header 2"),
        (b"id,n\n1,2\n2,3,4\n", "line 3: the row has 3 cells"),
        (b"id,n\n1,2\n,3\n", "line 3: the key is empty"),
        (b"id,n\n1,2\n2,\"oops\n3,4\n", "line 3: a quote is never closed"),
        (b"id,n\n1,2\n2,\"open\n3,\"b\"\n4,c\n", "text follows a closing quote"),
        (b"id,n\n1,2\n2,\"a\"b\"\n", "line 3: text follows a closing quote"),
        (b"id,n\n1,2\n2,caf\xe9\n", "line 3: the text is not UTF-8"),
    ] {
        let loaded = load(file);
        assert!(loaded.len() == 2 && loaded[0].starts_with("1=") && loaded[1].contains(fault), "{loaded:?}");
    }
}

#[test]
fn a_header_that_does_not_fit_is_refused_before_anything_is_loaded() {
    assert_eq!(load("a,b\nid,2\n"), ["line 1: no column is named \"id\"; the first line is \"a,b\""]);
    assert_eq!(load("id,a,a\n1,2,3\n"), ["line 1: two columns are named \"a\""]);
}

#[test]
fn empty_files_and_arrays_load_nothing() {
    for file in ["", "\n \n", "[ ]", "id,n\n"] {
        assert_eq!(load(file), [""; 0]);
    }
}

#[test]
fn the_key_can_be_nested_and_a_dump_needs_none() {
    assert_eq!(load_with(r#"{"a":{"b":"k"}}"#, &options(Some("a.b"))), [r#"k={"a":{"b":"k"}}"#]);
    assert_eq!(load_with(r#"{"key":"k","value":[1.0]}"#, &options(None)), ["k=[1.0]"]);
    assert!(load_with(r#"{"key":"k","value":1,"more":2}"#, &options(None))[0].contains("--key"));
}

#[test]
fn cells_are_typed_only_where_nothing_is_lost_and_options_settle_the_rest() {
    let (file, mut options) = (b"id;a;b;c;d\n007;1,5;TRUE; 3;\xe9\n", options(Some("id")));
    options.encoding = Some("windows-1252".into());
    assert_eq!(load_with(file, &options), [r#"007={"id":"007","a":"1,5","b":true,"c":" 3","d":"é"}"#]);
    options.csv.decimal_comma = true;
    assert!(load_with(file, &options)[0].contains(r#""a":1.5"#));
    options.csv = csv::Options { strings: true, decimal_comma: false };
    assert!(load_with(file, &options)[0].contains(r#""b":"TRUE""#));
}

#[test]
fn characters_and_line_breaks_may_straddle_reads() {
    let file = format!("id,n\r\n{}", (0..20_000).map(|n| format!("{n},東京\r\n")).collect::<String>());
    let loaded = load(format!("{file}bad\r\n"));
    assert!(loaded[..20_000].iter().all(|record| record.ends_with("\"n\":\"東京\"}")));
    assert!(loaded[20_000].starts_with("line 20002: "), "{}", loaded[20_000]);
}
