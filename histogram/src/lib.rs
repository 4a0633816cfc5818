//! Takes the place of the crate `base2histogram`, with just what the pinned openraft calls.
//!
//! That crate's first histogram builds tables for every precision, 20 MiB in all, which is a third of an idle member.
//! openraft always keeps histograms of its batch sizes, and Tidegate never reads them. Remove this crate once either of
//! those has changed. Cargo applies a patch only in its own workspace, so a program that embeds Tidegate has the tables.

use std::fmt;
use std::marker::PhantomData;

/// Counts values by their number of bits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram<T = ()> {
    counts: Box<[u64; 65]>,
    label: PhantomData<T>,
}

/// Each percentile is rounded up to one less than a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl<T> Default for Histogram<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Histogram<T> {
    pub fn new() -> Self {
        Self { counts: Box::new([0; 65]), label: PhantomData }
    }

    pub fn record(&mut self, value: u64) {
        self.record_n(value, 1);
    }

    pub fn record_n(&mut self, value: u64, times: u64) {
        let count = &mut self.counts[(u64::BITS - value.leading_zeros()) as usize];
        *count = count.saturating_add(times);
    }

    pub fn percentile_stats(&self) -> PercentileStats {
        let samples = self.counts.iter().copied().fold(0, u64::saturating_add);
        let [p0_1, p1, p5, p10, p50, p90, p99, p99_9] = [1, 10, 50, 100, 500, 900, 990, 999].map(|thousandths| {
            let (rank, mut passed) = ((u128::from(samples) * thousandths).div_ceil(1000), 0);
            let bits = self.counts.iter().position(|count| {
                passed += u128::from(*count);
                passed >= rank
            });
            ((1_u128 << bits.unwrap_or(64)) - 1) as u64
        });
        PercentileStats { samples, p0_1, p1, p5, p10, p50, p90, p99, p99_9 }
    }
}

/// Prints a line of percentiles for each histogram.
#[derive(Debug, Default)]
pub struct AsciiChart(String);

impl AsciiChart {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn add(self, name: &str, histogram: Histogram) -> Self {
        Self(format!("{}{name}: {}\n", self.0, histogram.percentile_stats()))
    }

    pub fn detailed(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_top_of_its_values_power_of_two() {
        let mut histogram = Histogram::<()>::new();
        assert_eq!(histogram.percentile_stats().p99, 0);
        histogram.record_n(5, 99);
        histogram.record(u64::MAX);
        let stats = histogram.percentile_stats();
        assert_eq!((stats.samples, stats.p1, stats.p99, stats.p99_9), (100, 7, 7, u64::MAX));
    }
}
