//! Applying a configuration file to the running site.

use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::{Definitions, Operation};
use tidegate_event::decode_text;

use super::extract::{Parameters, Running};
use super::guard::Pass;
use super::queues::check_sink;
use super::upload::Upload;
use super::{Problem, stores};
use crate::Config;
use crate::config::is_loopback;
use crate::config::plan::Planner;
use crate::site::Site;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Options {
    dry_run: bool,
    force: bool,
}

pub(super) async fn apply(
    Running(site): Running,
    pass: Pass,
    Parameters(Options { dry_run, force }): Parameters<Options>,
    mut body: Upload,
) -> Result<Json<Value>, Problem> {
    let body = body.whole().await?;
    let text = decode_text(&body).map_err(Problem::malformed)?;
    let text = str::from_utf8(&text).map_err(|_| Problem::malformed("the text is not UTF-8"))?;
    let file = Config::of_request(text, &site.sinks.folder).map_err(Problem::malformed)?;
    if file.storage.site != *site.cluster.site() {
        return Err(Problem::malformed(format!(
            "the file is for site {}, and this is site {}",
            file.site(),
            site.cluster.site()
        )));
    }
    let (catalog, queues) = (site.cluster.serving()?, site.cluster.shards().queue_status().await);
    if file.storage.shards.is_some_and(|shards| shards != catalog.hashed_shards()) {
        return Err(Problem::malformed(format!("the site has shards = {}, which is fixed", catalog.hashed_shards())));
    }
    let backlogs = queues.iter().filter(|(_, status)| status.pending != Some(0));
    let backlogs = backlogs.map(|(queue, _)| (queue.kind(), queue.name().into())).collect();
    let (next, changes) = Planner::new(force, &backlogs).plan(catalog.definitions(), &file, &site.config);
    check(&site, &next)?;
    if !dry_run && next != *catalog.definitions() {
        pass.record(format_args!("applying {}", json!(changes)));
        site.cluster.operate(Operation::Redefine([catalog.definitions().clone(), next].into()), false).await?;
    }
    Ok(Json(json!({ "changes": changes })))
}

/// What only a running member can tell.
fn check(site: &Site, next: &Definitions) -> Result<(), Problem> {
    let (shards, api) = (site.cluster.shards(), &site.config.api);
    if next.tokens.is_empty() && !api.is_insecure && !is_loopback(&api.listen) {
        return Err(Problem::malformed("this member's API is beyond loopback, so the site needs a token"));
    }
    for (name, store) in next.stores() {
        stores::check(site, Some(name), store).map_err(|problem| problem.within(format_args!("region {name}")))?;
    }
    next.store_patterns.values().try_for_each(|store| stores::check(site, None, store))?;
    for (name, sender) in &next.senders {
        shards
            .lens(&sender.queue.lens)
            .map_err(|cause| Problem::malformed(cause).within(format_args!("sender {name}")))?;
    }
    next.listeners.iter().try_for_each(|(name, listener)| {
        let checked = shards.lens(&listener.queue.lens).map_err(Problem::malformed);
        checked
            .and_then(|_| check_sink(site, name, &listener.sink))
            .map_err(|problem| problem.within(format_args!("listener {name}")))
    })
}
