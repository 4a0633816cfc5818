//! The sites that this one has heard of, retiring them, and connecting a restored site to them.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use serde_json::{Value, json};
use tidegate_cluster::{Board, Catalog, Operation};
use tidegate_event::{SiteName, Time};

use super::Problem;
use super::extract::{Nothing, Parameters, Running, Segments};

/// Linked sites exchange notices every second.
const SILENCE: Duration = Duration::from_secs(5);

pub(super) async fn list(Running(site): Running) -> Result<Json<Value>, Problem> {
    let (catalog, board) = (site.cluster.serving()?, site.cluster.shards().board().await?);
    let retired = catalog.retired(site.cluster.site());
    let describe = |name: &SiteName| {
        let notice = board.atlas.0.get(name);
        let targets =
            notice.map(|notice| notice.regions.values().flat_map(|region| region.receivers()).collect::<BTreeSet<_>>());
        let others =
            board.atlas.0.iter().filter(|(by, notice)| *by != site.cluster.site() && notice.retired.contains(name));
        let own = retired.contains(name).then_some(site.cluster.site());
        let retired_by: Vec<_> = own.into_iter().chain(others.map(|(by, _)| by)).collect();
        // What a site has said of its links is out of date once it, or every site that could pass its word on, is silent.
        let is_recent = |time: &Time| site.cluster.shards().wall().since(*time) < SILENCE;
        let is_heard = name == site.cluster.site()
            || board.heard.get(name).map_or_else(|| board.heard.values().any(is_recent), is_recent);
        let links = notice.filter(|_| is_heard).map(|notice| notice.links.clone()).unwrap_or_default();
        json!({ "name": name, "sends_to": targets, "links": links, "retired_by": retired_by })
    };
    Ok(Json(json!({ "sites": known(&catalog, &board, &retired).into_iter().map(describe).collect::<Vec<_>>() })))
}

pub(super) async fn retire(
    Running(site): Running,
    Segments(name): Segments<SiteName>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    let (catalog, board) = (site.cluster.serving()?, site.cluster.shards().board().await?);
    if name == *site.cluster.site() {
        return Err(Problem::new(StatusCode::CONFLICT, format!("this is site {name}; retire it at one of the others")));
    } else if !known(&catalog, &board, &catalog.retired(site.cluster.site())).contains(&name) {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("this site has not heard of a site {name}")));
    }
    site.cluster.operate(Operation::SetRetired(name, true), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn reinstate(
    Running(site): Running,
    Segments(name): Segments<SiteName>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    if !site.cluster.serving()?.retired(site.cluster.site()).contains(&name) {
        let board = site.cluster.shards().board().await?;
        let by = board.atlas.0.iter().find(|(by, notice)| *by != site.cluster.site() && notice.retired.contains(&name));
        let detail = by.map_or(format!("site {name} is not retired"), |(by, _)| {
            format!("site {name} was retired at site {by}; reinstate it there")
        });
        return Err(Problem::new(StatusCode::CONFLICT, detail));
    }
    site.cluster.operate(Operation::SetRetired(name, false), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn connect(Running(site): Running, _: Parameters<Nothing>) -> Result<StatusCode, Problem> {
    site.cluster.operate(Operation::Connect(site.cluster.site().clone()), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn known<'a>(catalog: &'a Catalog, board: &'a Board, retired: &'a BTreeSet<SiteName>) -> BTreeSet<&'a SiteName> {
    let regions = board.atlas.0.values().flat_map(|notice| notice.regions.values());
    let named = regions.flat_map(|region| region.receivers().chain(region.seen.sites()));
    let senders = catalog.definitions().senders.values().map(|sender| &sender.site);
    named.chain(board.atlas.0.keys()).chain(senders).chain(retired).collect()
}
