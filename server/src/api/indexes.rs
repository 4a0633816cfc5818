//! Listing, creating and dropping indexes.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::Operation;
use tidegate_event::{IndexName, RegionName};
use tidegate_query::IndexDefinition;

use super::guard::Pass;
use super::upload::Upload;
use crate::api::extract::{Nothing, Parameters, Running, Segments, Target};
use crate::api::problem::Problem;
use crate::config::IndexChoice;
use crate::site::Site;

/// How long a request waits for its index to be built.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
pub(super) struct Names {
    name: IndexName,
}

pub(super) async fn list(Running(site): Running, pass: Pass, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    site.cluster.serving()?;
    let is_readable = |index: &Value| index["region"].as_str().is_some_and(|region| pass.read(region).is_ok());
    Ok(Json(json!({ "indexes": Value::from_iter(all(&site).await.into_iter().filter(is_readable)) })))
}

pub(super) async fn put(
    Target { site, region, .. }: Target,
    Segments(Names { name }): Segments<Names>,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let definition = body.arguments::<IndexChoice>().await?.check(&region)?;
    let status = if exists(&site, &region, &name) { StatusCode::OK } else { StatusCode::CREATED };
    site.cluster.operate(Operation::SetIndex(region.clone(), name.clone(), Some(definition)), false).await?;
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        let found = all(&site)
            .await
            .into_iter()
            .find(|index| index["region"] == region.as_str() && index["name"] == name.as_str());
        let index = found.ok_or_else(|| unknown(&region, &name))?;
        if index["state"] != "building" || tokio::time::Instant::now() > deadline || site.tasks.stop.is_cancelled() {
            return Ok((status, Json(index)));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(super) async fn remove(
    Target { site, region, .. }: Target,
    Segments(Names { name }): Segments<Names>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    if !exists(&site, &region, &name) {
        return Err(unknown(&region, &name));
    }
    site.cluster.operate(Operation::SetIndex(region, name, None), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn all(site: &Site) -> Vec<Value> {
    let describe = |(region, name, IndexDefinition { expression, from }, is_ready): (_, _, _, Option<bool>)| {
        let state = is_ready.map_or("unknown", |is_ready| if is_ready { "ready" } else { "building" });
        json!({ "region": region, "name": name, "expression": expression, "from": from, "state": state })
    };
    site.cluster.indexes().await.into_iter().map(describe).collect()
}

fn exists(site: &Site, region: &RegionName, name: &IndexName) -> bool {
    site.cluster.catalog().definitions().regions.get(region).is_some_and(|region| region.indexes.contains_key(name))
}

fn unknown(region: &RegionName, name: &IndexName) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("region {region} has no index {name}"))
}
