//! The shape of the configuration file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use bytesize::ByteSize;
use serde::Deserialize;
use tidegate_client::QueryCacheSettings;
use tidegate_cluster::{Role, Start};
use tidegate_event::{FunctionName, ListenerName, MemberName, RegionName, SiteName, SourceName, TokenName};
use tidegate_queue::{Mode, Order};
use toml::Spanned;

use super::access::{ApiTable, ReceiverTable, TlsTable, TokenTable};
use super::bridge::{KafkaTable, SourceTable};
use super::code::FunctionTable;
use super::region::{RegionKey, RegionTable};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) site: SiteTable,
    #[serde(default)]
    pub(super) api: ApiTable,
    pub(super) receiver: Option<ReceiverTable>,
    pub(super) tls: Option<TlsTable>,
    #[serde(default)]
    pub(super) token: BTreeMap<Spanned<TokenName>, TokenTable>,
    #[serde(default)]
    pub(super) query: QueryTable,
    pub(super) cluster: Option<ClusterTable>,
    #[serde(default)]
    pub(super) partition: BTreeMap<Spanned<MemberName>, PartitionTable>,
    #[serde(default)]
    pub(super) region: BTreeMap<Spanned<RegionKey>, RegionTable>,
    #[serde(default)]
    pub(super) sender: BTreeMap<Spanned<SiteName>, SenderTable>,
    #[serde(default)]
    pub(super) listener: BTreeMap<Spanned<ListenerName>, ListenerTable>,
    #[serde(default)]
    pub(super) source: BTreeMap<SourceName, SourceTable>,
    #[serde(default)]
    pub(super) function: BTreeMap<FunctionName, Spanned<FunctionTable>>,
    #[serde(default, rename = "query-cache")]
    pub(super) query_cache: BTreeMap<String, Spanned<QueryCacheSettings>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct SiteTable {
    pub(super) name: SiteName,
    pub(super) data_dir: Option<PathBuf>,
    pub(super) shards: Option<Spanned<i64>>,
    pub(super) memory: Option<Spanned<Size>>,
    pub(super) max_backlog: Option<Spanned<Size>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct ClusterTable {
    pub(super) member: MemberName,
    pub(super) listen: Option<Spanned<String>>,
    pub(super) advertise: Option<Spanned<String>>,
    #[serde(default)]
    pub(super) insecure: bool,
    pub(super) members: Spanned<Vec<Spanned<String>>>,
    pub(super) copies: Option<Spanned<i64>>,
    #[serde(default)]
    pub(super) role: Role,
    pub(super) zone: Option<String>,
    #[serde(default)]
    pub(super) groups: BTreeSet<String>,
    pub(super) recovery_delay: Option<Spanned<String>>,
    #[serde(default)]
    pub(super) auto_rebalance: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct PartitionTable {
    pub(super) tags: Vec<Spanned<String>>,
    pub(super) members: Vec<MemberName>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct QueryTable {
    pub(super) timeout: Option<Spanned<String>>,
    pub(super) memory: Option<Spanned<Size>>,
}

/// A table that has the keys of a queue beside its own. serde cannot flatten a table and still refuse unknown keys.
macro_rules! queue_table {
    ($name:ident { $($(#[$attribute:meta])* $key:ident: $type:ty,)* }) => {
        queue_table!(@ $name { $($(#[$attribute])* $key: $type,)* } {
            regions: Option<Spanned<Vec<Spanned<RegionName>>>>,
            mode: Option<Mode>,
            order: Option<Spanned<Order>>,
            dispatchers: Option<Spanned<i64>>,
            batch_size: Option<Spanned<i64>>,
            batch_delay: Option<Spanned<String>>,
            conflate: Option<bool>,
            r#where: Option<Spanned<String>>,
            select: Option<Spanned<Fields>>,
            filter: Option<String>,
            substitute: Option<String>,
            paused: Option<bool>,
        });
    };
    (@ $name:ident { $($(#[$attribute:meta])* $key:ident: $type:ty,)* } { $($shared:ident: $shared_type:ty,)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
        pub(super) struct $name {
            $($(#[$attribute])* pub(super) $key: $type,)*
            $($shared: $shared_type,)*
        }

        impl $name {
            pub(super) fn take_queue(&mut self) -> QueueTable {
                QueueTable { $($shared: self.$shared.take(),)* }
            }
        }
    };
}

pub(super) struct QueueTable {
    pub(super) regions: Option<Spanned<Vec<Spanned<RegionName>>>>,
    pub(super) mode: Option<Mode>,
    pub(super) order: Option<Spanned<Order>>,
    pub(super) dispatchers: Option<Spanned<i64>>,
    pub(super) batch_size: Option<Spanned<i64>>,
    pub(super) batch_delay: Option<Spanned<String>>,
    pub(super) conflate: Option<bool>,
    pub(super) r#where: Option<Spanned<String>>,
    pub(super) select: Option<Spanned<Fields>>,
    pub(super) filter: Option<String>,
    pub(super) substitute: Option<String>,
    pub(super) paused: Option<bool>,
}

queue_table!(SenderTable {
    addresses: Spanned<Vec<Spanned<String>>>,
    site: Option<Spanned<SiteName>>,
    repair_interval: Option<Spanned<String>>,
    deltas: Option<bool>,
    bandwidth: Option<Spanned<String>>,
});

queue_table!(ListenerTable {
    webhook: Option<Spanned<String>>,
    timeout: Option<Spanned<String>>,
    headers: Option<Spanned<BTreeMap<String, Spanned<String>>>>,
    secret: Option<Spanned<String>>,
    ca_file: Option<Spanned<PathBuf>>,
    file: Option<Spanned<PathBuf>>,
    rotate_size: Option<Spanned<Size>>,
    keep_files: Option<Spanned<i64>>,
    kafka: Option<Spanned<KafkaTable>>,
    custom: Option<Spanned<String>>,
    start: Option<Start>,
    expiry_events: Option<bool>,
});

/// What `select` says.
#[derive(Deserialize)]
#[serde(untagged, expecting = "`select` must be a list of fields, like [\"id\", \"customer.name\"]")]
pub(super) enum Fields {
    Text(String),
    List(Vec<String>),
}

/// A number of bytes, written like `"16MiB"`.
#[derive(Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Size(pub(super) u64);

impl TryFrom<toml::Value> for Size {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let size = value.as_str().and_then(|text| text.parse::<ByteSize>().ok());
        size.map(|size| Self(size.0)).ok_or_else(|| format!("{value} is not a size; write one like \"512MiB\""))
    }
}
