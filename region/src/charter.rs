//! A region's settings for expiry, eviction, locking, its writer and its store.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tidegate_event::{Ending, Entry, Life, Time, json};
use tidegate_script::Code;

use crate::{StoreDefinition, Ttl};

/// Under LFU, a use counts half as much after this many seconds.
const HALF_LIFE: f64 = 600.0;

/// The default keeps every entry for ever.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    pub ttl: Option<Duration>,
    /// The path of a field that overrides `ttl`.
    pub ttl_field: Option<String>,
    pub idle_timeout: Option<Duration>,
    pub ending: Ending,
    /// All entries expire when none has been written, or used, for this long.
    pub region_ttl: Option<Duration>,
    pub region_idle_timeout: Option<Duration>,
    pub eviction: Option<Eviction>,
    pub keeps_nothing: bool,
    /// Under global scope, how long a write waits for another holder's lock.
    pub lock_timeout: Option<Duration>,
    pub writer: Option<Code>,
    pub store: Option<Arc<StoreDefinition>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Eviction {
    pub ranking: Ranking,
    pub max_entries: Option<u64>,
    /// Of values.
    pub max_bytes: Option<u64>,
    /// Otherwise entries only leave memory.
    pub destroys: bool,
}

/// An order of a region's entries, with the coldest first. A rank is a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ranking {
    /// By the last use.
    #[default]
    Lru,
    /// By when a single use would have to be to count as much as all of the entry's.
    Lfu,
}

impl Ranking {
    pub const ALL: [Self; 2] = [Self::Lru, Self::Lfu];

    /// The rank after some more uses. Old ones fade, yet no rank has to be revised as time passes.
    pub fn after(self, rank: Option<Time>, at: Time, uses: u32) -> Time {
        match (self, rank) {
            (_, Some(rank)) if uses == 0 => rank,
            (Self::Lru, _) => rank.unwrap_or(at).max(at),
            (Self::Lfu, _) => {
                let lead = |rank: Time| (rank.since(at).as_secs_f64() - at.since(rank).as_secs_f64()) / HALF_LIFE;
                let weight = f64::from(uses.max(1)) + rank.map_or(0.0, |rank| lead(rank).min(64.0).exp2());
                at.plus(Duration::from_secs_f64(HALF_LIFE * weight.log2()))
            }
        }
    }
}

impl Charter {
    /// The limits past which entries are destroyed.
    pub fn bound(&self) -> Option<Eviction> {
        self.eviction.filter(|eviction| eviction.destroys)
    }

    /// Whether its entries must be kept in this order.
    #[inline]
    pub fn ranks_by(&self, ranking: Ranking) -> bool {
        self.bound().is_some_and(|bound| bound.ranking == ranking)
            || (ranking == Ranking::Lru && self.idle_timeout.is_some())
    }

    /// Whether the shards must record reads.
    pub fn counts_reads(&self) -> bool {
        self.bound().is_some() || self.idle_timeout.is_some() || self.region_idle_timeout.is_some()
    }

    /// Whether all of its entries expire together.
    pub fn has_region_timeout(&self) -> bool {
        self.region_ttl.is_some() || self.region_idle_timeout.is_some()
    }

    /// Whether this site gives up entries that other sites keep.
    #[inline]
    pub(crate) fn sheds(&self) -> bool {
        self.counts_reads() || self.keeps_nothing || self.region_ttl.is_some()
    }

    pub fn writes_through(&self) -> bool {
        self.store.as_ref().is_some_and(|store| store.writes_through())
    }

    /// Whether a read after a put gives just what was put.
    pub fn keeps_as_written(&self) -> bool {
        self.writer.is_none() && !self.writes_through() && !self.keeps_nothing
    }

    /// Whether it may end an entry sooner than the other would.
    pub fn keeps_less_than(&self, other: &Self) -> bool {
        let limits = |charter: &Self| {
            let periods = [charter.ttl, charter.idle_timeout, charter.region_ttl, charter.region_idle_timeout]
                .map(|period| period.map(|period| period.as_millis() as u64));
            let bounds = charter.bound().map_or([None; 2], |bound| [bound.max_entries, bound.max_bytes]);
            periods
                .into_iter()
                .chain(bounds)
                .chain([charter.keeps_nothing.then_some(0)])
                .map(|limit| limit.unwrap_or(u64::MAX))
        };
        limits(self).zip(limits(other)).any(|(ours, theirs)| ours < theirs)
            || (self.ttl_field.is_some() && self.ttl_field != other.ttl_field)
    }

    /// Of a value that is written now. The error says what is wrong with its field.
    #[inline]
    pub(crate) fn life(&self, asked: Option<Ttl>, value: &[u8], now: Time) -> Result<Life, String> {
        let deadline = match (asked, self.ttl_field_of(value)) {
            (Some(Ttl::Never), _) => None,
            (Some(Ttl::For(ttl)), _) => Some(now.plus(ttl)),
            (None | Some(Ttl::Inherited), Some((path, field))) => Some(deadline_in(field, now).ok_or_else(|| {
                format!(
                    "its field `{path}` must be a number of seconds, a duration like \"10m\", or a time in RFC 3339"
                )
            })?),
            (None | Some(Ttl::Inherited), None) => self.ttl.map(|ttl| now.plus(ttl)),
        };
        Ok(deadline.map_or(Life::Lasting, |deadline| Life::Until(deadline.min(Time::MAX), self.ending)))
    }

    /// The deadline that `old` passes on to a patch of it. It passes on none that came from its `ttl-field`, since a
    /// patch that leaves no such field has removed it.
    pub(crate) fn inherited_life(&self, old: &Entry<'_>) -> Option<Life> {
        if self.ttl_field_of(old.value()?).is_some() {
            return None;
        }
        match old.shown_by(old.outcome).1 {
            Some(winner) => Some(old.siblings[winner].life),
            None => old.deadline().map(|deadline| Life::Until(deadline, self.ending)),
        }
    }

    /// The path of the `ttl-field`, and what the value has there.
    #[inline]
    fn ttl_field_of<'a>(&self, value: &'a [u8]) -> Option<(&str, &'a [u8])> {
        let path = self.ttl_field.as_deref()?;
        Some((path, json::find(value, path).filter(|field| field != b"null")?))
    }
}

fn deadline_in(field: &[u8], now: Time) -> Option<Time> {
    let Some(text) = json::unquote(field) else {
        return Duration::try_from_secs_f64(str::from_utf8(field).ok()?.parse().ok()?).ok().map(|ttl| now.plus(ttl));
    };
    let moment = |time: SystemTime| Time::default().plus(time.duration_since(UNIX_EPOCH).unwrap_or_default());
    let absolute = chrono::DateTime::parse_from_rfc3339(&text).ok().map(|time| moment(time.into()));
    absolute.or_else(|| humantime::parse_duration(&text).ok().map(|ttl| now.plus(ttl)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_request_overrides_the_field_and_the_field_the_region() {
        let charter =
            Charter { ttl: Some(Duration::from_secs(9)), ttl_field: Some("a.t".into()), ..Charter::default() };
        let deadline = |asked, field: &str| {
            let life =
                charter.life(asked, format!(r#"{{"a":{{"t":{field}}}}}"#).as_bytes(), Time::from_millis(1000)).ok()?;
            Some(if let Life::Until(deadline, _) = life { deadline.millis() } else { 0 })
        };
        assert_eq!(
            [deadline(Some(Ttl::Never), "1"), deadline(Some(Ttl::For(Duration::from_secs(3))), "[]")],
            [Some(0), Some(4000)]
        );
        let fields = ["null", "1.5", "\"2m\"", "\"1970-01-01T01:00:07+01:00\"", "1e18"];
        assert_eq!(
            fields.map(|field| deadline(None, field).unwrap()),
            [10_000, 2500, 121_000, 7000, Time::MAX.millis()]
        );
        assert_eq!(["-1", "true", "\"soon\"", "{}"].map(|field| deadline(None, field)), [None; 4]);
    }

    #[test]
    fn many_uses_outrank_one_later_use_until_they_have_faded() {
        let minute = |count: u64| Time::from_millis(count * 60_000);
        let often = (0..8).fold(None, |rank, _| Some(Ranking::Lfu.after(rank, minute(100), 1))).unwrap();
        assert!(Ranking::Lfu.after(None, minute(129), 1) < often && often < Ranking::Lfu.after(None, minute(131), 1));
    }
}
