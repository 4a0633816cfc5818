//! The settings of the database that stands behind a region.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_event::RegionName;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreDefinition {
    pub database: Database,
    pub layout: Layout,
    /// None only loads.
    pub writing: Option<Writing>,
    pub initial_load: Option<InitialLoad>,
    /// Gives the keys of a load of all.
    pub keys_query: Option<String>,
}

/// Regions that have an equal one share its connections, and can share a transaction.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Database {
    pub address: Address,
    pub pool_size: u32,
    pub connect_timeout: Duration,
    pub timeout: Duration,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Address {
    /// A relative path starts at the member's configuration file.
    Sqlite(PathBuf),
    /// A URL, which may hold a password.
    Postgres(String),
    /// The name under which the embedding program registers its own.
    Custom(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// See [`table_of`](Self::table_of).
    pub table: Option<String>,
    pub schema: Option<String>,
    /// None is the table's primary key.
    pub key_column: Option<String>,
    pub value_column: Option<String>,
    /// By field. With neither these nor a value column, the table tells which is meant.
    pub columns: BTreeMap<String, String>,
    /// Columns that only the database writes.
    pub generated: BTreeSet<String>,
    pub drops_unknown_fields: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writing {
    /// None writes through.
    pub delay: Option<Duration>,
    pub batch_size: usize,
    pub coalesces: bool,
    /// Whether the writes of other sites are stored too.
    pub takes_remote: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum InitialLoad {
    Lazy,
    /// No member is ready until it is over.
    Eager,
}

impl StoreDefinition {
    pub fn writes_through(&self) -> bool {
        self.writing.is_some_and(|writing| writing.delay.is_none())
    }
}

impl Layout {
    /// Stands for the region's name in that of a table.
    pub const REGION: &str = "{region}";

    pub fn table_of(&self, region: &RegionName) -> String {
        self.table.as_deref().unwrap_or(Self::REGION).replace(Self::REGION, region.as_str())
    }
}

/// It shows neither the password nor the parameters of a URL.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(f, "sqlite://{}", path.display()),
            Self::Custom(name) => write!(f, "the program's {name}"),
            Self::Postgres(url) => {
                let rest = url.split_once("://").map_or("", |(_, rest)| rest);
                let rest = rest.split(['?', '#']).next().unwrap_or_default();
                write!(f, "postgres://{}", rest.rsplit('@').next().unwrap_or_default())
            }
        }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
