//! Imported configurations that lack what Java code did.

use std::fs;

use crate::harness::{outcome, tidegate};

/// Imports a file whose region `m` needs `variable`, and checks that the result starts only with it.
#[track_caller]
fn assert_needs(source: &str, former: &str, variable: &str, value: &str) {
    let folder = tempfile::tempdir().unwrap();
    let command = |line: &str| {
        let mut command = tidegate();
        command.current_dir(&folder).args(line.split(' '));
        command
    };
    fs::write(folder.path().join("source"), source).unwrap();
    fs::write(folder.path().join("writer.rhai"), "fn before_write(write) {}").unwrap();
    let imported = outcome(&mut command("import source")).unwrap();
    fs::write(folder.path().join("m.toml"), &imported).unwrap();
    let line = 1 + imported.lines().position(|line| line.contains(variable)).unwrap();
    let refusal = outcome(&mut command("check m.toml")).unwrap_err();
    assert!(refusal.contains(&format!("m.toml, line {line}: ")), "{refusal}");
    assert!(refusal.contains(&format!("region m had {former};")), "{refusal}");
    assert_eq!(outcome(&mut command("serve --config m.toml")), Err(refusal));
    outcome(command("check m.toml").env(variable, value)).unwrap();
}

#[test]
fn a_map_or_a_region_that_had_a_database_does_not_start_until_it_has_a_store() {
    let geode = |inner: &str| format!("<cache><region name='m'>{inner}</region></cache>");
    for (source, former) in [
        (
            "<hazelcast><map name='m'><eviction eviction-policy='LRU' size='50'/>\
             <map-store><class-name>a.Store</class-name></map-store></map></hazelcast>"
                .into(),
            "a map store",
        ),
        (
            "hazelcast:\n  map:\n    m:\n      map-store: { write-coalescing: false, write-batch-size: 9 }".into(),
            "a map store",
        ),
        (
            "hazelcast:\n  map:\n    m:\n      map-store: { write-delay-seconds: 5, initial-mode: EAGER }".into(),
            "a map store",
        ),
        (
            "<hazelcast><cache name='m'><cache-writer class-name='a.Writer'/></cache></hazelcast>".into(),
            "a cache writer",
        ),
        (geode("<region-attributes><cache-loader/></region-attributes>"), "a cache loader"),
        (geode("<region-attributes><cache-writer/></region-attributes>"), "a cache writer"),
        (geode("<jdbc:mapping table='t'/>"), "a JDBC mapping"),
    ] {
        assert_needs(&source, former, "M_STORE_URL", "sqlite://m.db");
    }
}

#[test]
fn a_region_that_only_loaded_from_its_database_does_not_write_to_it() {
    let folder = tempfile::tempdir().unwrap();
    for (source, is_read_only) in [
        ("<cache><region name='m'><region-attributes><cache-loader/></region-attributes></region></cache>", true),
        ("<hazelcast><cache name='m'><cache-loader class-name='a.Loader'/></cache></hazelcast>", true),
        ("<cache><region name='m'><region-attributes><cache-writer/></region-attributes></region></cache>", false),
    ] {
        fs::write(folder.path().join("source"), source).unwrap();
        let imported = outcome(tidegate().arg("import").arg(folder.path().join("source"))).unwrap();
        assert_eq!(imported.contains("read-only = true"), is_read_only, "{imported}");
    }
}

#[test]
fn a_region_whose_writes_or_deadlines_java_decided_does_not_start_until_it_has_a_replacement() {
    assert_needs(
        "<cache><cache-transaction-manager><transaction-writer/></cache-transaction-manager><region name='m'/></cache>",
        "a transaction writer",
        "M_WRITER",
        "writer.rhai",
    );
    assert_needs(
        "<cache><region name='m'><region-attributes><entry-time-to-live><expiration-attributes timeout='5'>\
         <custom-expiry/></expiration-attributes></entry-time-to-live></region-attributes></region></cache>",
        "a custom expiry",
        "M_TTL_FIELD",
        "lifetime",
    );
}
