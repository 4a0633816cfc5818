//! Which keys of a configuration file a change concerns. Their values may be secret, and are never shown.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tidegate_cluster::{Definitions, Subject};

use super::settings::{self, Secrets};
use super::{Config, code, region, store};

/// The keys of the subject's table that differ, if both have the subject.
pub(crate) fn changed_keys(subject: &Subject, before: &Definitions, after: &Definitions) -> Vec<String> {
    let tables = table_of(subject, before).zip(table_of(subject, after));
    tables.map(|(before, after)| differing(&before, &after)).unwrap_or_default()
}

/// The settings that differ, of those that only a member's start takes.
pub(crate) fn changed_member_keys(before: &Config, after: &Config) -> Vec<String> {
    differing(&of_member(before), &of_member(after))
}

fn differing(before: &Value, after: &Value) -> Vec<String> {
    let keys = BTreeSet::from_iter([before, after].into_iter().flat_map(Value::as_object).flat_map(|all| all.keys()));
    keys.into_iter().filter(|key| before[key] != after[key]).cloned().collect()
}

fn table_of(subject: &Subject, site: &Definitions) -> Option<Value> {
    Some(match subject {
        Subject::Region(name) => {
            let region = site.regions.get(name)?;
            let mut keys = region::of_charter(&region.charter, Secrets::Shown);
            keys.extend([("type".into(), json!(region.kind)), ("resolver".into(), json!(region.resolver))]);
            keys.into()
        }
        Subject::Index(region, name) => json!(site.regions.get(region)?.indexes.get(name)?),
        Subject::Pattern(name) => store::of_store(site.store_patterns.get(name)?, Secrets::Shown),
        Subject::Sender(name) => settings::of_sender(site.senders.get(name)?),
        Subject::Listener(name) => settings::of_listener(site.listeners.get(name)?, Secrets::Shown),
        Subject::Source(name) => settings::of_source(site.sources.get(name)?, Secrets::Shown),
        Subject::Function(name) => code::of_function(site.functions.get(name)?),
        Subject::Token(name) => {
            let token = site.tokens.get(name)?;
            json!({ "secret": token.digest, "read": token.read, "write": token.write, "admin": token.is_admin })
        }
        Subject::Receiver => json!({ "allow": site.feeders }),
        Subject::Cluster => json!({
            "copies": site.policy.copies,
            "recovery-delay": site.policy.recovery_delay,
            "auto-rebalance": site.policy.auto_rebalance,
        }),
        Subject::Partition(name) => json!(site.partitions.get(name)?),
    })
}

fn of_member(config: &Config) -> Value {
    let Config { storage, queries, data_dir, api, tls, receiver, cluster, profile, .. } = config;
    json!({
        "site.data-dir": data_dir.to_string_lossy(),
        "site.memory": storage.memory,
        "site.max-backlog": storage.max_backlog,
        "api": format!("{api:?}"),
        "tls": format!("{tls:?}"),
        "receiver.listen": receiver,
        "query": [queries.timeout.as_millis() as usize, queries.memory],
        "cluster": format!("{:?}", (cluster, &profile.address, &profile.zone, profile.role, &profile.groups)),
    })
}
