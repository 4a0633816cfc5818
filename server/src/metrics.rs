//! The text behind `/metrics`. The figures are read when they are scraped, so they cost writers nothing.

use prometheus::{GaugeVec, IntGauge, Opts, Registry, TextEncoder};
use tidegate_cluster::ShardOverview;

use crate::site::Site;

pub(crate) fn render(site: &Site) -> prometheus::Result<String> {
    let registry = Registry::new();
    let queue_gauge = |name, help| {
        let gauge = GaugeVec::new(Opts::new(name, help), &["kind", "queue"])?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let lag = queue_gauge("tidegate_queue_lag_seconds", "Age of the oldest event that is not acknowledged.")?;
    let pending = queue_gauge("tidegate_queue_pending_events", "Events that are not acknowledged.")?;
    for (name, status) in site.cluster.led_queue_status() {
        lag.with_label_values(&["sender", &name]).set(status.lag.as_secs_f64());
        pending.with_label_values(&["sender", &name]).set(status.pending.unwrap_or_default() as f64);
    }

    let (overview, own) = (site.cluster.overview(), Some(&site.cluster.profile().name));
    let shards = |counts: &dyn Fn(&ShardOverview) -> bool| overview.shards.iter().filter(|shard| counts(shard)).count();
    let up = overview.members.iter().filter(|member| member.is_up).count();
    for (name, help, count) in [
        ("members_up", "Members that this one is in touch with, and itself.", up),
        ("members_down", "Members that this one cannot reach.", overview.members.len() - up),
        ("shards_led", "Shards that this member leads.", shards(&|shard| shard.leader.as_ref() == own)),
        ("shards_leaderless", "Shards of which this member knows no leader.", shards(&|shard| shard.leader.is_none())),
        (
            "shards_short_of_copies",
            "Shards with fewer working voters than wanted.",
            shards(&|shard| shard.missing_copies > 0),
        ),
        ("shards_moving", "Shards whose copies are being made or given up.", shards(&|shard| shard.is_moving)),
    ] {
        let gauge = IntGauge::new(format!("tidegate_cluster_{name}"), help)?;
        gauge.set(count as i64);
        registry.register(Box::new(gauge))?;
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
