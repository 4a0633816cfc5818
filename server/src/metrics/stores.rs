//! The metrics of regions' stores. Writing behind also has those of its listener.

use prometheus::Result;
use tidegate_connector::StoreTotals;

use super::{Page, Reading};
use crate::site::Site;

impl Page {
    pub(super) fn stores(&self, site: &Site) -> Result<()> {
        let (catalog, board) = (site.cluster.catalog(), site.cluster.shards().led_board());
        let regions = || catalog.definitions().stores().map(|(region, _)| region);
        let calls = regions().flat_map(|region| {
            ["load", "write"].map(|call| [region.as_str(), call]).into_iter().zip(site.sinks.databases().totals(region))
        });
        let calls = Vec::from_iter(calls);
        let readings: [Reading<StoreTotals>; 5] = [
            (("store_calls_total", "Queries and transactions."), |totals| totals.calls as f64),
            (("store_call_seconds_total", "The time that they have taken."), |totals| totals.time.as_secs_f64()),
            (("store_keys_total", "Keys that they have asked for, or written."), |totals| totals.keys as f64),
            (("store_failures_total", "Those that found the store unavailable."), |totals| totals.failures as f64),
            (("store_rejections_total", "Those that the store has rejected."), |totals| totals.rejections as f64),
        ];
        self.add_each(readings, ["region", "call"], calls.iter().map(|(labels, totals)| (*labels, totals)))?;
        let keys = |region| {
            board
                .as_ref()
                .filter(|_| catalog.loading(region).order.is_some())?
                .stores
                .get(region)
                .map(|store| store.progress.keys)
        };
        let progress = regions().map(|region| ([region.as_str()], keys(region).unwrap_or_default() as f64));
        self.add(("store_loading_keys", "Keys that the load under way has dealt with."), ["region"], progress)
    }
}
