//! The text behind `/metrics`. The figures are read when they are scraped, so they cost writers nothing. Each member
//! gives those of the shards that it leads, so sums over the members are the site's.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};
use tidegate_cluster::{Cluster, QueueStatus, RegionCounts, ShardOverview, Shards};

use crate::queries::Totals;
use crate::site::Site;
use crate::status::findings;

/// A name after `tidegate_`, and its help. A name that ends in `_total` is a counter's.
type Metric = (&'static str, &'static str);

/// A metric, and how to read it.
type Reading<T> = (Metric, fn(&T) -> f64);

pub(crate) fn render(site: &Site) -> Result<String> {
    let page = Page(Registry::new());
    page.queues(site.cluster.shards())?;
    page.regions(site.cluster.shards())?;
    page.links(site.cluster.shards())?;
    page.cluster(&site.cluster)?;
    page.queries(site)?;
    TextEncoder::new().encode_to_string(&page.0.gather())
}

struct Page(Registry);

impl Page {
    fn add<'a, const N: usize>(
        &self,
        (name, help): Metric,
        labels: [&str; N],
        series: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) -> Result<()> {
        let options = Opts::new(format!("tidegate_{name}"), help);
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, &labels)?;
            series.into_iter().for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
            self.0.register(Box::new(counters))
        } else {
            let gauges = GaugeVec::new(options, &labels)?;
            series.into_iter().for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
            self.0.register(Box::new(gauges))
        }
    }

    fn queues(&self, shards: &Shards) -> Result<()> {
        let queues = shards.led_queue_status();
        let readings: [Reading<QueueStatus>; 7] = [
            (("queue_lag_seconds", "Age of the oldest event that is not acknowledged."), |queue| {
                queue.lag.as_secs_f64()
            }),
            (("queue_pending_events", "Events that are not acknowledged."), |queue| queue.pending.unwrap_or(0) as f64),
            (("queue_delivered_events", "Events that the consumer has taken."), |queue| queue.delivered as f64),
            (("queue_conflated_events_total", "Updates that were left out for a later one."), |queue| {
                queue.conflated as f64
            }),
            (("queue_failures_total", "Connections or deliveries that have failed."), |queue| queue.failures as f64),
            (("queue_dead_letters", "Dead letters that are kept."), |queue| queue.letters.kept as f64),
            (("queue_dead_letters_overflowed_total", "Dead letters for which there was no room."), |queue| {
                queue.letters.overflowed as f64
            }),
        ];
        readings.into_iter().try_for_each(|(metric, read)| {
            self.add(
                metric,
                ["kind", "queue"],
                queues.iter().map(|(name, queue)| ([name.kind().as_str(), name.name()], read(queue))),
            )
        })
    }

    fn regions(&self, shards: &Shards) -> Result<()> {
        let survey = shards.led_survey();
        let regions: Vec<_> =
            survey.catalog().definitions().regions.keys().map(|name| (name, survey.counts(name))).collect();
        let readings: [Reading<RegionCounts>; 4] = [
            (("region_entries", "Keys that have a value."), |counts| counts.entries as f64),
            (("region_tombstones", "Destroyed entries that are still kept."), |counts| counts.tombstones as f64),
            (("region_conflicts_total", "Concurrent writes that have met."), |counts| counts.conflicts as f64),
            (("region_resolver_failures_total", "Conflicts that the resolver failed on."), |counts| {
                counts.resolver_failures as f64
            }),
        ];
        readings.into_iter().try_for_each(|(metric, read)| {
            self.add(metric, ["region"], regions.iter().map(|(name, counts)| ([name.as_str()], read(counts))))
        })
    }

    fn links(&self, shards: &Shards) -> Result<()> {
        let (Some(board), catalog) = (shards.led_board(), shards.catalog()) else { return Ok(()) };
        let links = || {
            board.links.iter().filter(|(name, _)| catalog.sender(name).is_ok()).map(|(name, link)| ([&name[..]], link))
        };
        let offsets = links().filter_map(|(name, link)| Some((name, link.clock_offset_millis? as f64 / 1000.0)));
        self.add(("link_clock_offset_seconds", "How far the remote site's clock is ahead."), ["sender"], offsets)?;
        let repairs = links().map(|(name, link)| (name, link.repairs as f64));
        self.add(("link_repairs_total", "Automatic repairs of a region that have ended."), ["sender"], repairs)?;
        let mended = links().map(|(name, link)| (name, link.mended as f64));
        self.add(("link_repaired_entries_total", "Differences that they have mended."), ["sender"], mended)?;
        let disagreements = findings::disagreements(&catalog, shards.site(), &board).len() as f64;
        self.add(
            ("resolver_disagreements", "Pairs of a linked site and a region that it resolves otherwise."),
            [],
            [([], disagreements)],
        )
    }

    fn queries(&self, site: &Site) -> Result<()> {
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
        let figures = [
            (("queries_running", "Queries that it is running."), site.queries.running() as f64),
            (("query_seconds_total", "Time that its queries have taken."), time.as_secs_f64()),
            (("query_examined_entries_total", "Entries that the answered ones have looked at."), examined as f64),
            (("indexes_building", "Indexes that its copies have yet to build."), site.cluster.unbuilt_indexes() as f64),
            (("streams_open", "Event streams that it serves."), streams as f64),
            (("stream_events_total", "Events and entries that it has sent on them."), lines as f64),
        ];
        figures.into_iter().try_for_each(|(metric, figure)| self.add(metric, [], [([], figure)]))
    }

    fn cluster(&self, cluster: &Cluster) -> Result<()> {
        let (overview, own) = (cluster.overview(), Some(&cluster.profile().name));
        let shards =
            |counts: &dyn Fn(&ShardOverview) -> bool| overview.shards.iter().filter(|shard| counts(shard)).count();
        let up = overview.members.iter().filter(|member| member.is_up).count();
        let counts = [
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
}
