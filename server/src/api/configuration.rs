//! Applying a configuration file to the running site.

use axum::Json;
use serde_json::{Value, json};
use tidegate_event::decode_text;

use super::Problem;
use super::changes::{ChangeOptions, ChangeReport, redefine};
use super::extract::{Parameters, Running};
use super::guard::Pass;
use super::upload::Upload;
use crate::Config;
use crate::config::changes::changed_member_keys;

pub(super) async fn apply(
    Running(site): Running,
    pass: Pass,
    Parameters(options): Parameters<ChangeOptions>,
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
    let shards = site.cluster.serving()?.hashed_shards();
    if file.storage.shards.is_some_and(|wanted| wanted != shards) {
        return Err(Problem::malformed(format!("the site has shards = {shards}, which is fixed")));
    }
    let mut changes = redefine(&site, options, |catalog, wanted| {
        let present = catalog.definitions();
        wanted.clone_from(&file.profile.definitions);
        wanted.keep_pauses_of(present);
        if file.cluster.is_none() {
            wanted.policy = present.policy;
            wanted.partitions.clone_from(&present.partitions);
        }
        Ok(())
    })
    .await?;
    let own_keys = changed_member_keys(&site.config, &file);
    if file.profile.name == site.config.profile.name && !own_keys.is_empty() {
        changes.push(ChangeReport::of_member(file.profile.name.as_str(), own_keys));
    }
    if !options.dry_run && !changes.is_empty() {
        pass.record(format_args!("applying {}", json!(changes)));
    }
    Ok(Json(json!({ "changes": changes })))
}
