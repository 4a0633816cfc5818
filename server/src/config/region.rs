//! A region's table, in a file or a request.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value, json};
use tidegate_cluster::{Definitions, RegionDefinition, RegionKind};
use tidegate_event::{Ending, IndexName, RegionName};
use tidegate_region::{Charter, Eviction, Layout, Ranking};
use toml::Spanned;

use super::code::CodeChoice;
use super::error::Fault;
use super::file::Size;
use super::settings::Secrets;
use super::store::{StoreTable, check_table, of_store};
use super::{IndexChoice, ResolverChoice};

/// As in Geode.
const LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 24 * 3600);

/// What a file's `[region]` tables are named by.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(super) enum RegionKey {
    Name(RegionName),
    Pattern(String),
}

impl TryFrom<String> for RegionKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.matches('*').count() {
            0 => text.parse().map(Self::Name).map_err(|cause| cause.to_string()),
            1 if RegionName::check(&text.replace('*', "x")).is_ok() => Ok(Self::Pattern(text)),
            _ => Err(format!("{text:.80?} is not a pattern: write a region's name with one `*`, like \"orders-*\"")),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct RegionTable {
    #[serde(default, rename = "type")]
    kind: RegionKind,
    resolver: Option<Spanned<ResolverChoice>>,
    #[serde(default)]
    indexes: BTreeMap<IndexName, Spanned<IndexChoice>>,
    ttl: Option<Period>,
    ttl_field: Option<Spanned<String>>,
    idle_timeout: Option<Period>,
    #[serde(default)]
    expiry_action: Ending,
    region_ttl: Option<Period>,
    region_idle_timeout: Option<Period>,
    eviction: Option<Spanned<EvictionTable>>,
    keep_entries: Option<bool>,
    #[serde(default)]
    scope: Scope,
    lock_timeout: Option<Spanned<Period>>,
    writer: Option<Spanned<CodeChoice>>,
    store: Option<Spanned<StoreTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
struct EvictionTable {
    #[serde(default)]
    policy: Ranking,
    max_entries: Option<toml::Value>,
    max_bytes: Option<Size>,
    #[serde(default)]
    action: EvictionAction,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum EvictionAction {
    #[default]
    Overflow,
    Destroy,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Scope {
    #[default]
    Distributed,
    Global,
}

/// A duration of at least a millisecond, written like `"10s"`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Period(pub(crate) Duration);

impl TryFrom<toml::Value> for Period {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let period = humantime::parse_duration(&text)
            .ok()
            .filter(|period| (Duration::from_millis(1)..=LONGEST).contains(period));
        period
            .map(Self)
            .ok_or_else(|| format!("{text:.80?} is not a duration from 1ms to 1,000 years; write one like \"10s\""))
    }
}

/// The regions, and the stores of the patterns. A region with no store has that of its pattern.
pub(super) fn check_regions(
    tables: BTreeMap<Spanned<RegionKey>, RegionTable>,
    folder: Option<&Path>,
) -> Result<Definitions, Fault> {
    let (mut definitions, mut named) = (Definitions::default(), Vec::new());
    for (key, table) in tables {
        let (span, fault) = (key.span(), |cause| Err(Fault::new(key.span(), cause)));
        let pattern = match key.get_ref() {
            RegionKey::Name(name) => {
                named.push((span, name.clone(), table.check(name, folder)?));
                continue;
            }
            RegionKey::Pattern(pattern) => pattern,
        };
        let region = table.check(&"pattern".parse().expect("it is a name"), folder)?;
        let bare = RegionDefinition {
            charter: Charter { store: region.charter.store.clone(), ..Charter::default() }.into(),
            ..RegionDefinition::default()
        };
        match &region.charter.store {
            Some(store) if store.layout.table.as_ref().is_some_and(|table| !table.contains(Layout::REGION)) => {
                return fault("a pattern's `table` needs {region} in it, so that each region has its own");
            }
            Some(store) if region == bare => drop(definitions.store_patterns.insert(pattern.clone(), store.clone())),
            _ => return fault("a pattern takes `store`, and no other key"),
        }
    }
    for (span, name, mut region) in named {
        if region.charter.store.is_none() {
            Arc::make_mut(&mut region.charter).store = definitions.store_for(&name);
        }
        region
            .charter
            .store
            .iter()
            .try_for_each(|store| check_table(&name, store))
            .map_err(|cause| Fault::new(span, cause))?;
        definitions.regions.insert(name, region);
    }
    Ok(definitions)
}

impl RegionTable {
    /// Scripts' paths start at `folder`.
    fn check(mut self, region: &RegionName, folder: Option<&Path>) -> Result<RegionDefinition, Fault> {
        let index = |(place, (name, choice)): (usize, (IndexName, Spanned<IndexChoice>))| {
            let definition = located(choice, |choice| match choice.check(region) {
                _ if place == RegionDefinition::MAX_INDEXES => Err("a region can have at most 32 indexes".into()),
                checked => checked.map_err(|cause| format!("index {name}: {cause}")),
            });
            definition.map(|definition| (name, definition))
        };
        let resolver = self.resolver.take().map(|choice| located(choice, |choice| choice.check(folder)));
        Ok(RegionDefinition {
            kind: self.kind,
            indexes: std::mem::take(&mut self.indexes).into_iter().enumerate().map(index).collect::<Result<_, _>>()?,
            resolver: resolver.transpose()?.unwrap_or_default(),
            charter: self.charter(folder)?.into(),
        })
    }

    fn charter(self, folder: Option<&Path>) -> Result<Charter, Fault> {
        let [ttl, idle_timeout, region_ttl, region_idle_timeout] =
            [self.ttl, self.idle_timeout, self.region_ttl, self.region_idle_timeout]
                .map(|period| period.map(|period| period.0));
        let field = |path: String| match path.split('.').any(str::is_empty) {
            true => Err(format!("{path:?} is not a field; write one like \"expires\" or \"meta.expires\"")),
            false => Ok(path),
        };
        let lock_timeout = match (self.scope, self.lock_timeout) {
            (Scope::Global, timeout) => Some(timeout.map_or(LOCK_TIMEOUT, |timeout| timeout.get_ref().0)),
            (_, Some(timeout)) => return Err(Fault::new(timeout.span(), "`lock-timeout` needs `scope = \"global\"`")),
            (_, None) => None,
        };
        Ok(Charter {
            ttl,
            ttl_field: self.ttl_field.map(|path| located(path, field)).transpose()?,
            idle_timeout,
            ending: self.expiry_action,
            region_ttl,
            region_idle_timeout,
            eviction: self.eviction.map(|table| located(table, EvictionTable::check)).transpose()?,
            keeps_nothing: self.keep_entries == Some(false),
            lock_timeout,
            writer: self.writer.map(|choice| located(choice, |choice| choice.writer(folder))).transpose()?,
            store: self.store.map(|table| located(table, StoreTable::check)).transpose()?.map(Arc::new),
        })
    }
}

impl EvictionTable {
    fn check(self) -> Result<Eviction, String> {
        let count = |most: toml::Value| {
            most.as_integer().map(|most| most.max(0) as u64).ok_or("`max-entries` must be a whole number")
        };
        let (max_entries, max_bytes) = (self.max_entries.map(count).transpose()?, self.max_bytes.map(|most| most.0));
        match [max_entries, max_bytes].into_iter().flatten().min() {
            None => Err("`eviction` needs `max-entries` or `max-bytes`".into()),
            Some(0) => Err("a limit of `eviction` must be above 0; to hold nothing, set `keep-entries = false`".into()),
            Some(_) => Ok(Eviction {
                ranking: self.policy,
                max_entries,
                max_bytes,
                destroys: self.action == EvictionAction::Destroy,
            }),
        }
    }
}

pub(super) fn located<T, U>(value: Spanned<T>, check: impl FnOnce(T) -> Result<U, String>) -> Result<U, Fault> {
    let span = value.span();
    check(value.into_inner()).map_err(|cause| Fault::new(span, cause))
}

/// The keys that a table would need for it.
pub(crate) fn of_charter(charter: &Charter, secrets: Secrets) -> Map<String, Value> {
    let period = |period: Option<Duration>| json!(period.map(|period| humantime::format_duration(period).to_string()));
    let eviction = charter.eviction.map(|Eviction { ranking, max_entries, max_bytes, destroys }| {
        given([
            ("policy", json!(ranking)),
            ("max-entries", json!(max_entries)),
            ("max-bytes", json!(max_bytes.map(|most| format!("{most}B")))),
            ("action", json!(if destroys { "destroy" } else { "overflow" })),
        ])
    });
    given([
        ("ttl", period(charter.ttl)),
        ("ttl-field", json!(charter.ttl_field)),
        ("idle-timeout", period(charter.idle_timeout)),
        ("expiry-action", json!(Some(charter.ending).filter(|ending| *ending != Ending::default()))),
        ("region-ttl", period(charter.region_ttl)),
        ("region-idle-timeout", period(charter.region_idle_timeout)),
        ("eviction", json!(eviction)),
        ("keep-entries", json!(charter.keeps_nothing.then_some(false))),
        ("scope", json!(charter.lock_timeout.map(|_| "global"))),
        ("lock-timeout", period(charter.lock_timeout.filter(|timeout| *timeout != LOCK_TIMEOUT))),
        ("writer", json!(charter.writer)),
        ("store", json!(charter.store.as_ref().map(|store| of_store(store, secrets)))),
    ])
}

/// The charter with some keys replaced. Null puts one back to its default.
pub(crate) fn amended(charter: &Charter, changes: Map<String, Value>) -> Result<Charter, String> {
    let mut keys = of_charter(charter, Secrets::Shown);
    if changes.contains_key("indexes") {
        return Err("indexes have routes of their own".into());
    } else if changes.get("scope").is_some_and(|scope| scope != "global") {
        keys.remove("lock-timeout");
    }
    for (key, mut value) in changes {
        // So that one of its settings can change without its password being given again.
        if let ("store", Some(Value::Object(store)), Value::Object(changes)) = (&key[..], keys.get(&key), &mut value) {
            store.iter().for_each(|(key, value)| _ = changes.entry(key).or_insert_with(|| value.clone()));
            changes.retain(|_, value| !value.is_null());
        }
        let is_known = !value.is_null() || keys.contains_key(&key) || !is_unknown(&key);
        keys.insert(key, if is_known { value } else { true.into() });
    }
    keys.retain(|_, value| !value.is_null());
    let line = |(key, value): (&String, &Value)| {
        let value = toml::Value::try_from(value)
            .map_err(|_| format!("`{}` cannot hold a null, or so large a number", key.escape_debug()))?;
        Ok(format!("\n{} = {value}", json!(key)))
    };
    let text = keys.iter().map(line).collect::<Result<String, String>>()?;
    toml::from_str::<RegionTable>(&text)
        .map_err(Fault::from)
        .and_then(|table| table.charter(None))
        .map_err(|fault| fault.by_key(&text))
}

fn is_unknown(key: &str) -> bool {
    let text = toml::Table::from_iter([(key.into(), true.into())]).to_string();
    toml::from_str::<RegionTable>(&text).is_err_and(|error| error.message().starts_with("unknown field"))
}

pub(super) fn given<const N: usize>(keys: [(&str, Value); N]) -> Map<String, Value> {
    keys.into_iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.into(), value)).collect()
}
