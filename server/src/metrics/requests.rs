//! Counting HTTP requests, by their routes' patterns, so that no label holds a key or a name.

use std::time::Duration;

use axum::http::{Method, StatusCode};
use prometheus::{HistogramVec, IntCounterVec, Opts};
use tidegate_cluster::seconds;

#[derive(Debug)]
pub(crate) struct Requests {
    pub(super) counts: IntCounterVec,
    pub(super) times: HistogramVec,
}

impl Default for Requests {
    fn default() -> Self {
        let counts = IntCounterVec::new(
            Opts::new("tidegate_http_requests_total", "Requests that have been answered."),
            &["method", "route", "status"],
        );
        let times =
            HistogramVec::new(seconds("http_request_duration_seconds", "Time until an answer's headers."), &["route"]);
        Self { counts: counts.expect("its names are valid"), times: times.expect("its names are valid") }
    }
}

impl Requests {
    pub(crate) fn count(&self, method: &Method, route: &str, status: StatusCode, time: Duration) {
        self.counts.with_label_values(&[method.as_str(), route, status.as_str()]).inc();
        self.times.with_label_values(&[route]).observe(time.as_secs_f64());
    }
}
