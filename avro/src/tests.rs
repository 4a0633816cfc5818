use crate::{ContainerReader, ContainerWriter, Schema};

fn schema(text: &str) -> Schema {
    Schema::parse(&text.replace('\'', "\"")).unwrap()
}

fn logical(base: &str, kind: &str) -> String {
    format!("{{'type':'{base}','logicalType':'{kind}'}}")
}

fn record(fields: &str) -> String {
    format!("{{'type':'record','name':'R','namespace':'a.b','fields':[{fields}]}}")
}

/// What a reader makes of JSON that a writer has encoded, or the error of either.
fn pass(writer: &str, reader: &str, json: &str) -> String {
    let (writer, mut bytes) = (schema(writer), Vec::new());
    let read = writer.encode(json.replace('\'', "\"").as_bytes(), &mut bytes);
    let read = read.and_then(|()| writer.decode(&bytes, Some(&schema(reader))));
    read.map_or_else(|misfit| misfit.to_string(), |json| String::from_utf8(json).unwrap().replace('"', "'"))
}

const MONEY: &str = "{'type':'bytes','logicalType':'decimal','precision':30,'scale':2}";
const FIXED_MONEY: &str = "{'type':'fixed','name':'M','size':8,'logicalType':'decimal','precision':10,'scale':3}";
const SUIT: &str = "{'type':'enum','name':'Suit','symbols':['A','B']}";

#[test]
fn every_type_comes_back_as_it_was_written() {
    let cases = [
        ("'long'".into(), "9223372036854775807 -9223372036854775808"),
        ("'float'".into(), "0.1 -0.0 'NaN' '-Infinity'"),
        ("'double'".into(), "0.1 1.7976931348623157e+308 'Infinity'"),
        ("'bytes'".into(), "'' 'AP8='"),
        ("'string'".into(), "'' 'é\\n😀'"),
        (MONEY.into(), "0.00 -0.01 1234567890123456789012345678.90"),
        (FIXED_MONEY.into(), "-1.500 9999999.999"),
        (logical("bytes", "big-decimal"), "1.50 -3 12e30"),
        (SUIT.into(), "'B'"),
        (logical("string", "uuid"), "'123e4567-e89b-12d3-a456-426614174000'"),
        (logical("int", "date"), "'1969-12-31' '2026-12-21' 2147483647"),
        (logical("int", "time-millis"), "'23:59:59.999' -1"),
        (logical("long", "time-micros"), "'00:00:00.000001'"),
        (logical("long", "timestamp-millis"), "'1969-12-31T23:59:59.999Z' 9223372036854775807"),
        (logical("long", "timestamp-nanos"), "'2026-12-21T09:30:00.123456789Z'"),
        (logical("long", "local-timestamp-micros"), "'2026-12-21T09:30:00.000000'"),
        ("{'type':'fixed','name':'D','size':12,'logicalType':'duration'}".into(), "{'months':1,'days':2,'millis':3}"),
        ("['null','float','double','long','bytes','string']".into(), "null 1.0 0.123456789012 9007199254740993 'abcd'"),
        ("{'type':'map','values':{'type':'array','items':'boolean'}}".into(), "{} {'a':[],'b':[true,false]}"),
    ];
    for (schema, values) in &cases {
        values.split(' ').for_each(|value| assert_eq!(pass(schema, schema, value), value, "{schema}"));
    }
}

#[test]
fn other_spellings_of_a_value_are_taken() {
    let timestamp = logical("long", "timestamp-millis");
    for (schema, given, read) in [
        ("'int'", "1.0e2", "100"),
        (MONEY, "'12.5'", "12.50"),
        (MONEY, "1e3", "1000.00"),
        (&timestamp, "'2026-12-21T10:30:00+01:00'", "'2026-12-21T09:30:00.000Z'"),
        (&timestamp, "1000", "'1970-01-01T00:00:01.000Z'"),
    ] {
        assert_eq!(pass(schema, schema, given), read);
    }
}

#[test]
fn a_value_that_does_not_fit_names_its_field_and_is_never_rounded() {
    let line = record(&format!("{{'name':'price','type':{MONEY}}},{{'name':'suit','type':{SUIT},'default':'A'}}"));
    let lines =
        format!("{{'name':'lines','type':['null',{{'type':'array','items':{}}}]}}", line.replace("'R'", "'Line'"));
    let order = record(&lines);
    for (given, error) in [
        (
            "{'lines':[{'price':1},{'price':0.001}]}",
            "the field `lines[1].price` must be a decimal of at most 30 digits",
        ),
        ("{'lines':[{'price':1e28}]}", "the field `lines[0].price` must be"),
        ("{'lines':[{'price':1e999999999999}]}", "the field `lines[0].price` must be"),
        ("{'lines':[{}]}", "the field `lines[0].price` is missing"),
        ("{'lines':[{'price':1,'suit':'C'}]}", "the field `lines[0].suit` must be one of A, B"),
        ("{'lines':3}", "the field `lines` must be null or an array"),
        ("{'extra':3}", "the field `extra` is not in the schema's R"),
        ("[]", "the value must be a record R"),
    ] {
        assert!(pass(&order, &order, given).starts_with(error), "{}", pass(&order, &order, given));
    }
    let timestamp = logical("long", "timestamp-millis");
    for (schema, given) in [
        ("'int'", "2147483648"),
        ("'long'", "1.5"),
        ("'long'", "'1'"),
        ("'float'", "1e39"),
        ("'string'", "'\\ud800'"),
        (&timestamp, "'2026-12-21T09:30:00.1234Z'"),
        (&timestamp, "'2016-12-31T23:59:60Z'"),
        ("{'type':'fixed','name':'F','size':2}", "'AA=='"),
    ] {
        assert!(pass(schema, schema, given).starts_with("the value must be"), "{schema} {given}");
    }
}

#[test]
fn defaults_are_read_as_the_specification_spells_them() {
    let fields = record(&format!(
        "{{'name':'b','type':'bytes','default':'\\u00ff'}},{{'name':'m','type':{MONEY},'default':'\\u0001\\u0000'}},\
         {{'name':'d','type':{},'default':1}},{{'name':'o','type':['null','int'],'default':null}}",
        logical("int", "date")
    ));
    let filled = "{'b':'/w==','m':2.56,'d':'1970-01-02','o':null}";
    assert_eq!([pass(&fields, &fields, "{}"), pass(&record(""), &fields, "{}")], [filled; 2]);
}

#[test]
fn a_reader_resolves_what_a_writer_has_written() {
    let field = |name: &str, rest: &str| record(&format!("{{'name':'{name}',{rest}}}"));
    let [millis, micros] = ["timestamp-millis", "timestamp-micros"].map(|kind| logical("long", kind));
    let two = record("{'name':'a','type':'int'},{'name':'b','type':'string'}");
    for (writer, reader, given, read) in [
        ("'int'", "'double'", "3", "3.0"),
        ("'int'", "['null','string','long']", "3", "3"),
        ("'long'", "['double','long']", "9007199254740993", "9007199254740993"),
        ("['null','string']", "'bytes'", "'a'", "'YQ=='"),
        (
            "['null','string']",
            "'string'",
            "null",
            "the value was written as null, and the reader's schema wants a string",
        ),
        ("'long'", &millis, "5", "'1970-01-01T00:00:00.005Z'"),
        (&millis, "'long'", "5", "5"),
        (&millis, &micros, "5", "'1970-01-01T00:00:00.005Z'"),
        (SUIT, "{'type':'enum','name':'Suit','symbols':['C','A'],'default':'C'}", "'B'", "'C'"),
        (
            SUIT,
            "{'type':'enum','name':'Suit','symbols':['A']}",
            "'B'",
            "the value is B, and the reader's schema wants one of A",
        ),
        (&two, &field("c", "'type':'string','aliases':['b']"), "{'a':1,'b':'x'}", "{'c':'x'}"),
        (&two, &field("c", "'type':'int'"), "{'a':1,'b':'x'}", "the field `c` is missing, and has no default"),
        (&two, &two.replace("'R'", "'S','aliases':['R']"), "{'b':'x','a':1}", "{'a':1,'b':'x'}"),
    ] {
        assert_eq!(pass(writer, reader, given), read);
    }
}

#[test]
fn depth_and_ambiguity_are_bounded() {
    let chain = record("{'name':'next','type':['null','R']}");
    let deep = format!("{}null{}", "{'next':".repeat(128), "}".repeat(128));
    assert_eq!(pass(&chain, &chain, &deep), deep);
    assert!(schema(&chain).decode(&[[2; 129].as_slice(), &[0]].concat(), None).is_err());
    assert!(schema(&chain).decode(&[2; 100_000], None).is_err());
    let twins = record(&format!(
        "{{'name':'next','type':['R',{}]}}",
        record("{'name':'next','type':['R','S']}").replace("'name':'R'", "'name':'S'")
    ));
    assert!(pass(&twins, &twins, &deep).contains("takes too long"));
    let endless = [0xfe, 0xff, 0xff, 0xff, 0x7f, 0];
    assert!(schema("{'type':'array','items':'null'}").decode(&endless, None).is_err());
}

#[test]
fn random_bytes_are_refused_or_come_back_as_the_same_json() {
    let fields = format!(
        "{{'name':'a','type':['null',{MONEY},'double',{SUIT}]}},{{'name':'b','type':{{'type':'array','items':{}}}}}",
        logical("long", "timestamp-micros")
    );
    let (schema, mut dice, mut decoded) = (schema(&record(&fields)), fastrand::Rng::with_seed(1), 0);
    for _ in 0..50_000 {
        let bytes: Vec<_> =
            (0..dice.usize(..8)).map(|_| if dice.bool() { 2 * dice.u8(..4) } else { dice.u8(..) }).collect();
        let (Ok(json), mut again) = (schema.decode(&bytes, None), Vec::new()) else { continue };
        schema.encode(&json, &mut again).unwrap();
        assert_eq!(schema.decode(&again, None).unwrap(), json);
        decoded += 1;
    }
    assert!(decoded > 100, "{decoded}");
}

#[test]
fn a_schema_takes_in_those_that_it_refers_to() {
    let (text, other) =
        (record("{'name':'a','type':'x.Suit'},{'name':'b','type':'x.Suit'}"), SUIT.replace("Suit", "x.Suit"));
    let joint = Schema::parse_with(&text.replace('\'', "\""), &[other.replace('\'', "\"")]).unwrap();
    assert_eq!(Schema::parse(joint.text()).unwrap().decode(&[0, 2], None).unwrap(), br#"{"a":"A","b":"B"}"#);
    // The specification's own example.
    assert_eq!(i64::from_le_bytes(schema("'null'").fingerprint()), 7_195_948_357_588_979_594);
}

#[test]
fn a_container_that_is_cut_short_is_an_error_and_an_empty_block_is_not_its_end() {
    let schema = schema("'int'");
    let mut writer = ContainerWriter::new(&schema, Vec::new()).unwrap();
    (0..100).for_each(|number| writer.append(number.to_string().as_bytes()).unwrap());
    let file = writer.finish().unwrap();
    let count = |file: &[u8]| {
        let mut reader = ContainerReader::new(file)?;
        std::iter::from_fn(|| reader.next(None).transpose()).try_fold(0, |count, record| record.map(|_| count + 1))
    };
    let marker = &file[file.len() - 16..];
    let header = file.windows(16).position(|bytes| bytes == marker).unwrap() + 16;
    assert!((0..file.len()).filter(|cut| *cut != header).all(|cut| count(&file[..cut]).is_err()));
    assert_eq!(count(&[&file[..], &[0, 4, 3, 0], marker, &file[header..]].concat()), Ok(200));
}
