//! A region's store: its state, flushing it, loading from it, and evicting what it has.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{LoadOrder, LoadStep, Operation, StoreFailure, StoreOf, store_listener};
use tidegate_event::{RegionName, Time};
use tidegate_queue::QueueKind;
use tidegate_region::{Address, StoreDefinition};

use super::Problem;
use super::extract::{Nothing, Parameters, Target};
use super::guard::Pass;
use super::keys::check_keys;
use super::queues::{DrainOptions, PATIENCE, await_drain};
use super::upload::Upload;
use crate::config::store::check_table;
use crate::site::Site;
use crate::status::stores::{of_progress, of_store};
use crate::status::viewer::Viewer;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Wanted {
    keys: Option<Vec<String>>,
    #[serde(default)]
    replace: bool,
}

pub(super) async fn get(
    Target { site, region, .. }: Target,
    pass: Pass,
    _: Parameters<Nothing>,
) -> Result<Json<Value>, Problem> {
    let (board, queues) = tokio::join!(site.cluster.shards().board(), site.cluster.shards().queue_status());
    let catalog = site.cluster.serving()?;
    let viewer = Viewer { rights: &pass.rights(), catalog: &catalog };
    Ok(Json(of_store(&viewer, &region, catalog.store(&region)?, &board?, &queues)))
}

pub(super) async fn flush(
    Target { site, region, .. }: Target,
    Parameters(options): Parameters<DrainOptions>,
) -> Result<Json<Value>, Problem> {
    flush_within(&site, &region, options.timeout()?).await?;
    let survey = site.cluster.shards().survey().await?;
    let listener = survey.catalog().queue_name(QueueKind::Listener, &store_listener(&region));
    let dead_letters = listener.map_or(0, |listener| survey.letters(&listener).kept);
    Ok(Json(json!({ "flushed": true, "dead_letters": dead_letters })))
}

pub(super) async fn load(
    Target { site, region, .. }: Target,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let Wanted { keys, replace } = body.arguments().await?;
    site.cluster.shards().check_connected()?;
    if let Some(keys) = &keys {
        check_keys(keys)?;
    }
    // A value that the store has yet to get is never replaced.
    if replace {
        flush_within(&site, &region, PATIENCE).await?;
    }
    if let Some(keys) = keys {
        return Ok((StatusCode::OK, Json(of_progress(&site.cluster.load(&region, keys, replace).await?))));
    }
    let order = LoadOrder { id: Time::now().bits(), replaces: replace, is_initial: false };
    site.cluster.operate(Operation::Load(region, LoadStep::Order(order)), false).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "id": format!("{:016x}", order.id) }))))
}

pub(super) async fn cancel_load(
    Target { site, region, .. }: Target,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    site.cluster.operate(Operation::Load(region, LoadStep::Cancel), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn evict(Target { site, region, .. }: Target, _: Parameters<Nothing>) -> Result<StatusCode, Problem> {
    flush_within(&site, &region, PATIENCE).await?;
    site.cluster.shards().evict_all(&region).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Comes before a clear or a destroy, which must not keep an acknowledged write from the store.
pub(super) async fn settle(site: &Site, region: &RegionName, deletes_rows: bool) -> Result<(), Problem> {
    let store = match site.cluster.serving()?.store(region) {
        Ok(store) if deletes_rows && store.writing.is_none() => {
            return Err(Problem::new(StatusCode::CONFLICT, format!("the store of region {region} is read-only")));
        }
        Err(_) if !deletes_rows => return Ok(()),
        store => store?.clone(),
    };
    let advice = "the region's store must first get its writes, or be removed";
    flush_within(site, region, PATIENCE).await.map_err(|problem| problem.within(advice))?;
    if !deletes_rows {
        return Ok(());
    }
    site.cluster.shards().check_connected()?;
    site.sinks.databases().clear(&StoreOf { region: region.clone(), store }).await.map_err(|failure| {
        let status = if let StoreFailure::Rejected(_) = failure {
            StatusCode::CONFLICT
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        Problem::new(status, format!("the store of region {region} has not deleted its rows: {failure}"))
    })
}

/// Of a store that a request sets. It must not be able to create any file that the member can write.
pub(super) fn check(site: &Site, region: Option<&RegionName>, store: &StoreDefinition) -> Result<(), Problem> {
    let catalog = site.cluster.catalog();
    let mut known =
        catalog.definitions().stores().map(|(_, store)| store).chain(catalog.definitions().store_patterns.values());
    if let Address::Sqlite(path) = &store.database.address
        && !path.extension().is_some_and(|ending| ["db", "sqlite", "sqlite3"].iter().any(|known| ending == *known))
        && !known.any(|known| known.database.address == store.database.address)
    {
        return Err(Problem::malformed(
            "a SQLite file that is given in a request must end in .db, .sqlite or .sqlite3",
        ));
    }
    region
        .map_or(Ok(()), |region| check_table(region, store))
        .and_then(|()| site.sinks.databases().check(store))
        .map_err(Problem::malformed)
}

async fn flush_within(site: &Site, region: &RegionName, timeout: Duration) -> Result<(), Problem> {
    let catalog = site.cluster.serving()?;
    if catalog.store(region)?.writing.is_none() {
        return Ok(());
    }
    let queue = catalog.queue_name(QueueKind::Listener, &store_listener(region))?;
    await_drain(site, &queue, timeout, site.cluster.shards().flush(region)).await
}
