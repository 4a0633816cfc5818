//! The document behind `/v1/status`.

pub(crate) mod findings;
pub(crate) mod stores;
pub(crate) mod viewer;

use std::sync::Arc;

use serde_json::{Map, Value, json};
use tidegate_cluster::{
    LinkNotice, MemberOverview, Overview, QueueStatus, Rights, ShardOverview, StreamStatus, Subscription,
};
use tidegate_event::RegionName;
use tidegate_queue::QueueKind;
use tidegate_region::StoreDefinition;

use self::viewer::Viewer;
use crate::config::settings;
use crate::site::Site;

pub(crate) async fn status(site: &Site, rights: &Rights) -> Value {
    let shards = site.cluster.shards();
    // A shard that cannot be asked shows among the shards, and the rest is still worth telling.
    let streams =
        async { if shards.catalog().subscriptions().is_empty() { Vec::new() } else { site.cluster.streams().await } };
    let (queues, board, survey, streams) =
        tokio::join!(shards.queue_status(), shards.board(), shards.survey(), streams);
    let (catalog, mut overview, mut board) =
        (site.cluster.catalog(), site.cluster.overview(), board.unwrap_or_default());
    let viewer = Viewer { rights, catalog: &catalog };
    let disagreements = findings::disagreements(&catalog, site.cluster.site(), &board);
    overview.problems.extend(disagreements.iter().map(|(_, sentence)| sentence.clone()));
    overview.problems.extend(site.certificates().flat_map(findings::of_certificate));
    overview.problems.extend(survey.iter().flat_map(|survey| findings::of_regions(survey, &viewer)));
    overview.problems.extend(stores::problems(&viewer, &board));
    let of_store = |(region, store): (&RegionName, &Arc<StoreDefinition>)| {
        (region.to_string(), stores::of_store(&viewer, region, store, &board, &queues))
    };
    let stores: Map<_, _> = catalog.definitions().stores().map(of_store).collect();
    let [mut senders, mut listeners, mut sources, mut subscriptions]: [Map<_, _>; 4] = Default::default();
    for (queue, mut status) in queues {
        let screen = |cause: String| viewer.of_queue(queue.kind(), queue.name(), &cause);
        status.problem = status.problem.map(screen);
        let (name, mut fields) = (queue.name(), of_queue(&status));
        if let (QueueKind::Listener, Ok((listener, _))) = (queue.kind(), catalog.listener(name)) {
            fields["destination"] = settings::destination(&listener.sink).into();
            listeners.insert(name.into(), fields);
        } else if let (QueueKind::Source, Ok(source)) = (queue.kind(), catalog.source(name)) {
            fields["origin"] = settings::topic(&source.kafka).into();
            (fields["region"], fields["lost"]) = (source.region.as_str().into(), status.lost.into());
            sources.insert(name.into(), fields);
        } else if let (QueueKind::Subscription, Ok(subscription)) = (queue.kind(), catalog.subscription(name)) {
            subscriptions.insert(name.into(), of_subscription(subscription, Some(&status), &streams));
        } else if let (QueueKind::Sender, Ok(sender)) = (queue.kind(), catalog.sender(name)) {
            let mut link = board.links.remove(name).unwrap_or_default();
            link.problem = link.problem.map(screen);
            overview.problems.extend(findings::of_link(&sender.site, &link));
            let disagreement =
                disagreements.iter().find(|(site, _)| *site == sender.site).map(|(_, sentence)| sentence.clone());
            fields["site"] = sender.site.as_str().into();
            fields["problem"] =
                status.problem.or(disagreement).or(findings::of_link(&sender.site, &link).next()).into();
            fields["dead_letters_overflowed"] = status.letters.overflowed.into();
            fields["clock_offset_seconds"] = link.clock_offset_millis.map(|offset| offset as f64 / 1000.0).into();
            fields["repair"] = repair(&link);
            senders.insert(name.into(), fields);
        }
    }
    json!({
        "site": site.cluster.site(),
        "member": site.cluster.profile().name,
        "isolated": catalog.is_isolated(site.cluster.site()),
        "problems": overview.problems,
        "regions": catalog.definitions().regions.keys().collect::<Vec<_>>(),
        "senders": senders,
        "listeners": listeners,
        "sources": sources,
        "stores": stores,
        "subscriptions": subscriptions,
        "members": members(&overview),
        "shards": overview.shards.iter().map(shard).collect::<Vec<_>>(),
    })
}

fn of_queue(status: &QueueStatus) -> Value {
    json!({
        "state": status.state.as_str(),
        "pending": status.pending,
        "lag_seconds": status.lag.as_millis() as f64 / 1000.0,
        "problem": status.problem,
        "delivered": status.delivered,
        "conflated": status.conflated,
        "dead_letters": status.letters.kept,
    })
}

pub(crate) fn of_subscription(
    subscription: &Subscription,
    status: Option<&QueueStatus>,
    streams: &[StreamStatus],
) -> Value {
    let stream = streams.iter().find(|stream| stream.id == subscription.consumer);
    json!({
        "state": if stream.is_some() { "connected" } else if subscription.is_expired { "expired" } else { "disconnected" },
        "stream": stream.map(|stream| format!("{:016x}", stream.id)),
        "pending": status.and_then(|status| status.pending),
        "lag_seconds": status.map_or(0.0, |status| status.lag.as_millis() as f64 / 1000.0),
    })
}

fn repair(link: &LinkNotice) -> Value {
    let running = link.repairing.as_ref().map(
        |(region, progress)| json!({ "region": region, "done": progress.done, "differences": progress.differences }),
    );
    json!({ "running": running, "last_ended": link.repaired_at.map(|time| time.to_string()), "mended": link.mended })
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
