use toml::{Table, toml};

use super::*;

const GEODE: &str = include_str!("../../tests/fixtures/cache.xml");
const HAZELCAST: [&str; 2] =
    [include_str!("../../tests/fixtures/hazelcast.xml"), include_str!("../../tests/fixtures/hazelcast.yaml")];

fn import(text: &str) -> (Table, String) {
    let text = convert(text, None).unwrap().text;
    (text.parse().unwrap(), text)
}

fn refusal(text: &str) -> String {
    format!("{:#}", convert(text, None).err().unwrap())
}

#[test]
fn a_cache_xml_keeps_its_behaviour_with_geodes_defaults() {
    let (table, text) = import(GEODE);
    let expected = toml! {
        site = { name = "site-2" }
        receiver = { listen = "127.0.0.1:5500" }
        [region]
        orders = { type = "partition", indexes = { by-total = { expression = "o.total", from = "/orders o" } } }
        prices = { type = "replicate" }
        "prices/europe" = { type = "replicate" }
        [sender.to-tokyo]
        site = "site-1"
        addresses = ["site-1.invalid:7071"]
        regions = ["prices", "prices/europe", "orders"]
        mode = "serial"
        order = "client"
        dispatchers = 5
        batch-size = 100
        batch-delay = "1000ms"
        conflate = true
        [listener.audit]
        file = "audit.ndjson"
        regions = ["prices/europe"]
        mode = "serial"
        order = "total"
        dispatchers = 1
        batch-size = 100
        batch-delay = "5ms"
        paused = true
        expiry-events = true
    };
    assert_eq!(table, expected, "{text}");
    for told in [
        "line 3: gateway-sender \"to tokyo\" > maximum-queue-memory = 150: queues are on disk",
        "(shop.wan.Umpire): give each region a `resolver`",
        "(shop.audit.LargeOnly): write it as the queue's `where`",
        "(shop.audit.Journal)",
        "batch-size = ${audit.batch}",
        "index \"broken\"",
        "colocated-with = customers: keys that share a {tag}",
        "# [sender.spare]",
        "the queue \"elsewhere\"",
    ] {
        assert!(text.contains(told), "{told} is not in {text}");
    }
    assert!(!text.contains("Sesame"));
}

#[test]
fn hazelcasts_xml_and_yaml_give_the_same() {
    let expected = toml! {
        site = { name = "london" }
        receiver = { listen = "127.0.0.1:7071" }
        [region]
        carts = { type = "partition", resolver = "last-write-wins" }
        prices = { type = "replicate" }
        [region.orders]
        type = "partition"
        resolver = { rhai = "fn resolve(key, candidates) { candidates[0] }" }
        indexes = { "lines-any-.sku" = "lines[*].sku" }
        [sender.tokyo]
        site = "tokyo"
        addresses = ["one.example:5801", "two.example:5701", "[::1]:5701"]
        regions = ["orders", "carts"]
        batch-size = 50
        batch-delay = "1000ms"
        conflate = true
    };
    for (table, text) in HAZELCAST.map(import) {
        assert_eq!(table, expected, "{text}");
        let told = ["license-key: none", "(shop.Bell)", "no shop.Umpire", "temp-*", "queue-capacity = 9000"];
        assert!(told.iter().all(|told| text.contains(told)) && !text.contains("Sesame"), "{text}");
    }
}

#[test]
fn a_setting_that_is_not_known_is_listed_wherever_it_stands() {
    for file in [GEODE, HAZELCAST[0]] {
        let (_, usual) = import(file);
        for (at, _) in file.match_indices("</") {
            let (_, text) = import(&format!("{}<novelty>x.Novelty</novelty>{}", &file[..at], &file[at..]));
            let is_within_a_listed_one = text == usual
                && ["</string>", "</parameter>", "</license-key>"].iter().any(|end| file[at..].starts_with(end));
            assert!(text.contains("x.Novelty") || is_within_a_listed_one, "before {}", &file[at..]);
        }
    }
}

#[test]
fn entities_are_listed_and_never_read() {
    let secret = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&secret, "<region name='fetched'/>").unwrap();
    let head = format!("<!DOCTYPE cache [<!ENTITY more SYSTEM 'file://{}'>]>\n", secret.path().display());
    let (table, text) = import(&format!("{head}<cache>&more;<region name='a&amp;b'/></cache>"));
    assert_eq!(Vec::from_iter(table["region"].as_table().unwrap().keys()), ["a-b"]);
    assert!(text.contains("line 2: &more;: no entity is fetched"), "{text}");
    assert!(
        refusal(&format!("{head}<cache><region name='&more;'/></cache>")).starts_with("line 2: `name` has an entity")
    );
}

#[test]
fn names_stay_text_and_stay_apart() {
    let (table, _) =
        import("<cache><region name='a b'/><region name='a-b'/><region name='x&#10;[api]${HOME}'/></cache>");
    assert_eq!(Vec::from_iter(table["region"].as_table().unwrap().keys()), ["a-b", "a-b-2", "x--api---HOME-"]);
    assert_eq!(table.len(), 2);
}

#[test]
fn a_broken_or_boundless_file_is_refused_with_its_line() {
    let aliases: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    for (text, cause) in [
        ("<cache>\n<region name='r'>\n</cache>".into(), "line 3: "),
        ("<cache>\n<region name='r'>".into(), "line 2: <region> is never closed"),
        ("<a>".repeat(100_000), "over 64 deep"),
        ("[".repeat(100_000), ""),
        (format!("a0: &a0 x\n{aliases}"), "with its aliases"),
        ("hazelcast:\n  map: [\n".into(), "line 3"),
        ("<beans/>".into(), "neither"),
        (String::new(), "neither"),
    ] {
        assert!(refusal(&text).contains(cause), "{}", refusal(&text));
    }
}

#[test]
fn a_file_is_read_in_the_encoding_that_it_has() {
    let (file, text) =
        (tempfile::NamedTempFile::new().unwrap(), "<?xml version='1.0' encoding='ISO-8859-1'?>\r\n<cache>é</cache>");
    let wide = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.chars().map(|c| c as u8).collect::<Vec<_>>(), wide, text.into()] {
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(read(file.path()).unwrap(), text.replace('\r', ""));
    }
}

#[test]
fn a_map_is_replicated_only_if_it_says_so_and_namesakes_stay_apart() {
    let (table, _) = import(&HAZELCAST[0].replace("carts", "default").replace("temp-*", "prices"));
    assert_eq!(table["sender"]["tokyo"]["regions"], vec!["orders", "default"].into());
    assert_eq!(
        ["prices", "prices-replicatedmap"].map(|name| table["region"][name]["type"].as_str()),
        [Some("partition"), Some("replicate")]
    );
}

#[test]
fn expiry_eviction_and_global_scope_are_carried_over_with_their_defaults() {
    let (table, text) = import(
        r#"<cache><region name="r"><region-attributes refid="REPLICATE" scope="global">
        <entry-time-to-live><expiration-attributes timeout="60"/></entry-time-to-live>
        <entry-idle-time><expiration-attributes timeout="0" action="destroy"/></entry-idle-time>
        <eviction-attributes><lru-entry-count/></eviction-attributes></region-attributes></region></cache>"#,
    );
    let expected = toml! {
        type = "replicate"
        ttl = "60s"
        expiry-action = "invalidate"
        scope = "global"
        eviction = { policy = "lru", max-entries = 900, action = "destroy" }
    };
    assert_eq!((&table["region"]["r"], text.contains("line ")), (&expected.into(), false), "{text}");
    let (table, text) = import(
        "hazelcast:\n  map:\n    m:\n      max-idle-seconds: 5\n      eviction: { eviction-policy: LFU, max-size-policy: USED_HEAP_SIZE, size: 64 }\n    n:\n      eviction: { eviction-policy: RANDOM, size: 1 }",
    );
    let expected = toml! {
        m = { type = "partition", idle-timeout = "5s", eviction = { policy = "lfu", max-bytes = "64MiB", action = "destroy" } }
        n = { type = "partition" }
    };
    assert_eq!((&table["region"], text.contains("n > eviction:")), (&expected.into(), true), "{text}");
}

#[test]
fn a_map_store_becomes_a_store_that_only_lacks_its_url() {
    let (_, text) = import(
        "<hazelcast><map name='m'><map-store enabled='true' initial-mode='EAGER'><class-name>com.example.Store</class-name>\
         <write-delay-seconds>60</write-delay-seconds><write-coalescing>false</write-coalescing></map-store></map></hazelcast>",
    );
    let words = text.replace("\n# ", " ");
    for part in
        ["coalesce = false", "initial-load = \"eager\"", "write-delay = \"60s\"", "Store: give the region a `store`"]
    {
        assert!(words.contains(part), "{text}");
    }
}

#[test]
fn a_clients_eviction_of_its_own_copies_is_not_carried_over() {
    let (table, text) = import(
        "<client-cache><region name='r'><region-attributes refid='CACHING_PROXY'>\
         <eviction-attributes><lru-entry-count/></eviction-attributes></region-attributes></region></client-cache>",
    );
    assert_eq!(table["region"]["r"], toml! { type = "partition" }.into(), "{text}");
}
