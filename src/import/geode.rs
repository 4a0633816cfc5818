//! Geode's cache.xml. Its defaults are written out where ours differ.

use std::collections::{BTreeMap, HashMap};

use toml::Value;

use super::draft::{BATCH_MILLIS, BATCH_SIZES, Draft, Kind, SECONDS, Table};
use super::tree::{MAX_DEPTH, Node};

const QUEUES: [(Kind, &str); 2] = [(Kind::Sender, "gateway-sender-ids"), (Kind::Listener, "async-event-queue-ids")];

struct Cache<'a> {
    /// The `region-attributes` that have an id.
    templates: HashMap<&'a str, &'a Node>,
    /// The regions that name each queue.
    feeds: BTreeMap<(Kind, &'a str), Vec<String>>,
    /// Whether Java code could veto the transactions of every region.
    has_transaction_writer: bool,
}

pub(super) fn convert(root: &Node, draft: &mut Draft) {
    root.child("version");
    let has_transaction_writer = root.peek("cache-transaction-manager").any(|node| node.has("transaction-writer"));
    let mut cache = Cache { templates: HashMap::new(), feeds: BTreeMap::new(), has_transaction_writer };
    root.walk(&mut |node| {
        if node.name == "region-attributes" {
            cache.templates.extend(node.peek("id").map(|id| (id.text.trim(), node)));
        }
    });
    cache.regions(root, "", draft);
    let mut remotes = Vec::new();
    for (id, sender) in root.peek("gateway-sender").filter_map(|sender| Some((sender.text("id")?, sender.take()))) {
        let remote = sender.number("remote-distributed-system-id", 0..=255);
        let site = remote.map_or("remote".into(), |number| format!("site-{number}"));
        let table =
            draft.table(Kind::Sender, id).set("site", &*site).set("addresses", vec![format!("{site}.invalid:7071")]);
        table.note("Geode finds receivers through its locators. Give their addresses, and their site's name.");
        queue(
            sender,
            table.set_regions(cache.feeds.remove(&(Kind::Sender, id)).unwrap_or_default()),
            1000,
            "manual-start",
        );
        remotes.push(site);
    }
    for (id, node) in root.peek("async-event-queue").filter_map(|node| Some((node.text("id")?, node.take()))) {
        let table = draft.table(Kind::Listener, id);
        table
            .set("file", format!("{}.ndjson", table.name))
            .note("A file stands in for the Java listener. Put a `webhook` or `kafka` in its place.");
        queue(
            node,
            table.set_regions(cache.feeds.remove(&(Kind::Listener, id)).unwrap_or_default()),
            5,
            "pause-event-processing",
        );
        table.set("expiry-events", node.flag("forward-expiration-destroy"));
    }
    if let Some(receiver) = root.child("gateway-receiver") {
        draft.add_receiver(receiver.number("start-port", 1..=65535).filter(|port| *port != 7070).unwrap_or(7071));
    }
    draft.name_site("site-1", &remotes, "A cache.xml does not name its site. ");
    for ((_, id), regions) in cache.feeds {
        let note = format!(
            "The file does not define the queue {id:?}. Add a sender or a listener for: {}.",
            regions.join(", ")
        );
        draft.table(Kind::Site, "").note(note);
    }
}

fn queue(node: &Node, table: &mut Table, usual_millis: i64, paused: &str) {
    let dispatchers = node.number("dispatcher-threads", 1..=64).unwrap_or(5);
    if node.flag("parallel") {
        table.set("mode", "parallel");
    } else {
        let order = node.read("order-policy", |policy| match &*policy.to_ascii_lowercase() {
            "key" => Some("key"),
            "thread" => Some("client"),
            "partition" => Some("partition"),
            _ => None,
        });
        // One thread keeps the whole queue in order, whatever the policy.
        table.set("mode", "serial").set("order", if dispatchers == 1 { "total" } else { order.unwrap_or("key") });
    }
    table.set("dispatchers", dispatchers).set("batch-size", node.number("batch-size", BATCH_SIZES).unwrap_or(100));
    table.set("batch-delay", format!("{}ms", node.number("batch-time-interval", BATCH_MILLIS).unwrap_or(usual_millis)));
    for (theirs, ours) in [("enable-batch-conflation", "conflate"), (paused, "paused")] {
        if node.flag(theirs) {
            table.set(ours, true);
        }
    }
    if ["gateway-event-filter", "gateway-event-substitution-filter"]
        .iter()
        .any(|filter| node.peek(filter).next().is_some())
    {
        table.hold_for_filter();
    }
}

impl<'a> Cache<'a> {
    fn regions(&mut self, parent: &'a Node, path: &str, draft: &mut Draft) {
        for node in parent.children.iter().filter(|node| ["region", "vm-root-region"].contains(&&*node.name)) {
            let Some(name) = node.text("name") else { continue };
            let name = format!("{path}{}", name.trim_start_matches('/'));
            self.region(node.take(), draft.table(Kind::Region, &name));
            self.regions(node, &format!("{name}/"), draft);
        }
    }

    /// The region's attributes and those that they refer to, the strongest first, and the shortcut that they end in.
    fn lineage(&self, region: &'a Node) -> (Vec<&'a Node>, Option<&'a str>) {
        let mut chain = Vec::from_iter(region.child("region-attributes"));
        let mut next = chain.first().and_then(|own| own.text("refid")).or_else(|| region.text("refid"));
        while let Some(template) = next.and_then(|id| self.templates.get(id)).filter(|_| chain.len() < MAX_DEPTH) {
            chain.push(template.take());
            next = template.text("refid");
        }
        chain.iter().for_each(|attributes| _ = attributes.child("id"));
        (chain, next)
    }

    fn region(&mut self, node: &'a Node, table: &mut Table) {
        let (chain, shortcut) = self.lineage(node);
        let attribute = |name: &str| chain.iter().find_map(|attributes| attributes.text(name));
        let is_partitioned = chain.iter().filter_map(|attributes| attributes.child("partition-attributes")).count() > 0;
        let policy =
            attribute("data-policy").or(shortcut).unwrap_or(if is_partitioned { "partition" } else { "normal" });
        let says = |word: &str| policy.to_ascii_lowercase().contains(word);
        table.set("type", if says("replicate") { "replicate" } else { "partition" });
        if !["replicate", "partition", "local", "proxy", "normal", "empty", "preloaded"].into_iter().any(says) {
            table.note(format!("The file does not define {policy:?}, so this region's type and queues are not known."));
        } else if !says("replicate") && !says("partition") || says("proxy") {
            table.note(format!("It was {policy:?}. Here a region is the same for all members, and one that should hold no data has `role = \"accessor\"`."));
        }
        if let Some(shortcut) = shortcut.filter(|shortcut| shortcut.contains("HEAP_LRU")) {
            table.note(format!(
                "{shortcut} destroyed entries to free memory. Here they go to disk, unless you set `eviction`."
            ));
        }
        if says("caching_proxy")
            || policy.eq_ignore_ascii_case("proxy")
            || chain.iter().any(|attributes| attributes.has("pool-name"))
        {
            table.note("It was a client's copy of a server's region. Its expiry and eviction are left out, since here they would destroy the data itself.");
        } else {
            expiry(&chain, table);
            chain
                .iter()
                .find_map(|attributes| attributes.peek("eviction-attributes").next())
                .and_then(|node| eviction(node, table));
        }
        store(node, &chain, table);
        if self.has_transaction_writer {
            table.require_writer("a transaction writer");
        }
        if attribute("scope").is_some_and(|scope| scope.eq_ignore_ascii_case("global")) {
            table.set("scope", "global");
        }
        for (kind, key) in QUEUES {
            let ids = chain.iter().find_map(|attributes| attributes.read(key, Some)).unwrap_or_default();
            for id in ids.split(',').map(str::trim).filter(|id| !id.is_empty()) {
                self.feeds.entry((kind, id)).or_default().push(table.name.clone());
            }
        }
        node.peek("index").for_each(|index| _ = add_index(index, table));
    }
}

/// Only Java knows where the rows are, so the classes stay among what is not carried over.
fn store(region: &Node, chain: &[&Node], table: &mut Table) {
    let has = |name| chain.iter().any(|attributes| attributes.has(name));
    let former = match (has("cache-loader"), has("cache-writer")) {
        (true, true) => "a cache loader and a cache writer",
        (true, false) => "a cache loader",
        (false, true) => "a cache writer",
        _ if region.children.iter().any(|node| node.name.rsplit(':').next() == Some("mapping")) => "a JDBC mapping",
        _ => return,
    };
    let only_loads = has("cache-loader") && !has("cache-writer");
    table.require_store(former, only_loads.then(|| ("read-only".into(), true.into())).into_iter().collect());
    if has("cache-writer") {
        table.note("If the cache writer checked writes, rather than store them, give the region a `writer` for it.");
    }
}

/// A region has one action here, so if Geode's differ, the one that keeps keys is taken.
fn expiry(chain: &[&Node], table: &mut Table) {
    let mut invalidates = Vec::new();
    let mut is_custom = false;
    for (theirs, ours) in [
        ("entry-time-to-live", "ttl"),
        ("entry-idle-time", "idle-timeout"),
        ("region-time-to-live", "region-ttl"),
        ("region-idle-time", "region-idle-timeout"),
    ] {
        let Some(setting) = chain.iter().find_map(|attributes| attributes.child(theirs)) else { continue };
        let Some(terms) = setting.child("expiration-attributes") else { continue };
        is_custom |= terms.has("custom-expiry");
        let action = terms.text("action").unwrap_or("invalidate");
        if let Some(seconds @ 1..) = terms.number("timeout", SECONDS) {
            table.set(ours, format!("{seconds}s"));
            invalidates.push(action.to_ascii_lowercase().ends_with("invalidate"));
        }
    }
    if is_custom {
        table.require_ttl_field("a custom expiry");
    }
    if invalidates.contains(&true) {
        table.set("expiry-action", "invalidate");
        if invalidates.contains(&false) {
            table.note("Some of its expiry destroyed, and some invalidated. Here a region has one action.");
        }
    }
}

fn eviction(node: &Node, table: &mut Table) -> Option<()> {
    let (terms, limit) = match node.peek("lru-entry-count").next() {
        Some(terms) => (terms, ("max-entries", terms.number_or("maximum", 900)?.into())),
        None => {
            let terms = node.peek("lru-memory-size").next()?;
            (terms, ("max-bytes", format!("{}MiB", terms.number_or("maximum", 10)?).into()))
        }
    };
    node.take();
    let overflows = terms.take().text("action").is_some_and(|action| action.eq_ignore_ascii_case("overflow-to-disk"));
    table.set_eviction("lru", limit, !overflows);
    Some(())
}

fn add_index(index: &Node, table: &mut Table) -> Option<()> {
    let terms = index.peek("functional").next().unwrap_or(index);
    let [name, expression, from] =
        [index.peek("name").next(), terms.peek("expression").next(), terms.peek("from-clause").next()];
    let definition = toml::Table::from_iter(
        [("expression", expression?), ("from", from?)].map(|(key, node)| (key.into(), Value::from(node.text.trim()))),
    );
    table.add_index(&name?.text, definition.into()).then_some(())?;
    [name?, expression?, from?, terms, index]
        .into_iter()
        .chain(index.peek("type"))
        .chain(index.peek("key-index"))
        .for_each(|node| _ = node.take());
    Some(())
}
