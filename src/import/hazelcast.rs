//! Hazelcast's configuration, from version 4 on. Its defaults are written out where ours differ.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv6Addr, SocketAddr};

use super::draft::{BATCH_MILLIS, BATCH_SIZES, Draft, Kind, SECONDS, Table, fit};
use super::tree::{ITEM, Node};

const FIRST_WRITE_WINS: &str = "fn resolve(key, candidates) { candidates[0] }";

/// The ways in which a JCache `cache` names the code that reads its database, and the code that writes it.
const JCACHE_LOADERS: [&str; 2] = ["cache-loader", "cache-loader-factory"];
const JCACHE_WRITERS: [&str; 2] = ["cache-writer", "cache-writer-factory"];

/// What refers to a `wan-replication`.
#[derive(Default)]
struct Feed {
    regions: Vec<String>,
    has_filter: bool,
}

pub(super) fn convert(root: &Node, draft: &mut Draft) {
    let (mut feeds, mut names) = (BTreeMap::<&str, Feed>::new(), BTreeSet::new());
    for (kind, manner) in [("map", "partition"), ("cache", "partition"), ("replicatedmap", "replicate")] {
        for (name, map) in root.named(kind).into_iter().filter(|(name, _)| !name.contains('*')) {
            // Each kind has names of its own.
            let own = if names.insert(name) { name.into() } else { format!("{name} {kind}") };
            let table = draft.table(Kind::Region, &own).set("type", manner);
            if name == "default" {
                table.note("Hazelcast made maps on first use, with these settings. Give each one a table, and list it in the `regions` of this one's senders.");
            }
            for (theirs, ours) in [("time-to-live-seconds", "ttl"), ("max-idle-seconds", "idle-timeout")] {
                if let Some(seconds @ 1..) = map.number(theirs, SECONDS) {
                    table.set(ours, format!("{seconds}s"));
                }
            }
            map.peek("eviction").for_each(|node| _ = eviction(node, table));
            if let Some(node) = map.peek("map-store").next() {
                store(node, table);
            } else if JCACHE_WRITERS.iter().any(|name| map.has(name)) {
                table.require_store("a cache writer", toml::Table::new());
            } else if JCACHE_LOADERS.iter().any(|name| map.has(name)) {
                table.require_store("a cache loader", toml::Table::from_iter([("read-only".into(), true.into())]));
            }
            for (scheme, reference) in map.take().named("wan-replication-ref") {
                let feed = feeds.entry(scheme).or_default();
                feed.regions.push(table.name.clone());
                feed.has_filter |= reference.peek("filters").any(|filters| !filters.children.is_empty());
                resolver(reference.take(), table);
            }
            map.all("indexes").flat_map(|all| &all.children).for_each(|index| _ = add_index(index, table));
        }
    }
    let mut remotes = Vec::new();
    for (scheme, replication) in root.named("wan-replication") {
        let feed = feeds.remove(scheme).unwrap_or_default();
        let publishers = replication.take().peek("batch-publisher");
        for publisher in
            publishers.flat_map(|node| if node.is_xml { std::slice::from_ref(node) } else { &node.take().children })
        {
            let Some(cluster) = publisher.text("cluster-name").or((!publisher.is_xml).then_some(&publisher.name))
            else {
                continue;
            };
            let (site, id) = (fit(cluster, Kind::Site), publisher.text("publisher-id").unwrap_or(cluster));
            let name = if remotes.contains(&site) { format!("{id}-{scheme}") } else { id.into() };
            sender(publisher.take(), &site, &feed, draft.table(Kind::Sender, &name));
            remotes.push(site);
        }
    }
    match root.text("cluster-name") {
        Some(name) => draft.name_site(name, &remotes, ""),
        None => draft.name_site("dev", &remotes, "The file does not name its cluster. "),
    }
    // Every member of Hazelcast takes WAN events.
    if root.name != "hazelcast-client" {
        draft.add_receiver(7071);
    }
    for (scheme, Feed { regions, .. }) in feeds {
        draft.table(Kind::Site, "").note(format!(
            "The file does not define the replication {scheme:?}. Add a sender for: {}.",
            regions.join(", ")
        ));
    }
}

/// Limits that are shares of the heap are left for the reader to work out.
fn eviction(node: &Node, table: &mut Table) -> Option<()> {
    let word = |name| node.peek(name).next().map(|word| word.text.trim().to_ascii_lowercase());
    let policy = word("eviction-policy").filter(|policy| policy == "lru" || policy == "lfu")?;
    let size = node.number("size", 1..=i32::MAX.into())?;
    let limit = match word("max-size-policy").as_deref() {
        None | Some("per_node" | "entry_count") => ("max-entries", size.into()),
        Some("used_heap_size" | "used_native_memory_size") => ("max-bytes", format!("{size}MiB").into()),
        Some(_) => return None,
    };
    ["eviction-policy", "max-size-policy"].iter().for_each(|name| _ = node.take().child(name));
    table.set_eviction(&policy, limit, true);
    Some(())
}

/// Only Java knows where the rows are, so the class stays among what is not carried over.
fn store(node: &Node, table: &mut Table) {
    let is_off = |name| node.text(name).is_some_and(|text| text.eq_ignore_ascii_case("false"));
    if is_off("enabled") {
        return;
    }
    let mut keys = toml::Table::new();
    if let Some(seconds @ 1..) = node.take().number("write-delay-seconds", 0..=86_400) {
        keys.insert("write-delay".into(), format!("{seconds}s").into());
    }
    keys.extend(
        node.number("write-batch-size", 0..=100_000)
            .filter(|size| *size > 1)
            .map(|size| ("batch-size".into(), size.into())),
    );
    keys.extend(is_off("write-coalescing").then(|| ("coalesce".into(), false.into())));
    let is_eager = node.text("initial-mode").is_some_and(|mode| mode.eq_ignore_ascii_case("eager"));
    keys.insert("initial-load".into(), if is_eager { "eager" } else { "lazy" }.into());
    table.require_store("a map store", keys);
}

fn resolver(reference: &Node, table: &mut Table) {
    let policy = reference.text("merge-policy-class-name").unwrap_or("PassThroughMergePolicy");
    let note = match policy.strip_prefix("com.hazelcast.spi.merge.").unwrap_or(policy) {
        "PutIfAbsentMergePolicy" => {
            table.set("resolver", toml::Table::from_iter([("rhai".into(), FIRST_WRITE_WINS.into())]));
            table.note(format!("For {policy}, the first of concurrent writes wins. A later update still replicates. Every site needs this resolver."));
            return;
        }
        "LatestUpdateMergePolicy" => None,
        "PassThroughMergePolicy" => Some("The last write wins in its place, which is the same at every site."),
        "DiscardMergePolicy" => Some("To have one site win, write { site-priority = [...] }."),
        _ => Some("The last write wins, unless you choose `site-priority`, `highest`, `merge-fields` or a script."),
    };
    table.set("resolver", "last-write-wins");
    note.into_iter().for_each(|note| _ = table.note(format!("There is no {policy}. {note}")));
}

fn sender(publisher: &Node, site: &str, feed: &Feed, table: &mut Table) {
    let endpoints = publisher.read("target-endpoints", |list| list.split(',').map(address).collect::<Option<Vec<_>>>());
    table.set("site", site).set("addresses", endpoints.unwrap_or_else(|| vec!["remote.invalid:7071".into()]));
    table.note("Make `addresses` those of the remote site's receivers.");
    table.set_regions(feed.regions.clone());
    table.set("batch-size", publisher.number("batch-size", BATCH_SIZES).unwrap_or(500));
    table.set("batch-delay", format!("{}ms", publisher.number("batch-max-delay-millis", BATCH_MILLIS).unwrap_or(1000)));
    if publisher.flag("snapshot-enabled") {
        table.set("conflate", true);
    }
    if publisher.text("initial-publisher-state").is_some_and(|state| !state.eq_ignore_ascii_case("replicating")) {
        table.set("paused", true);
    }
    if feed.has_filter {
        table.hold_for_filter();
    }
}

/// None unless something could connect to it.
fn address(endpoint: &str) -> Option<String> {
    let endpoint = endpoint.trim();
    let address = match endpoint.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        Ok(host) => format!("[{host}]:5701"),
        Err(_) if endpoint.contains(':') => endpoint.into(),
        Err(_) => format!("{endpoint}:5701"),
    };
    let (host, port) = address.rsplit_once(':')?;
    let is_name = !host.is_empty() && host.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c));
    let is_host = address.parse::<SocketAddr>().map_or(is_name, |address| !address.ip().is_unspecified());
    (is_host && port.parse::<u16>().is_ok_and(|port| port > 0)).then_some(address)
}

/// Of a composite index, only the first attribute is taken.
fn add_index(index: &Node, table: &mut Table) -> Option<()> {
    let attributes = index.peek("attributes").next()?;
    let first = attributes.peek(if index.is_xml { "attribute" } else { ITEM }).next()?;
    let (name, path) = (index.peek("name").next(), first.text.trim());
    let expression = Some(path.replace("[any]", "[*]")).filter(|path| !path.starts_with("__key") && path != "this")?;
    table.add_index(name.map_or(path, |name| &name.text), expression.into()).then_some(())?;
    [index, attributes, first].into_iter().chain(name).chain(index.peek("type")).for_each(|node| _ = node.take());
    Some(())
}
