//! The metrics of regions, queues and links.

use std::sync::atomic::{AtomicU64, Ordering};

use prometheus::Result;
use tidegate_cluster::{
    Cluster, LinkMeters, LinkNotice, QueueStatus, QueueTotals, RegionCounts, RegionTotals, Shards, Usage,
};
use tidegate_queue::{QueueKind, QueueName, QueueState};
use tidegate_region::Reason;

use super::{Page, Reading};
use crate::status::findings;

impl Page {
    pub(super) fn regions(&self, cluster: &Cluster) -> Result<()> {
        let (shards, survey) = (cluster.shards(), cluster.shards().led_survey());
        let regions = survey.catalog().definitions().regions.keys();
        let regions: Vec<_> =
            regions.map(|name| (name.as_str(), (survey.counts(name), shards.meters().region(name)))).collect();
        let readings: [Reading<(RegionCounts, RegionTotals)>; 8] = [
            (("region_entries", "Keys that have a value."), |(counts, _)| counts.entries as f64),
            (("region_bytes", "The length of their values."), |(counts, _)| counts.bytes as f64),
            (("region_invalid_entries", "Keys that are kept with no value."), |(counts, _)| counts.invalid as f64),
            (("region_expired_total", "Values that have expired."), |(_, totals)| totals.expired as f64),
            (("region_evicted_total", "Values that eviction has destroyed."), |(_, totals)| totals.evicted as f64),
            (("region_tombstones", "Destroyed entries that are still kept."), |(counts, _)| counts.tombstones as f64),
            (("region_conflicts_total", "Concurrent writes that have met."), |(_, totals)| totals.conflicts as f64),
            (("region_resolver_failures_total", "Conflicts that the resolver failed on."), |(_, totals)| {
                totals.resolver_failures as f64
            }),
        ];
        self.add_each(readings, ["region"], regions.iter().map(|(name, figures)| ([*name], figures)))?;
        let resident =
            survey.catalog().definitions().regions.keys().map(|name| ([name.as_str()], cluster.resident(name) as f64));
        self.add(("region_resident_entries", "Entries that its copies hold in memory."), ["region"], resident)?;
        let changes = regions.iter().flat_map(|(name, (_, totals))| {
            [([*name, "local"], totals.local as f64), ([*name, "remote"], totals.remote as f64)]
        });
        self.add(("region_changes_total", "Changes that have been committed."), ["region", "origin"], changes)
    }

    pub(super) fn verdicts(&self, shards: &Shards) -> Result<()> {
        let totals = shards.meters().verdicts.lock().clone();
        self.add(
            ("transactions_total", "Transactions that it has had committed."),
            [],
            [([], totals.transactions as f64)],
        )?;
        self.add(
            ("function_calls_total", "Calls that it has made, and that have succeeded."),
            [],
            [([], totals.calls as f64)],
        )?;
        let refusals = Reason::NAMES.map(|reason| ([reason], totals.refusals.get(reason).copied().unwrap_or(0) as f64));
        self.add(
            ("refusals_total", "Its writes, transactions and calls that have been refused."),
            ["reason"],
            refusals,
        )?;
        self.add(
            ("locks_held", "Locks whose leases have not run out."),
            [],
            shards.led_locks().map(|count| ([], count as f64)),
        )
    }

    pub(super) fn queues(&self, shards: &Shards, usage: &Usage) -> Result<()> {
        fn labels(queue: &QueueName) -> [&str; 2] {
            [queue.kind().as_str(), queue.name()]
        }
        let (queues, names) = (shards.led_queue_status(), ["kind", "queue"]);
        let lags = queues.iter().map(|(queue, status)| (labels(queue), status.lag.as_secs_f64()));
        self.add(("queue_lag_seconds", "Age of the oldest event that is not acknowledged."), names, lags)?;
        let known = queues.iter().filter_map(|(queue, status)| Some((labels(queue), status.pending? as f64)));
        self.add(("queue_pending_events", "Events that are not acknowledged."), names, known)?;
        self.add(
            ("queue_backlog_ratio", "The share of max-backlog that it holds here."),
            names,
            usage.backlogs.iter().map(|(queue, share)| (labels(queue), *share)),
        )?;
        let driven = queues.into_iter().filter(|(queue, _)| queue.kind() != QueueKind::Subscription);
        let driven: Vec<_> = driven.map(|(queue, status)| ((status, shards.meters().queue(&queue)), queue)).collect();
        let readings: [Reading<(QueueStatus, QueueTotals)>; 5] = [
            (("queue_delivered_events_total", "Events that the consumer has taken."), |(_, totals)| {
                totals.delivered as f64
            }),
            (("queue_conflated_events_total", "Updates that were left out for a later one."), |(_, totals)| {
                totals.conflated as f64
            }),
            (
                ("queue_failures_total", "Connections or deliveries that have failed, and were retried."),
                |(_, totals)| totals.failures as f64,
            ),
            (("queue_dead_letters", "Dead letters that are kept."), |(status, _)| status.letters.kept as f64),
            (("queue_dead_letters_overflowed", "Dead letters for which there was no room."), |(status, _)| {
                status.letters.overflowed as f64
            }),
        ];
        self.add_each(readings, names, driven.iter().map(|(figures, queue)| (labels(queue), figures)))?;

        let sources = driven.iter().filter(|(_, queue)| queue.kind() == QueueKind::Source);
        self.add(
            ("source_lost_offsets", "Offsets that the brokers removed before they were read."),
            names,
            sources.clone().map(|((status, _), queue)| (labels(queue), status.lost as f64)),
        )?;
        self.add(
            ("source_last_gap_timestamp_seconds", "When it has last found a gap in its topic."),
            names,
            sources
                .map(|((status, _), queue)| (labels(queue), status.last_gap.unwrap_or_default().millis() as f64 / 1e3)),
        )?;
        let leads = usage.copies.iter().any(|copy| copy.is_leading);
        let states = driven.iter().flat_map(|((status, _), queue)| {
            QueueState::ALL.map(|state| {
                ([queue.kind().as_str(), queue.name(), state.as_str()], (leads && state == status.state).into())
            })
        });
        self.add(
            ("queue_state", "1 for the queue's worst state on the shards that this member leads."),
            ["kind", "queue", "state"],
            states,
        )
    }

    pub(super) fn links(&self, shards: &Shards) -> Result<()> {
        fn read(bytes: &AtomicU64) -> f64 {
            bytes.load(Ordering::Relaxed) as f64
        }
        let catalog = shards.catalog();
        let meters: Vec<_> =
            catalog.definitions().senders.keys().map(|name| ([&name[..]], shards.meters().link(name))).collect();
        let readings: [Reading<LinkMeters>; 3] = [
            (("link_payload_bytes_total", "Bytes to send, before compression."), |link| read(&link.payload)),
            (("link_sent_bytes_total", "Bytes sent."), |link| read(&link.sent)),
            (("link_received_bytes_total", "Bytes received in answer."), |link| read(&link.received)),
        ];
        self.add_each(readings, ["sender"], meters.iter().map(|(name, link)| (*name, &**link)))?;
        meters.iter().try_for_each(|(_, link)| self.include(&link.latency))?;
        let Some(board) = shards.led_board() else { return Ok(()) };
        let links =
            board.links.iter().filter(|(name, _)| catalog.sender(name).is_ok()).map(|(name, link)| ([&name[..]], link));
        let offsets = links.clone().filter_map(|(name, link)| Some((name, link.clock_offset_millis? as f64 / 1000.0)));
        self.add(("link_clock_offset_seconds", "How far the remote site's clock is ahead."), ["sender"], offsets)?;
        let trips = links.clone().filter_map(|(name, link)| Some((name, link.round_trip?.as_secs_f64())));
        self.add(("link_round_trip_seconds", "Of the last request to the remote site."), ["sender"], trips)?;
        let readings: [Reading<LinkNotice>; 3] = [
            (("link_repairing", "1 while an automatic repair is under way."), |link| link.repairing.is_some().into()),
            (("link_repairs_total", "Automatic repairs of a region that have ended."), |link| link.repairs as f64),
            (("link_repaired_entries_total", "Differences that they have mended."), |link| link.mended as f64),
        ];
        self.add_each(readings, ["sender"], links)?;
        let disagreements = findings::disagreements(&catalog, shards.site(), &board).len() as f64;
        self.add(
            ("resolver_disagreements", "Pairs of a linked site and a region that it resolves otherwise."),
            [],
            [([], disagreements)],
        )
    }
}
