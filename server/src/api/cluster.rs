//! A site's members, where its shards are, and moving them.

use axum::Json;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tidegate_cluster::{Move, Operation, RegionKind, Standing};
use tidegate_event::{BUCKETS, MemberName};

use super::Problem;
use super::extract::{Parameters, Running, Segments};
use super::guard::Pass;
use super::upload::Upload;

type Moves = Result<Json<Value>, Problem>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    #[serde(default)]
    simulate: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MoveRequest {
    shard: String,
    from: MemberName,
    to: MemberName,
}

pub(super) async fn members(Running(site): Running) -> Json<Value> {
    Json(json!({ "members": crate::status::members(&site.cluster.overview()) }))
}

pub(super) async fn map(Running(site): Running, pass: Pass) -> Result<Json<Value>, Problem> {
    let (catalog, overview) = (site.cluster.serving()?, site.cluster.overview());
    let tags = catalog.partitions().flat_map(|(shard, _, partition)| {
        partition.tags.iter().map(move |tag| (tag.clone(), shard.to_string().into()))
    });
    let shards = overview.shards.iter().map(|shard| {
        let holders = shard
            .copies
            .iter()
            .filter(|copy| ["voter", "behind", "learner"].contains(&copy.state))
            .map(|copy| &copy.member);
        (shard.shard.to_string(), json!({ "leader": shard.leader, "copies": holders.collect::<Vec<_>>() }))
    });
    let members =
        overview.members.iter().map(|member| (member.profile.name.to_string(), member.profile.api.clone().into()));
    let is_used = |name: &str| pass.read(name).is_ok() || pass.write(name).is_ok();
    let regions = catalog
        .definitions()
        .regions
        .iter()
        .filter(|(name, region)| region.kind == RegionKind::Replicate && is_used(name.as_str()));
    Ok(Json(json!({
        "buckets": (0..BUCKETS).map(|bucket| catalog.shard_of_bucket(bucket).to_string()).collect::<Vec<_>>(),
        "tags": tags.collect::<Map<_, _>>(),
        "replicated": catalog.shard_of(RegionKind::Replicate, "").to_string(),
        "replicated_regions": regions.map(|(name, _)| name).collect::<Vec<_>>(),
        "shards": shards.collect::<Map<_, _>>(),
        "members": members.collect::<Map<_, _>>(),
    })))
}

pub(super) async fn rebalance(site: Running, options: Parameters<Options>) -> Moves {
    operate(site, Operation::Rebalance, options).await
}

pub(super) async fn move_copy(site: Running, options: Parameters<Options>, mut body: Upload) -> Moves {
    let MoveRequest { shard, from, to } = body.arguments().await?;
    let shard = shard
        .parse()
        .map_err(|_| Problem::malformed(format!("{shard:?} is not a shard; give its number, or \"catalog\"")))?;
    operate(site, Operation::Move { shard, from, to }, options).await
}

pub(super) async fn drain(
    site: Running,
    Segments(member): Segments<MemberName>,
    options: Parameters<Options>,
) -> Moves {
    operate(site, Operation::SetStanding(member, Standing::Drained), options).await
}

pub(super) async fn activate(
    site: Running,
    Segments(member): Segments<MemberName>,
    options: Parameters<Options>,
) -> Moves {
    operate(site, Operation::SetStanding(member, Standing::Active), options).await
}

pub(super) async fn remove(
    site: Running,
    Segments(member): Segments<MemberName>,
    options: Parameters<Options>,
) -> Moves {
    operate(site, Operation::SetStanding(member, Standing::Leaving), options).await
}

async fn operate(Running(site): Running, operation: Operation, Parameters(options): Parameters<Options>) -> Moves {
    let moves = site.cluster.operate(operation, options.simulate).await?;
    let moves =
        moves.iter().map(|Move { shard, from, to }| json!({ "shard": shard.to_string(), "from": from, "to": to }));
    Ok(Json(json!({ "moves": moves.collect::<Vec<_>>() })))
}
