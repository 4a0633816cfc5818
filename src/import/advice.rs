//! What to do about the parts of a file that were not carried over.

use super::tree::{ITEM, Node};

/// The first rule with a word that is part of a setting's name holds.
const RULES: &[(&str, &str)] = &[
    ("&", "no entity is fetched or expanded; put its text in its place, and import again"),
    ("import include", "other files are not read; import each, and join the results"),
    ("license", "none is needed"),
    ("gateway-transport-filter compress", "links are always compressed; for encryption, add [tls]"),
    ("filter", "write it as the queue's `where` and `select`, or as a `Filter` or `Substitute` in Rust"),
    ("conflict-resolver", "give each region a `resolver`: site-priority, highest, merge-fields or a script"),
    (
        "merge-policy split-brain quorum cp-subsystem",
        "only a majority of a shard's copies takes writes, so a site never splits",
    ),
    ("near-cache query-cache", "the Rust client has a `NearCache` and a `QueryCache`, which its own file can name"),
    (
        "listener consumer",
        "add a [listener] with a webhook, a file, Kafka or a `Listener` in Rust, or read an event stream",
    ),
    (
        "map-store loader jdbc jndi data-connection",
        "give the region a `store`, with a database's `url` or a `Store` in Rust",
    ),
    ("writer", "give the region a `writer`, in Rhai or in Rust"),
    ("function", "add a [function], in Rhai or in Rust"),
    ("initializer", "do it in the program that starts the member"),
    ("time-to-live idle expir", "see a region's `ttl`, `ttl-field` and `idle-timeout`"),
    ("lock-", "a global region has a `lock-timeout`, and each lock is given its lease when it is taken"),
    ("transaction", "the events of a transaction carry its id to every listener, and a `writer` can veto it"),
    (
        "eviction resource-manager off-heap native-memory in-memory-format",
        "entries over `memory` of [site] are on disk; to drop some, give the region an `eviction` in entries or bytes",
    ),
    (
        "queue-memory queue-capacity queue-full",
        "queues are on disk, up to `max-backlog` of [site]; past that a consumer is given the state",
    ),
    ("persist disk hot-restart", "every write and every queue is on disk, in `data-dir` of [site]"),
    ("redundant-copies backup-count", "set `copies` of [cluster] to 3 or 5, which counts the primary"),
    ("colocated partition-resolver partition-strategy", "keys that share a {tag} are together, in every region"),
    ("fixed-partition", "add a [partition] table with its tags and members"),
    (
        "max-memory buckets partition-group recovery-delay lite-member",
        "see `shards` of [site], and `copies`, `zone`, `role` and `recovery-delay` of [cluster]",
    ),
    ("bind-address hostname-for end-port", "a receiver has the one address in `listen`, which senders are given"),
    ("cache-server pool rest-api memcache", "clients use HTTP, at `listen` of [api]"),
    ("network discovery endpoint", "list the members in [cluster], and the receivers in a sender's `addresses`"),
    ("ssl security", "add [tls] and [token] tables"),
    ("pdx serializ constraint instantiator user-code", "keys are text and values are JSON"),
    ("alert-threshold statistics metrics management-center", "use /metrics, the alerts and the console"),
    ("merkle sync", "senders compare and mend sites by themselves, every `repair-interval`"),
    ("acknowledge-type", "a sender's events are acknowledged once they are on disk at the other site"),
    ("republishing", "a site always forwards, and loops are harmless"),
    ("order-policy", "a parallel queue keeps each shard in order; for another `order`, make it serial"),
    (
        "wan-publisher group",
        "if the file is for Hazelcast 3, which is not read, write its name as [site] and its publishers as [sender] tables",
    ),
    ("publisher", "write a [sender] for another site, or a [listener] for any other consumer"),
    ("index attribute", "write it in the region's `indexes`, each of which has one expression"),
    ("scope concurrency", "every write is acknowledged by a majority, and sites always check versions"),
    ("socket timeout pings manual-start copy-on-read", "it needs no setting here"),
    ("batch- dispatcher start-port", "the value is not a number within our limits, so the default stands"),
    ("multimap queue list set topic ringbuffer", "use a region and its event stream"),
];
const ENTRY: &str = "write initial entries with `tidegate load`";
const PATTERN: &str =
    "a wildcard can only give regions a `store`; give each map a [region], and list it in its senders' `regions`";
const OTHERWISE: &str = "there is no equivalent; docs/migration.md says what replaces each feature";

pub(super) fn leftovers(document: &Node) -> Vec<String> {
    let mut found = Vec::new();
    collect(document, "", &mut found);
    found.sort_by_key(|(line, _)| *line);
    found.into_iter().map(|(line, text)| format!("line {line}: {text}.")).collect()
}

fn collect(parent: &Node, path: &str, found: &mut Vec<(usize, String)>) {
    for node in &parent.children {
        let named = ["name", "id"].iter().find_map(|key| node.peek(key).next()).map(|name| name.text.trim());
        let label = named.map_or_else(|| node.name.clone(), |name| format!("{} {name:?}", node.name));
        let here = format!("{path}{label}");
        match node.is_taken.get() {
            true if parent.name.is_empty() && !parent.is_taken.get() => collect(node, "", found),
            true => collect(node, &format!("{here} > "), found),
            false => found.push((node.line, format!("{here}{}: {}", particulars(node), advice(node, parent, &label)))),
        }
    }
}

fn advice(node: &Node, parent: &Node, label: &str) -> &'static str {
    let rule = |name: &str| {
        RULES.iter().find(|(words, _)| words.split(' ').any(|word| name.contains(word))).map(|(_, advice)| *advice)
    };
    match &*node.name {
        _ if label.contains('*') => PATTERN,
        "entry" => ENTRY,
        // What an entry of a YAML mapping or sequence is, its parent says.
        name if name == ITEM || !node.is_xml && ["near-cache", "indexes"].contains(&&*parent.name) => {
            rule(&parent.name).unwrap_or(OTHERWISE)
        }
        name => rule(name).or_else(|| rule(&parent.name).filter(|_| parent.name == "map-store")).unwrap_or(OTHERWISE),
    }
}

/// A plain value, or the Java classes within. Other text may be secret.
fn particulars(node: &Node) -> String {
    let (text, mut found) = (node.text.trim(), Vec::new());
    if node.children.is_empty() && !is_secret(node) && is_word(text) {
        return format!(" = {text}");
    }
    classes(node, &mut found);
    if found.is_empty() { String::new() } else { format!(" ({})", found.join(", ")) }
}

fn classes<'a>(node: &'a Node, found: &mut Vec<&'a str>) {
    if !is_secret(node) {
        let text = node.text.trim();
        let is_class =
            text.rsplit_once('.').map_or(node.name.contains("class"), |(_, last)| last.starts_with(char::is_uppercase));
        found.extend(Some(text).filter(|text| is_class && is_word(text)));
        node.children.iter().for_each(|child| classes(child, found));
    }
}

fn is_secret(node: &Node) -> bool {
    let words = ["pass", "secret", "licen", "token", "credential", "propert", "parameter", "-key"];
    words.iter().any(|word| node.name.to_lowercase().contains(word))
}

fn is_word(text: &str) -> bool {
    (1..200).contains(&text.len()) && text.chars().all(|c| c.is_alphanumeric() || "._-${}".contains(c))
}
