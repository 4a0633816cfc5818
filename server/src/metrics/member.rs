//! The metrics of the member itself: its view of the cluster, its storage, and its queries.

use prometheus::Result;
use tidegate_cluster::{Cluster, CopyUsage, Meters, ShardOverview, Usage};

use super::{Page, Reading};
use crate::queries::Totals;
use crate::site::Site;

impl Page {
    pub(super) fn cluster(&self, cluster: &Cluster) -> Result<()> {
        let (overview, own) = (cluster.overview(), Some(&cluster.profile().name));
        let shards =
            |counts: &dyn Fn(&ShardOverview) -> bool| overview.shards.iter().filter(|shard| counts(shard)).count();
        let up = overview.members.iter().filter(|member| member.is_up).count();
        let is_isolated = cluster.catalog().is_isolated(cluster.site());
        let counts = [
            (("site_isolated", "1 from a restore until the site is told to connect."), is_isolated.into()),
            (("cluster_members_up", "Members that this one is in touch with, and itself."), up),
            (("cluster_members_down", "Members that this one cannot reach."), overview.members.len() - up),
            (("cluster_shards_led", "Shards that this member leads."), shards(&|shard| shard.leader.as_ref() == own)),
            (
                ("cluster_shards_leaderless", "Shards of which this member knows no leader."),
                shards(&|shard| shard.leader.is_none()),
            ),
            (
                ("cluster_shards_short_of_copies", "Shards with fewer working voters than wanted."),
                shards(&|shard| shard.missing_copies > 0),
            ),
            (
                ("cluster_shards_moving", "Shards whose copies are being made or given up."),
                shards(&|shard| shard.is_moving),
            ),
        ];
        counts.into_iter().try_for_each(|(metric, count)| self.add(metric, [], [([], count as f64)]))
    }

    pub(super) fn queries(&self, site: &Site) -> Result<()> {
        let (Totals { answered, refused, timed_out, out_of_memory, failed, examined, time }, (streams, lines)) =
            (*site.queries.totals.lock(), site.cluster.own_streams());
        let outcomes = [
            ("answered", answered),
            ("refused", refused),
            ("timeout", timed_out),
            ("memory", out_of_memory),
            ("failed", failed),
        ];
        self.add(
            ("queries_total", "Queries that this member has been asked."),
            ["outcome"],
            outcomes.map(|(outcome, count)| ([outcome], count as f64)),
        )?;
        let catalog = site.cluster.catalog();
        let connected = catalog
            .subscriptions()
            .iter()
            .map(|(name, subscription)| ([&name[..]], streams.contains(&subscription.consumer).into()));
        self.add(
            ("subscription_connected", "1 if this member serves the subscription's consumer."),
            ["subscription"],
            connected,
        )?;
        let figures = [
            (("queries_running", "Queries that it is running."), site.queries.running() as f64),
            (("query_seconds_total", "Time that its queries have taken."), time.as_secs_f64()),
            (("query_examined_entries_total", "Entries that the answered ones have looked at."), examined as f64),
            (("indexes_building", "Indexes that its copies have yet to build."), site.cluster.unbuilt_indexes() as f64),
            (("streams_open", "Event streams that it serves."), streams.len() as f64),
            (("stream_events_total", "Events and entries that it has sent on them."), lines as f64),
        ];
        figures.into_iter().try_for_each(|(metric, figure)| self.add(metric, [], [([], figure)]))
    }

    pub(super) fn storage(&self, usage: &Usage, meters: &Meters) -> Result<()> {
        let shards: Vec<_> = usage.copies.iter().map(|copy| copy.shard.to_string()).collect();
        let readings: [Reading<CopyUsage>; 4] = [
            (("shard_leader", "1 if this member's copy leads."), |copy| copy.is_leading.into()),
            (("shard_log_bytes", "The size of its copy's log."), |copy| copy.log_bytes as f64),
            (("shard_checkpoint_bytes", "The size of its copy's checkpoint."), |copy| copy.checkpoint_bytes as f64),
            (("shard_memory_bytes", "What its copy holds of entries in memory."), |copy| copy.memory_bytes as f64),
        ];
        self.add_each(readings, ["shard"], shards.iter().map(|shard| [&shard[..]]).zip(&usage.copies))?;
        self.add(
            ("disk_free_bytes", "Free space where the data folder is."),
            [],
            usage.free_bytes.map(|free| ([], free as f64)),
        )?;
        self.add(("disk_full", "1 while writes are refused for lack of space."), [], [([], usage.is_full.into())])?;
        self.include(&meters.syncs)?;
        self.include(&meters.written)?;
        self.include(&meters.checkpoints)
    }
}
