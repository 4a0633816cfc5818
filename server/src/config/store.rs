//! A region's `store`, in a file or a request.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_event::RegionName;
use tidegate_region::{Address, Database, InitialLoad, Layout, StoreDefinition, Writing};

use super::region::{Period, given};
use super::settings::{HIDDEN, Secrets};

const POOL_SIZE: u32 = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);
const LONGEST_DELAY: Duration = Duration::from_secs(24 * 3600);
const BATCH_SIZE: usize = 1000;
/// PostgreSQL cuts a longer name short, so two regions could share a table.
const POSTGRES_NAME_BYTES: usize = 63;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct StoreTable {
    url: Option<String>,
    custom: Option<String>,
    table: Option<String>,
    schema: Option<String>,
    key_column: Option<String>,
    value_column: Option<String>,
    columns: Option<Columns>,
    #[serde(default)]
    generated: BTreeSet<String>,
    unknown_fields: Option<UnknownFields>,
    #[serde(default)]
    read_only: bool,
    write_delay: Option<toml::Value>,
    batch_size: Option<i64>,
    coalesce: Option<bool>,
    remote_writes: Option<bool>,
    initial_load: Option<InitialLoad>,
    keys_query: Option<String>,
    pool_size: Option<i64>,
    connect_timeout: Option<Period>,
    timeout: Option<Period>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "`columns` must be a list of columns, or a table of fields and their columns")]
enum Columns {
    Named(Vec<String>),
    ByField(BTreeMap<String, String>),
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum UnknownFields {
    Reject,
    Drop,
}

impl StoreTable {
    pub(super) fn check(self) -> Result<StoreDefinition, String> {
        let count = |number: Option<i64>, key, default: usize, most: usize| {
            let number = number.map_or(Some(default), |number| usize::try_from(number).ok());
            number
                .filter(|number| (1..=most).contains(number))
                .ok_or_else(|| format!("`{key}` must be from 1 to {most}"))
        };
        let timeout = |period: Option<Period>, key, default| {
            Some(period.map_or(default, |period| period.0))
                .filter(|timeout| *timeout <= LONGEST_TIMEOUT)
                .ok_or_else(|| format!("`{key}` must be at most 1h"))
        };
        let has_writing =
            self.write_delay.is_some() || self.batch_size.is_some() || self.coalesce.or(self.remote_writes).is_some();
        if self.read_only && has_writing {
            return Err(
                "a `read-only` store takes none of `write-delay`, `batch-size`, `coalesce` and `remote-writes`".into(),
            );
        }
        // Zero means writing through, as in Hazelcast.
        let is_zero = |delay: &toml::Value| {
            delay.as_str().is_some_and(|text| humantime::parse_duration(text) == Ok(Duration::ZERO))
        };
        let delay = self
            .write_delay
            .filter(|delay| !is_zero(delay))
            .map(Period::try_from)
            .transpose()
            .map_err(|cause| format!("`write-delay`: {cause}"))?;
        if delay.is_some_and(|delay| delay.0 > LONGEST_DELAY) {
            return Err("`write-delay` must be at most 24h".into());
        }
        let writing = Writing {
            delay: delay.map(|delay| delay.0),
            batch_size: count(self.batch_size, "batch-size", BATCH_SIZE, 100_000)?,
            coalesces: self.coalesce.unwrap_or(true),
            takes_remote: self.remote_writes.unwrap_or(true),
        };
        let columns: BTreeMap<_, _> = match self.columns {
            Some(Columns::Named(names)) if !names.is_empty() => {
                names.into_iter().map(|name| (name.clone(), name)).collect()
            }
            Some(Columns::ByField(columns)) if !columns.is_empty() => columns,
            Some(_) => return Err("`columns` is empty; leave it out to map every column".into()),
            None => BTreeMap::new(),
        };
        let layout = Layout {
            table: self.table,
            schema: self.schema,
            key_column: self.key_column,
            value_column: self.value_column,
            columns,
            generated: self.generated,
            drops_unknown_fields: self.unknown_fields == Some(UnknownFields::Drop),
        };
        let address = match (self.url, self.custom) {
            (Some(url), None) => address_of(url)?,
            (None, Some(_)) if layout != Layout::default() || self.keys_query.is_some() || self.pool_size.is_some() => {
                return Err("a `custom` store has no table, columns, query or pool".into());
            }
            (None, Some(name)) => Address::Custom(name),
            _ => return Err("`store` needs either `url` or `custom`".into()),
        };
        let database = Database {
            address,
            pool_size: count(self.pool_size, "pool-size", POOL_SIZE as usize, 1000)? as u32,
            connect_timeout: timeout(self.connect_timeout, "connect-timeout", CONNECT_TIMEOUT)?,
            timeout: timeout(self.timeout, "timeout", TIMEOUT)?,
        };
        check_layout(&layout)?;
        let writing = (!self.read_only).then_some(writing);
        Ok(StoreDefinition { database, layout, writing, initial_load: self.initial_load, keys_query: self.keys_query })
    }
}

fn address_of(url: String) -> Result<Address, String> {
    match url.split_once(':') {
        _ if url.contains(HIDDEN) => Err(format!("{HIDDEN:?} only stands for a secret; give the whole `url`, or leave it out")),
        Some(("postgres" | "postgresql", _)) => tidegate_connector::check_postgres_url(&url).map(|()| Address::Postgres(url)),
        Some(("sqlite", rest)) => match rest.strip_prefix("//").unwrap_or(rest) {
            path if path.is_empty() || path == ":memory:" || path.starts_with("file:") || path.contains(['?', '\0']) => {
                Err("a SQLite `url` names a file and nothing else, like sqlite://orders.db or sqlite:///var/lib/orders.db".into())
            }
            path => Ok(Address::Sqlite(path.into())),
        },
        _ => Err("`url` must begin with sqlite:// or postgres://".into()),
    }
}

fn check_layout(layout: &Layout) -> Result<(), String> {
    let Layout { table, schema, key_column, value_column, columns, generated, .. } = layout;
    let mut names =
        [table, schema, key_column, value_column].into_iter().flatten().chain(columns.values()).chain(generated);
    if let Some(name) = names.find(|name| name.is_empty() || name.contains('\0')) {
        Err(format!("{name:?} cannot be the name of a table or a column"))
    } else if value_column.is_some() && !(columns.is_empty() && generated.is_empty()) {
        Err("`value-column` holds the whole value, so it goes with neither `columns` nor `generated`".into())
    } else if BTreeSet::from_iter(columns.values()).len() < columns.len() {
        Err("`columns` gives two fields one column".into())
    } else {
        Ok(())
    }
}

/// What can be told only once the region's name is known.
pub(crate) fn check_table(region: &RegionName, store: &StoreDefinition) -> Result<(), String> {
    let table = store.layout.table_of(region);
    match store.database.address {
        Address::Postgres(_) if table.len() > POSTGRES_NAME_BYTES => {
            Err(format!("the name of table {table:?} is over PostgreSQL's limit of 63 bytes"))
        }
        _ => Ok(()),
    }
}

/// The keys that a table would need for it.
pub(crate) fn of_store(store: &StoreDefinition, secrets: Secrets) -> Value {
    let StoreDefinition { database, layout, writing, initial_load, keys_query } = store;
    let period = |period: Option<Duration>| json!(period.map(|period| humantime::format_duration(period).to_string()));
    let (url, custom) = match &database.address {
        Address::Custom(name) => (None, Some(name)),
        Address::Postgres(url) if secrets == Secrets::Shown => (Some(url.clone()), None),
        address @ Address::Postgres(_) => {
            (Some(address.to_string().replacen("://", &format!("://{HIDDEN}@"), 1)), None)
        }
        address @ Address::Sqlite(_) => (Some(address.to_string()), None),
    };
    given([
        ("url", json!(url)),
        ("custom", json!(custom)),
        ("table", json!(layout.table)),
        ("schema", json!(layout.schema)),
        ("key-column", json!(layout.key_column)),
        ("value-column", json!(layout.value_column)),
        ("columns", json!(Some(&layout.columns).filter(|columns| !columns.is_empty()))),
        ("generated", json!(Some(&layout.generated).filter(|columns| !columns.is_empty()))),
        ("unknown-fields", json!(layout.drops_unknown_fields.then_some("drop"))),
        ("read-only", json!(writing.is_none().then_some(true))),
        ("write-delay", period(writing.and_then(|writing| writing.delay))),
        ("batch-size", json!(writing.map(|writing| writing.batch_size).filter(|size| *size != BATCH_SIZE))),
        ("coalesce", json!(writing.filter(|writing| !writing.coalesces).map(|_| false))),
        ("remote-writes", json!(writing.filter(|writing| !writing.takes_remote).map(|_| false))),
        ("initial-load", json!(initial_load)),
        ("keys-query", json!(keys_query)),
        ("pool-size", json!(Some(database.pool_size).filter(|size| *size != POOL_SIZE))),
        ("connect-timeout", period(Some(database.connect_timeout).filter(|timeout| *timeout != CONNECT_TIMEOUT))),
        ("timeout", period(Some(database.timeout).filter(|timeout| *timeout != TIMEOUT))),
    ])
    .into()
}

pub(crate) fn manner(store: &StoreDefinition) -> &'static str {
    match store.writing {
        None => "read-only",
        Some(Writing { delay: None, .. }) => "write-through",
        Some(_) => "write-behind",
    }
}
