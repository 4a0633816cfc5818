//! The document behind `/v1/status`.

use serde_json::{Map, Value, json};

use crate::site::Site;

pub(crate) fn status(site: &Site) -> Value {
    let senders = site.senders.iter().map(|sender| {
        let status = sender.status();
        let fields = json!({
            "site": status.site,
            "state": status.state.as_str(),
            "pending": status.pending,
            "lag_seconds": status.lag.as_millis() as f64 / 1000.0,
            "problem": status.problem,
        });
        (sender.name().to_owned(), fields)
    });
    let shards = site.cluster.shards().iter().map(|shard| {
        let problem = shard.health().err().map(|problem| problem.to_string());
        let state = if problem.is_some() { "stopped" } else { "ready" };
        json!({ "shard": shard.id(), "state": state, "log_bytes": shard.log_bytes(), "problem": problem })
    });
    json!({
        "site": site.cluster.site(),
        "regions": site.regions,
        "senders": senders.collect::<Map<_, _>>(),
        "listeners": {},
        "members": [{ "name": site.cluster.site(), "state": "up" }],
        "shards": shards.collect::<Vec<_>>(),
    })
}
