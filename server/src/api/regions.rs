//! Listing, creating, clearing and destroying regions.

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tidegate_cluster::{Board, Operation, RegionCounts, RegionDefinition, RegionKind, Survey};
use tidegate_event::RegionName;

use super::changes::{ChangeOptions, redefine, status_of, unless_made};
use super::extract::{Nothing, Parameters, Running, Segments, Target};
use super::guard::Pass;
use super::upload::Upload;
use super::{Problem, stores};
use crate::config::settings::Secrets;
use crate::config::{ResolverChoice, region};

#[derive(Deserialize)]
#[serde(expecting = "an object")]
struct Definition {
    #[serde(rename = "type")]
    kind: Option<RegionKind>,
    resolver: Option<ResolverChoice>,
    #[serde(flatten)]
    settings: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ClearOptions {
    #[serde(default)]
    rows: bool,
}

pub(super) async fn list(Running(site): Running, pass: Pass) -> Result<Json<Value>, Problem> {
    let (catalog, shards) = (site.cluster.serving()?, site.cluster.shards());
    let (survey, board) = tokio::join!(shards.survey(), shards.board());
    let regions = catalog.definitions().regions.iter().filter(|(name, _)| pass.read(name.as_str()).is_ok());
    let regions =
        regions.map(|(name, region)| describe(name, region, survey.as_ref().ok(), board.as_ref().ok(), &pass));
    Ok(Json(json!({ "regions": regions.collect::<Vec<_>>() })))
}

pub(super) async fn get(
    Target { site, region, .. }: Target,
    pass: Pass,
    _: Parameters<Nothing>,
) -> Result<Json<Value>, Problem> {
    let shards = site.cluster.shards();
    let (survey, board) = tokio::try_join!(shards.survey(), shards.board())?;
    let definition = survey.catalog().definitions().regions.get(&region);
    let definition =
        definition.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("region {region} has been destroyed")))?;
    Ok(Json(describe(&region, definition, Some(&survey), Some(&board), &pass)))
}

fn describe(
    name: &RegionName,
    region: &RegionDefinition,
    survey: Option<&Survey>,
    board: Option<&Board>,
    pass: &Pass,
) -> Value {
    let (counts, mut settings) =
        (survey.map(|survey| survey.counts(name)), region::of_charter(&region.charter, Secrets::Hidden));
    let count = |read: fn(&RegionCounts) -> u64| counts.as_ref().map(read);
    let awaited =
        board.filter(|_| count(|counts| counts.tombstones) > Some(0)).and_then(|board| board.awaited.get(name));
    if let Some(source) =
        settings.get_mut("writer").and_then(|writer| writer.get_mut("rhai")).filter(|_| pass.administer().is_err())
    {
        *source = "(hidden)".into();
    }
    if pass.administer().is_err()
        && let Some(store) = settings.get_mut("store")
    {
        *store = "(hidden)".into();
    }
    json!({
        "name": name,
        "type": region.kind,
        "resolver": region.resolver.to_string(),
        "settings": settings,
        "entries": count(|counts| counts.entries),
        "bytes": count(|counts| counts.bytes),
        "invalid": count(|counts| counts.invalid),
        "tombstones": count(|counts| counts.tombstones),
        "tombstones_await": awaited.into_iter().flatten().collect::<Vec<_>>(),
        "conflicts": count(|counts| counts.conflicts),
    })
}

pub(super) async fn create(
    Running(site): Running,
    Segments(region): Segments<String>,
    Parameters(options): Parameters<ChangeOptions>,
    mut body: Upload,
) -> Result<Response, Problem> {
    let Definition { kind, resolver, settings } = body.arguments().await?;
    let name = name(&region)?;
    let resolver = resolver.map(|choice| choice.check(None)).transpose().map_err(Problem::malformed)?;
    let changes = redefine(&site, options, |catalog, wanted| {
        let charter = catalog.definitions().first_charter(&name);
        let new = RegionDefinition { kind: kind.unwrap_or_default(), charter, ..RegionDefinition::default() };
        let region = wanted.regions.entry(name.clone()).or_insert(new);
        if kind.is_some_and(|kind| kind != region.kind) {
            let detail = format!("region {name} exists, with type {}", region.kind.as_str());
            return Err(Problem::new(StatusCode::CONFLICT, detail));
        }
        if let Some(resolver) = &resolver {
            region.resolver.clone_from(resolver);
        }
        region.charter = region::amended(&region.charter, settings.clone()).map_err(Problem::malformed)?.into();
        Ok(())
    })
    .await?;
    Ok(unless_made(options, &changes).unwrap_or_else(|| status_of(&changes).into_response()))
}

pub(super) async fn clear(
    Target { site, region, .. }: Target,
    Parameters(ClearOptions { rows }): Parameters<ClearOptions>,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Problem> {
    // Either suggests that one entry was meant, and its key left out.
    if body.size_hint().exact() != Some(0)
        || [header::IF_MATCH, header::IF_NONE_MATCH].iter().any(|name| headers.contains_key(name))
    {
        return Err(Problem::malformed("this route clears the whole region, and takes no body and no condition"));
    }
    refuse_fence(&headers)?;
    stores::settle(&site, &region, rows).await?;
    site.cluster.shards().clear(&region).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn destroy(
    Running(site): Running,
    Segments(region): Segments<String>,
    _: Parameters<Nothing>,
    headers: HeaderMap,
) -> Result<StatusCode, Problem> {
    refuse_fence(&headers)?;
    site.cluster.serving()?.kind_of(&region)?;
    stores::settle(&site, &name(&region)?, false).await?;
    site.cluster.operate(Operation::DestroyRegion(name(&region)?), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// It takes several steps, so no one check of the token would protect it.
fn refuse_fence(headers: &HeaderMap) -> Result<(), Problem> {
    match headers.contains_key("tidegate-fence") {
        true => Err(Problem::malformed("clearing or destroying a region cannot be fenced; leave the token out")),
        false => Ok(()),
    }
}

fn name(text: &str) -> Result<RegionName, Problem> {
    text.parse().map_err(Problem::malformed)
}
