//! Listing, creating and destroying regions.

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{Operation, RegionKind};
use tidegate_event::RegionName;

use super::extract::{Nothing, Parameters, Running, Segments};
use super::{Problem, upload};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Definition {
    #[serde(default, rename = "type")]
    kind: RegionKind,
}

pub(super) async fn list(Running(site): Running) -> Result<Json<Value>, Problem> {
    let catalog = site.cluster.serving()?;
    let regions = catalog.definitions().regions.iter().map(|(name, kind)| json!({ "name": name, "type": kind }));
    Ok(Json(json!({ "regions": regions.collect::<Vec<_>>() })))
}

pub(super) async fn create(
    Running(site): Running,
    Segments(region): Segments<String>,
    _: Parameters<Nothing>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let (Definition { kind }, region) = (upload::arguments(body).await?, name(&region)?);
    let existed = site.cluster.serving()?.kind_of(region.as_str()).is_ok();
    site.cluster.operate(Operation::CreateRegion(region, kind), false).await?;
    Ok(if existed { StatusCode::OK } else { StatusCode::CREATED })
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
