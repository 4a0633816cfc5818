//! Hybrid time: it follows the wall clock, but never repeats and never runs backwards.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

const COUNTER_BITS: u32 = 16;

/// How far past the wall clock a peer may move this site's clock.
const MAX_PEER_LEAD: Duration = Duration::from_secs(1);

/// Milliseconds since 1970 in the upper 48 bits, and a counter in the lower 16.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time(#[serde(with = "postcard::fixint::le")] u64);

impl Time {
    /// The end of the year 9999, after which RFC 3339 has no spelling.
    pub const MAX: Self = Self::from_millis(253_402_300_799_999);

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis << COUNTER_BITS)
    }

    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The wall clock.
    pub fn now() -> Self {
        Self::default().plus(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    #[inline]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// How long after `earlier` this is; zero if it is not after.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0) >> COUNTER_BITS)
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add((duration.as_millis().min(Self::MAX.millis().into()) as u64) << COUNTER_BITS))
    }

    pub fn millis(self) -> u64 {
        self.0 >> COUNTER_BITS
    }

    pub fn bits(self) -> u64 {
        self.0
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH + Time::MAX.min(time).since(Time::default())
    }
}

/// RFC 3339 in UTC, to the millisecond.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis((*self).into()).fmt(f)
    }
}

/// A member's source of [`Time`]. The wall clock is an argument, so tests choose it.
#[derive(Debug, Default)]
pub struct Clock {
    last: AtomicU64,
}

impl Clock {
    /// A time later than every one given out or observed, and no earlier than `wall`.
    #[inline]
    pub fn tick(&self, wall: Time) -> Time {
        let later = |last: u64| Time(last).next().max(wall);
        Time(self.last.update(Ordering::Relaxed, Ordering::Relaxed, |last| later(last).0)).next().max(wall)
    }

    /// Continues from a time that this site gave out before it restarted.
    #[inline]
    pub fn resume(&self, own: Time) {
        if own.0 > self.last.load(Ordering::Relaxed) {
            self.last.fetch_max(own.0, Ordering::Relaxed);
        }
    }

    /// Notes a peer's time, unless it lies so far ahead that it would drag this clock along.
    #[inline]
    pub fn observe(&self, peer: Time, wall: Time) {
        if peer <= wall.plus(MAX_PEER_LEAD) {
            self.resume(peer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_goes_forward_when_the_wall_clock_goes_back() {
        let clock = Clock::default();
        let first = clock.tick(Time::from_millis(5_000));
        assert_eq!(first, Time::from_millis(5_000));
        assert_eq!(clock.tick(Time::from_millis(1_000)), first.next());
    }

    #[test]
    fn a_peer_slightly_ahead_moves_the_clock_and_one_far_ahead_does_not() {
        let (clock, wall) = (Clock::default(), Time::from_millis(5_000));
        clock.observe(Time::from_millis(3_605_000), wall);
        assert_eq!(clock.tick(wall), wall);
        clock.observe(Time::from_millis(5_400), wall);
        assert!(clock.tick(wall) > Time::from_millis(5_400));
    }

    #[test]
    fn any_time_prints_as_rfc_3339() {
        assert_eq!(Time::from_millis(1_797_845_400_123).next().to_string(), "2026-12-21T09:30:00.123Z");
        assert_eq!(Time(u64::MAX).to_string(), "9999-12-31T23:59:59.999Z");
    }
}
