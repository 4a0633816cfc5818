//! Waiting until a queue has passed all that was written, and telling what its consumer has not taken.

use std::time::Duration;

use axum::Json;
use serde_json::{Value, json};
use tidegate_queue::{QueueKind, QueueName};
use tidegate_sender::{Audit, LinkError, Purpose};
use tokio::time::Instant;

use super::Problem;
use super::extract::{Named, Parameters};
use super::queues::{DrainOptions, await_drain};
use crate::site::Site;

/// A comparison of the sites may take this long even if the drain has used up its timeout.
const SHORTEST_COMPARISON: Duration = Duration::from_secs(2);

pub(super) async fn drain(
    Named { site, kind, name }: Named,
    Parameters(options): Parameters<DrainOptions>,
) -> Result<Json<Value>, Problem> {
    let began = Instant::now();
    let timeout = options.timeout()?;
    let queue = site.cluster.serving()?.queue_name(kind, &name)?;
    await_drain(&site, &queue, timeout, site.cluster.shards().drain(kind, &name)).await?;
    let letters = site.cluster.shards().survey().await?.letters(&queue);
    let mut answer = json!({ "drained": true, "dead_letters": letters.kept });
    if kind == QueueKind::Sender {
        // The count of letters that found no room never falls, so it counts only until repair has made up for them.
        let patience = timeout.saturating_sub(began.elapsed()).max(SHORTEST_COMPARISON);
        let is_repaired = letters.overflowed > 0 && letters.kept == 0 && lacks_nothing(&site, &queue, patience).await;
        answer["dead_letters_overflowed"] = if is_repaired { 0 } else { letters.overflowed }.into();
    }
    Ok(Json(answer))
}

/// Whether a comparison shows, in time, that the sender's site has all that it should.
async fn lacks_nothing(site: &Site, sender: &QueueName, patience: Duration) -> bool {
    let compare = async {
        let mut audit = Audit::begin(site.cluster.shards(), &site.dialler, sender.name(), Purpose::Count).await?;
        while let Some(differences) = audit.step().await? {
            if !differences.is_empty() {
                return Ok(false);
            }
        }
        Ok::<_, LinkError>(true)
    };
    matches!(site.tasks.unless_stopped(tokio::time::timeout(patience, compare)).await, Some(Ok(Ok(true))))
}
