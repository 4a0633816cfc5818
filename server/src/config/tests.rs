use tidegate_queue::Regions;

use super::*;

const SITE: &str = "[site]\nname = \"a\"\n";

fn parse(rest: &str) -> Result<Config, ConfigError> {
    Config::parse(&format!("{SITE}{rest}"), Path::new("conf/a.toml"))
}

#[test]
fn a_name_is_enough_and_paths_start_at_the_file() {
    let config = parse("[region.x]\n[region.y]\n[sender.b]\naddresses = [\"[::1]:1\", \"b.example:2\"]").unwrap();
    assert_eq!((config.data_dir, &*config.api.listen, config.receiver), ("conf/data".into(), "127.0.0.1:7070", None));
    assert_eq!((config.storage.memory, config.storage.max_backlog), (512 << 20, 16 << 30));
    let sender = &config.profile.definitions.senders["b"];
    assert_eq!((sender.site.as_str(), &sender.queue.regions, sender.queue.batch_size), ("b", &Regions::All, 1000));
}

#[test]
fn only_a_header_with_a_dotted_name_gets_the_advice_to_quote_it() {
    let is_advised = |rest| parse(rest).unwrap_err().to_string().ends_with("a name that has a dot needs quotes");
    assert_eq!(
        ["[region.a.b]", "[listener.a.b]", "[region.a]\nb = 1", "[regions.a]"].map(is_advised),
        [true, true, false, false]
    );
}

#[test]
fn every_mistake_is_named_with_its_line() {
    let sender = "[region.orders]\n[sender.b]\naddresses = [\"b:1\"]\n";
    let (hook, file) = ("[listener.l]\nwebhook = 'http://h/e'\n", "[listener.l]\nfile = 'l.ndjson'\n");
    let cluster = "[cluster]\nmember = 'a'\nmembers = ['a:1']\n";
    for (rest, expected) in [
        ("\nmax_backlog = \"1GiB\"", "line 4: unknown key `max_backlog`; did you mean `max-backlog`?"),
        ("[reciever]", "line 3: unknown key `reciever`; did you mean `receiver`?"),
        ("[region.r]\nresolvr = 1", "line 4: unknown key `resolvr`; did you mean `resolver`?"),
        ("[region.r]\nresolver = \"lww\"", "line 4: unknown value `lww`; did you mean `last-write-wins`?"),
        ("[region.r]\nresolver = { higest = 'n' }", "line 4: unknown value `higest`; did you mean `highest`?"),
        ("[region.r]\nresolver = { highest = 'a..b' }", "line 4: \"a..b\" is not a field"),
        ("[region.r]\nresolver = { site-priority = ['a', 'a'] }", "line 4: `site-priority` lists a twice"),
        ("[region.r]\nresolver.script = 'absent.rhai'", "line 4: conf/absent.rhai: No such file"),
        ("[region.r]\nresolver = { rhai = 'fn other() {}' }", "line 4: the script is refused: it must define"),
        (&format!("{sender}repair-interval = '0s'"), "line 6: `repair-interval` must be"),
        ("[region.\"a b\"]", "line 3: \"a b\" is not a valid region name"),
        ("memory = \"lots\"", "line 3: \"lots\" is not a size"),
        ("max-backlog = \"1MiB\"", "line 3: `max-backlog` must be at least 16MiB"),
        ("shards = 0", "line 3: `shards` must be from 1 to 256"),
        ("data-dir = \"${TIDEGATE_NEVER_SET}\"", "line 3: the environment variable \"TIDEGATE_NEVER_SET\" is not set"),
        ("[api]\nlisten = \"7070\"", "line 4: \"7070\" is not an address"),
        ("[receiver]\nlisten = \"0.0.0.0:7071\"", "line 4: anyone who can reach this address"),
        ("[sender.b]", "line 3: missing key `addresses`"),
        ("[sender.b]\naddresses = []", "line 4: `addresses` needs at least one"),
        ("[sender.b]\naddresses = [\"http://b:1\"]", "line 4: \"http://b:1\" is not an address"),
        (&format!("{sender}site = \"a\""), "line 6: this is site a, and a site cannot send to itself"),
        (&format!("{sender}regions = [\"order\"]"), "line 6: there is no [region.order]; did you mean `orders`?"),
        ("[cluster]\nmember = 'a'\nmembers = ['a:0']", "line 5: nothing can connect to \"a:0\""),
        (&format!("{cluster}recovery-delay = 'soon'"), "line 6: \"soon\" is not a duration"),
        (&format!("{cluster}listen = '0.0.0.0:1'\ninsecure = true"), "line 6: other members cannot connect"),
        ("[partition.p]\ntags = ['x', 'x']\nmembers = ['a']", "line 4: the tag \"x\" is given twice"),
        ("[partition.p]\ntags = ['x']\nmembers = []", "line 3: a partition needs"),
        (&format!("{sender}order = 'total'"), "line 6: this `order` needs `mode = \"serial\"`"),
        (&format!("{sender}mode = 'serial'\norder = 'total'\ndispatchers = 2"), "line 8: `dispatchers` must be 1"),
        (&format!("{sender}mode = 'serial'\norder = 'thread'"), "line 7: unknown value `thread`"),
        (&format!("{sender}batch-delay = '5'"), "line 6: `batch-delay` must be a duration"),
        (&format!("{sender}bandwidth = '10Mb/s'"), "line 6: `bandwidth` must be bytes a second"),
        (&format!("{sender}where = 'total >'"), "line 6: `where`: "),
        (&format!("{sender}select = []"), "line 6: `select`: "),
        (&format!("{sender}select = 1"), "line 6: `select` must be a list"),
        ("[listener.l]", "line 3: a listener needs exactly one of"),
        ("[listener.'a b']", "line 3: \"a b\" is not a valid listener name"),
        ("[listener.l]\nwebhook = 'h:9/e'", "line 4: `webhook` must be a URL"),
        ("[listener.l]\nwebhook = 'http://h:99999/e'", "line 4: the port of `webhook`"),
        ("[listener.l]\nwebhook = 'http://u:p@h/e'", "line 4: `webhook` cannot hold a user name"),
        (&format!("{hook}conflat = true"), "line 5: unknown key `conflat`; did you mean `conflate`?"),
        (&format!("{hook}headers = {{ X = \"a\\nb\" }}"), "line 5: the value of the header X has a control"),
        (&format!("{hook}ca-file = 'absent.pem'"), "line 5: `ca-file`: conf/absent.pem: No such file"),
        (&format!("{file}timeout = '1s'"), "line 5: `timeout` is only for a listener that has a `webhook`"),
        (&format!("{file}keep-files = 2"), "line 5: `keep-files` needs a `rotate-size`"),
        ("shards = = 4", "line 3: "),
    ] {
        let error = parse(rest).unwrap_err().to_string();
        assert!(error.starts_with(&format!("conf/a.toml, {expected}")), "{error}");
    }
}

#[test]
fn two_ports_cannot_be_one() {
    let error = parse("[receiver]\nlisten = '127.0.0.1:7070'").unwrap_err().to_string();
    assert_eq!(error, "conf/a.toml: [api] and [receiver] cannot both listen on 127.0.0.1:7070");
}

#[test]
fn an_open_port_needs_saying_so() {
    assert_eq!(parse("[api]\nlisten = \"0.0.0.0:80\"\ninsecure = true").unwrap().api.listen, "0.0.0.0:80");
}

#[test]
fn a_file_saved_on_windows_reads_like_a_clean_one() {
    let folder = tempfile::tempdir().unwrap();
    let (path, text) = (folder.path().join("a.toml"), format!("\u{feff}{}", SITE.replace('\n', "\r\n\r\n")));
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(Config::load(&path).unwrap().site(), "a");
    }
}

#[test]
fn a_script_is_the_same_resolver_however_it_was_saved() {
    let (folder, clean) = (tempfile::tempdir().unwrap(), "fn resolve(key, candidates) {\n    candidates[0] // é\n}\n");
    let summary = |bytes: Vec<u8>| {
        std::fs::write(folder.path().join("r.rhai"), bytes).unwrap();
        let text = format!("{SITE}[region.r]\nresolver = {{ script = 'r.rhai' }}");
        Config::parse(&text, folder.path().join("a.toml")).unwrap().to_string()
    };
    let (expected, saved) = (summary(clean.into()), format!("\u{feff}{}", clean.replace('\n', " \r\n\r\n")));
    assert_eq!(summary(saved.encode_utf16().flat_map(u16::to_le_bytes).collect()), expected);
    assert_eq!(summary(saved.into()), expected);
    assert_ne!(summary(clean.replace('0', "1").into()), expected);
}

/// The keys of a table of the schema, and of those within it, are the ones that serde offers there.
fn compare_keys(root: &serde_json::Value, table: &serde_json::Value, path: &str) -> usize {
    let table = table["$ref"].as_str().map_or(table, |pointer| root.pointer(&pointer[1..]).unwrap());
    let Some(keys) = table["properties"].as_object() else {
        let named = table.get("additionalProperties").filter(|named| named.is_object());
        return named.map_or(0, |named| compare_keys(root, named, &format!("{path}x.")));
    };
    let error = toml::from_str::<File>(&format!("{path}unheard-of = 1")).err().unwrap();
    let mut offered: Vec<_> = error.message().split('`').skip(3).step_by(2).collect();
    offered.sort_unstable();
    assert_eq!(Vec::from_iter(keys.keys()), offered, "at {path}");
    keys.len() + keys.iter().map(|(key, inner)| compare_keys(root, inner, &format!("{path}{key}."))).sum::<usize>()
}

#[test]
fn the_json_schema_has_exactly_the_keys_that_are_read() {
    let schema = serde_json::from_str(include_str!("../../../tidegate.schema.json")).unwrap();
    assert!(compare_keys(&schema, &schema, "") > 100);
}
