//! The text behind `/metrics`. A gauge is read when it is scraped, from counts that are kept anyway, and covers the
//! shards that the member leads. A counter covers the work that the member has done. So sums over members are the site's.

mod data;
mod member;
mod requests;
mod stores;

use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

pub(crate) use self::requests::Requests;
use crate::site::Site;

/// A name after `tidegate_`, and its help. A name that ends in `_total` is a counter's.
type Metric = (&'static str, &'static str);

/// A metric, and how to read it.
type Reading<T> = (Metric, fn(&T) -> f64);

pub(crate) fn render(site: &Site) -> Result<String> {
    let (page, shards, usage) = (Page(Registry::new()), site.cluster.shards(), site.cluster.usage());
    page.regions(&site.cluster)?;
    page.verdicts(shards)?;
    page.queues(shards, &usage)?;
    page.links(shards)?;
    page.stores(site)?;
    page.cluster(&site.cluster)?;
    page.storage(&usage, shards.meters())?;
    page.queries(site)?;
    let expiries = site.certificates().map(|(name, state)| ([name], state.expires as f64));
    page.add(
        ("certificate_expiry_timestamp_seconds", "When a certificate in use expires."),
        ["certificate"],
        expiries,
    )?;
    page.include(&site.requests.counts)?;
    page.include(&site.requests.times)?;
    let dropped_lines = site.dropped_log_lines.get().map_or(0, |count| count());
    page.add(
        ("log_lines_dropped_total", "Lines of the member's log that standard error did not take."),
        [],
        [([], dropped_lines as f64)],
    )?;
    page.add(("build_info", "Always 1."), ["version"], [([env!("CARGO_PKG_VERSION")], 1.0)])?;
    page.0.register(Box::new(ProcessCollector::new(std::process::id().cast_signed(), "tidegate")))?;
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

    /// Several metrics of the same things.
    fn add_each<'a, T: 'a, const N: usize>(
        &self,
        readings: impl IntoIterator<Item = Reading<T>>,
        labels: [&str; N],
        things: impl Iterator<Item = ([&'a str; N], &'a T)> + Clone,
    ) -> Result<()> {
        readings.into_iter().try_for_each(|(metric, read)| {
            self.add(metric, labels, things.clone().map(|(labels, thing)| (labels, read(thing))))
        })
    }

    fn include(&self, metric: &(impl Collector + Clone + 'static)) -> Result<()> {
        self.0.register(Box::new(metric.clone()))
    }
}
