//! The shape of the configuration file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytesize::ByteSize;
use serde::Deserialize;
use tidegate_cluster::{RegionKind, Role};
use tidegate_event::{MemberName, RegionName, SiteName};
use toml::Spanned;

use super::ResolverChoice;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) site: SiteTable,
    #[serde(default)]
    pub(super) api: Port,
    pub(super) receiver: Option<Port>,
    pub(super) cluster: Option<ClusterTable>,
    #[serde(default)]
    pub(super) partition: BTreeMap<Spanned<MemberName>, PartitionTable>,
    #[serde(default)]
    pub(super) region: BTreeMap<RegionName, RegionTable>,
    #[serde(default)]
    pub(super) sender: BTreeMap<Spanned<SiteName>, SenderTable>,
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

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct Port {
    pub(super) listen: Option<Spanned<String>>,
    #[serde(default)]
    pub(super) insecure: bool,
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct RegionTable {
    #[serde(default, rename = "type")]
    pub(super) kind: RegionKind,
    pub(super) resolver: Option<Spanned<ResolverChoice>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct SenderTable {
    pub(super) addresses: Spanned<Vec<Spanned<String>>>,
    pub(super) site: Option<Spanned<SiteName>>,
    pub(super) regions: Option<Spanned<Vec<Spanned<RegionName>>>>,
    pub(super) batch_size: Option<Spanned<i64>>,
    #[serde(default)]
    pub(super) paused: bool,
    pub(super) repair_interval: Option<Spanned<String>>,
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
