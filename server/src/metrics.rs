//! The text behind `/metrics`. The figures are read when they are scraped, so they cost writers nothing.

use prometheus::{GaugeVec, Opts, Registry, TextEncoder};

use crate::site::Site;

pub(crate) fn render(site: &Site) -> prometheus::Result<String> {
    let registry = Registry::new();
    let queue_gauge = |name, help| {
        let gauge = GaugeVec::new(Opts::new(name, help), &["kind", "queue"])?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let lag = queue_gauge("tidegate_queue_lag_seconds", "Age of the oldest event that is not acknowledged.")?;
    let pending = queue_gauge("tidegate_queue_pending_events", "Events that are not acknowledged.")?;
    for sender in &site.senders {
        let (status, labels) = (sender.status(), ["sender", sender.name()]);
        lag.with_label_values(&labels).set(status.lag.as_secs_f64());
        pending.with_label_values(&labels).set(status.pending as f64);
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
