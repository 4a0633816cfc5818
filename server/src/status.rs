//! The document behind `/v1/status`.

use serde_json::{Map, Value, json};
use tidegate_cluster::{MemberOverview, Overview, ShardOverview};

use crate::site::Site;

pub(crate) async fn status(site: &Site) -> Value {
    let (queues, catalog, overview) =
        (site.cluster.queue_status().await, site.cluster.catalog(), site.cluster.overview());
    let senders = queues.into_iter().map(|(name, status)| {
        let fields = json!({
            "site": catalog.definitions().senders.get(&name).map(|sender| &sender.site),
            "state": status.state.as_str(),
            "pending": status.pending,
            "lag_seconds": status.lag.as_millis() as f64 / 1000.0,
            "problem": status.problem,
        });
        (name, fields)
    });
    json!({
        "site": site.cluster.site(),
        "member": site.cluster.profile().name,
        "problems": overview.problems,
        "regions": catalog.definitions().regions.keys().collect::<Vec<_>>(),
        "senders": senders.collect::<Map<_, _>>(),
        "listeners": {},
        "members": members(&overview),
        "shards": overview.shards.iter().map(shard).collect::<Vec<_>>(),
    })
}

pub(crate) fn members(overview: &Overview) -> Value {
    let member = |MemberOverview { profile, is_up, standing, differences, .. }: &MemberOverview| {
        let held = overview.shards.iter().filter(|shard| shard.copies.iter().any(|copy| copy.member == profile.name));
        json!({
            "name": profile.name,
            "state": if *is_up { "up" } else { "down" },
            "role": profile.role,
            "standing": standing,
            "zone": profile.zone,
            "address": Some(&profile.address).filter(|address| !address.is_empty()),
            "url": profile.api,
            "copies": held.count(),
            "leads": overview.shards.iter().filter(|shard| shard.leader.as_ref() == Some(&profile.name)).count(),
            "differences": differences,
        })
    };
    overview.members.iter().map(member).collect()
}

fn shard(shard: &ShardOverview) -> Value {
    let state = match shard {
        ShardOverview { leader: None, problem: Some(_), .. } => "stopped",
        ShardOverview { leader: None, .. } => "leaderless",
        ShardOverview { missing_copies: 1.., .. } => "short-of-copies",
        ShardOverview { is_moving: true, .. } => "moving",
        _ => "ready",
    };
    let copies =
        shard.copies.iter().map(|copy| json!({ "member": copy.member, "state": copy.state, "bytes": copy.bytes }));
    json!({
        "shard": shard.shard.to_string(),
        "partition": shard.partition,
        "state": state,
        "leader": shard.leader,
        "copies": copies.collect::<Vec<_>>(),
        "missing_copies": shard.missing_copies,
        "moving": shard.is_moving,
        "log_bytes": shard.log_bytes,
        "problem": shard.problem,
    })
}
