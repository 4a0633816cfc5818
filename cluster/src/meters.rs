//! Counting what this member does. Work is counted only where it is done, so the members' rates add up to the site's
//! however leaders move.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use prometheus::{Histogram, HistogramOpts, IntCounter};
use tidegate_event::{Audience, RegionName, Run, SiteName, Time};
use tidegate_queue::{Commit, QueueName};
use tidegate_region::Verdict;

use crate::Catalog;

/// From a tenth of a millisecond to over a minute.
pub fn seconds(name: &str, help: &str) -> HistogramOpts {
    let buckets =
        [1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0].iter().flat_map(|decade| [1.0, 2.5, 5.0].map(|step| decade * step));
    HistogramOpts::new(format!("tidegate_{name}"), help).buckets(buckets.chain([100.0]).collect())
}

fn histogram(options: HistogramOpts) -> Histogram {
    Histogram::with_opts(options).expect("its name and buckets are valid")
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RegionTotals {
    /// Changes that were made at this site, and that came from another.
    pub local: u64,
    pub remote: u64,
    pub conflicts: u64,
    pub resolver_failures: u64,
    pub expired: u64,
    pub evicted: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct QueueTotals {
    pub delivered: u64,
    pub conflated: u64,
    pub failures: u64,
    /// Dead letters are stored before their batch is passed, and must be taken off that.
    undelivered: u64,
}

#[derive(Clone, Debug, Default)]
pub struct VerdictTotals {
    pub transactions: u64,
    pub calls: u64,
    /// By the name of the reason.
    pub refusals: BTreeMap<&'static str, u64>,
}

/// Of all of a sender's connections at this member.
#[derive(Debug)]
pub struct LinkMeters {
    /// Before compression.
    pub payload: AtomicU64,
    pub sent: AtomicU64,
    pub received: AtomicU64,
    pub latency: Histogram,
}

#[derive(Debug)]
pub struct Meters {
    /// Records from before this are being replayed.
    began: Time,
    pub syncs: Histogram,
    pub written: IntCounter,
    pub checkpoints: Histogram,
    /// Of the requests that this member has taken.
    pub verdicts: Mutex<VerdictTotals>,
    regions: Mutex<BTreeMap<RegionName, RegionTotals>>,
    queues: Mutex<BTreeMap<QueueName, QueueTotals>>,
    links: Mutex<BTreeMap<String, Arc<LinkMeters>>>,
}

/// What a shard's ledger says has been done, as far as one record can add to it.
#[derive(Default)]
pub(crate) struct Reading {
    /// Conflicts, failures of the resolver, and values that have expired and been evicted.
    pub(crate) regions: BTreeMap<RegionName, [u64; 4]>,
    /// Events given, those of them that were not delivered, and those conflated.
    pub(crate) queues: BTreeMap<QueueName, [u64; 3]>,
}

impl Default for Meters {
    fn default() -> Self {
        Self {
            began: Time::now(),
            syncs: histogram(seconds(
                "log_sync_duration_seconds",
                "From handing records to a log until they are on disk.",
            )),
            written: IntCounter::new("tidegate_log_written_bytes_total", "Bytes of records written to its logs.")
                .expect("its name is valid"),
            checkpoints: histogram(seconds("checkpoint_duration_seconds", "Time to write a checkpoint.")),
            verdicts: Mutex::default(),
            regions: Mutex::default(),
            queues: Mutex::default(),
            links: Mutex::default(),
        }
    }
}

impl Meters {
    pub fn region(&self, region: &RegionName) -> RegionTotals {
        self.regions.lock().get(region).copied().unwrap_or_default()
    }

    pub fn queue(&self, queue: &QueueName) -> QueueTotals {
        self.queues.lock().get(queue).copied().unwrap_or_default()
    }

    pub fn link(&self, sender: &str) -> Arc<LinkMeters> {
        let new = || {
            let options = seconds(
                "link_latency_seconds",
                "From the commit of a batch's oldest change until the remote site's acknowledgement.",
            );
            let (latency, [payload, sent, received]) =
                (histogram(options.const_label("sender", sender)), Default::default());
            Arc::new(LinkMeters { payload, sent, received, latency })
        };
        self.links.lock().entry(sender.into()).or_insert_with(new).clone()
    }

    /// Forgets the regions and queues that are gone.
    pub(crate) fn follow(&self, catalog: &Catalog) {
        self.regions.lock().retain(|region, _| catalog.definitions.regions.contains_key(region));
        self.queues.lock().retain(|queue, _| catalog.has_queue(queue));
        self.links.lock().retain(|sender, _| catalog.sender(sender).is_ok());
    }

    pub(crate) fn count_verdict(&self, verdict: &Verdict) {
        match verdict {
            Verdict::Committed(_) => self.verdicts.lock().transactions += 1,
            Verdict::Returned(_) => self.verdicts.lock().calls += 1,
            Verdict::Refused(refusal) => *self.verdicts.lock().refusals.entry(refusal.reason.name()).or_default() += 1,
            _ => {}
        }
    }

    pub(crate) fn count_failures(&self, queue: &QueueName, count: u64) {
        self.queues.lock().entry(queue.clone()).or_default().failures += count;
    }

    pub(crate) fn is_fresh(&self, commit: &Commit) -> bool {
        commit.info.time >= self.began
    }

    /// Of a record that this member has decided.
    pub(crate) fn count_changes(&self, site: &SiteName, runs: &[Run]) {
        let mut regions = self.regions.lock();
        for Run { context, count, .. } in runs.iter().filter(|run| run.context.source.audience != Audience::Nobody) {
            let (source, totals) = (&context.source, regions.entry(context.source.region.clone()).or_default());
            *(if source.via == *site && source.origin == *site { &mut totals.local } else { &mut totals.remote }) +=
                u64::from(*count);
        }
    }

    /// What such a record has done to its shard's ledger.
    pub(crate) fn count_between(&self, before: &Reading, after: Reading) {
        for (region, [conflicts, failures, expired, evicted]) in after.regions {
            let (then, mut regions) = (before.regions.get(&region).copied().unwrap_or_default(), self.regions.lock());
            let totals = regions.entry(region).or_default();
            totals.conflicts += conflicts.saturating_sub(then[0]);
            totals.resolver_failures += failures.saturating_sub(then[1]);
            totals.expired += expired.saturating_sub(then[2]);
            totals.evicted += evicted.saturating_sub(then[3]);
        }
        for (queue, [given, undelivered, conflated]) in after.queues {
            let (then, mut queues) = (before.queues.get(&queue).copied().unwrap_or_default(), self.queues.lock());
            let totals = queues.entry(queue).or_default();
            let (gain, loss) = (given.saturating_sub(then[0]) + then[1], totals.undelivered + undelivered);
            (totals.delivered, totals.undelivered) =
                (totals.delivered + gain.saturating_sub(loss), loss.saturating_sub(gain));
            totals.conflated += conflated.saturating_sub(then[2]);
        }
    }
}
