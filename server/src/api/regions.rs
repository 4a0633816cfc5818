//! Listing, creating, clearing and destroying regions.

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{Operation, RegionCounts, RegionKind};
use tidegate_event::RegionName;

use super::Problem;
use super::extract::{Nothing, Parameters, Running, Segments, Target};
use super::guard::Pass;
use super::upload::Upload;
use crate::config::ResolverChoice;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Definition {
    #[serde(rename = "type")]
    kind: Option<RegionKind>,
    resolver: Option<ResolverChoice>,
}

pub(super) async fn list(Running(site): Running, pass: Pass) -> Result<Json<Value>, Problem> {
    let (catalog, shards) = (site.cluster.serving()?, site.cluster.shards());
    let (survey, board) = tokio::join!(shards.survey(), shards.board());
    let regions = catalog.definitions().regions.iter().filter(|(name, _)| pass.read(name.as_str()).is_ok()).map(
        |(name, region)| {
            let counts = survey.as_ref().ok().map(|survey| survey.counts(name));
            let count = |read: fn(&RegionCounts) -> u64| counts.as_ref().map(read);
            let awaited = board.iter().filter(|_| count(|counts| counts.tombstones) > Some(0));
            json!({
                "name": name,
                "type": region.kind,
                "resolver": region.resolver.to_string(),
                "entries": count(|counts| counts.entries),
                "tombstones": count(|counts| counts.tombstones),
                "tombstones_await": awaited.filter_map(|board| board.awaited.get(name)).flatten().collect::<Vec<_>>(),
                "conflicts": count(|counts| counts.conflicts),
            })
        },
    );
    Ok(Json(json!({ "regions": regions.collect::<Vec<_>>() })))
}

pub(super) async fn create(
    Running(site): Running,
    Segments(region): Segments<String>,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<StatusCode, Problem> {
    let (Definition { kind, resolver }, region) = (body.arguments().await?, name(&region)?);
    let resolver = resolver.map(|choice| choice.check(None)).transpose().map_err(Problem::malformed)?;
    let existed = site.cluster.serving()?.kind_of(region.as_str()).is_ok();
    site.cluster.operate(Operation::CreateRegion(region, kind, resolver), false).await?;
    Ok(if existed { StatusCode::OK } else { StatusCode::CREATED })
}

pub(super) async fn clear(
    Target { site, region, .. }: Target,
    _: Parameters<Nothing>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Problem> {
    // Either suggests that one entry was meant, and its key left out.
    if body.size_hint().exact() != Some(0)
        || [header::IF_MATCH, header::IF_NONE_MATCH].iter().any(|name| headers.contains_key(name))
    {
        return Err(Problem::malformed("this route clears the whole region, and takes no body and no condition"));
    }
    site.cluster.shards().clear(&region).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn destroy(
    Running(site): Running,
    Segments(region): Segments<String>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    site.cluster.serving()?.kind_of(&region)?;
    site.cluster.operate(Operation::DestroyRegion(name(&region)?), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn name(text: &str) -> Result<RegionName, Problem> {
    text.parse().map_err(Problem::malformed)
}
