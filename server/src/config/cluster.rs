//! The `[cluster]` and `[partition]` tables.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tidegate_cluster::{Definitions, Partition, Policy, Profile, Role};
use tidegate_event::{MemberName, SiteName};
use toml::Spanned;

use super::access::NEED_TLS;
use super::address::{check_addresses, check_destination, check_port, host, is_unspecified};
use super::error::Fault;
use super::file::{ClusterTable, PartitionTable};
use super::within;

const DEFAULT_LISTEN: &str = "127.0.0.1:7072";
const DEFAULT_RECOVERY_DELAY: Duration = Duration::from_secs(60);
const MAX_COPIES: usize = 7;
const MAX_PARTITIONS: usize = 256;

#[derive(Clone, Debug)]
pub(crate) struct ClusterPort {
    pub(crate) listen: String,
    pub(crate) members: Vec<String>,
}

/// A lone member goes by its site's name.
pub(super) fn check(
    table: Option<ClusterTable>,
    site: &SiteName,
    definitions: Definitions,
    has_tls: bool,
) -> Result<(Profile, Option<ClusterPort>), Fault> {
    let name = site.as_str().parse().expect("sites and members are named alike");
    let lone = Profile {
        name,
        address: String::new(),
        api: String::new(),
        zone: None,
        role: Role::Data,
        groups: BTreeSet::new(),
        definitions,
    };
    let Some(table) = table else { return Ok((lone, None)) };
    let policy = Policy {
        copies: table.copies.map_or(Ok(3), |copies| within(&copies, "copies", 1, MAX_COPIES as i64))? as u8,
        recovery_delay: table.recovery_delay.as_ref().map_or(Ok(Some(DEFAULT_RECOVERY_DELAY)), delay)?,
        auto_rebalance: table.auto_rebalance,
    };
    if let Some(listen) =
        table.listen.as_ref().filter(|listen| table.advertise.is_none() && host(listen).is_ok_and(is_unspecified))
    {
        return Err(Fault::new(
            listen.span(),
            "other members cannot connect to this address; give theirs for it as `advertise`",
        ));
    }
    let profile = Profile {
        name: table.member,
        address: table.advertise.as_ref().map(check_destination).transpose()?.unwrap_or_default(),
        zone: table.zone,
        role: table.role,
        groups: table.groups,
        definitions: Definitions { policy, ..lone.definitions },
        ..lone
    };
    let listen = check_port(table.listen, DEFAULT_LISTEN, table.insecure || has_tls, NEED_TLS)?;
    Ok((profile, Some(ClusterPort { listen, members: check_addresses(&table.members, "members")? })))
}

fn delay(text: &Spanned<String>) -> Result<Option<Duration>, Fault> {
    let delay =
        Some(text.get_ref()).filter(|text| *text != "never").map(|text| humantime::parse_duration(text)).transpose();
    delay.map_err(|_| {
        Fault::new(text.span(), format!("{:?} is not a duration; write one like \"60s\", or \"never\"", text.get_ref()))
    })
}

pub(super) fn check_partitions(
    tables: BTreeMap<Spanned<MemberName>, PartitionTable>,
) -> Result<BTreeMap<String, Partition>, Fault> {
    let (mut partitions, mut seen) = (BTreeMap::new(), BTreeSet::new());
    for (name, PartitionTable { tags, members }) in tables {
        let distinct = members.iter().collect::<BTreeSet<_>>().len();
        if tags.is_empty() || distinct != members.len() || !(1..=MAX_COPIES).contains(&distinct) {
            return Err(Fault::new(
                name.span(),
                format!("a partition needs a tag, and 1 to {MAX_COPIES} different members"),
            ));
        } else if partitions.len() == MAX_PARTITIONS {
            return Err(Fault::new(name.span(), format!("a site can have at most {MAX_PARTITIONS} partitions")));
        }
        for tag in &tags {
            let fault = |cause| Err(Fault::new(tag.span(), format!("the tag {:?} {cause}", tag.get_ref())));
            if tag.get_ref().is_empty() || tag.get_ref().contains(['{', '}']) {
                return fault("must be what stands between the braces of a key");
            } else if !seen.insert(tag.get_ref().clone()) {
                return fault("is given twice");
            }
        }
        partitions.insert(
            name.get_ref().to_string(),
            Partition { tags: tags.into_iter().map(Spanned::into_inner).collect(), members },
        );
    }
    Ok(partitions)
}
