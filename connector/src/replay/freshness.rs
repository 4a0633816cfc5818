//! Whether a listener's dead letter still tells what its consumer should have for the key.

use std::borrow::Cow;
use std::time::UNIX_EPOCH;

use tidegate_cluster::{KeyState, ShardError, Shards, SinkDefinition};
use tidegate_event::{Entry, Life, Sibling, Time, json};
use tidegate_query::Lens;
use tidegate_queue::Letter;

pub(super) enum Freshness {
    /// With the line to send, which holds only what the listener's filter lets through now.
    Current(Vec<u8>),
    /// The key has changed since, or the listener no longer takes it.
    Superseded,
    /// The site cannot tell which, for this reason. The letter is kept.
    Unknown(String),
}

/// A letter, with what has become of its key.
struct Case<'a> {
    letter: &'a Letter,
    region: &'a str,
    key: &'a str,
    /// The letter's own value. None for a destroy, an invalidation or an expiry.
    value: Option<&'a [u8]>,
    entry: Option<Entry<'a>>,
    state: &'a KeyState,
    lens: &'a Lens,
}

pub(super) async fn judge(shards: &Shards, listener: &str, letter: &Letter) -> Result<Freshness, ShardError> {
    let catalog = shards.serving()?;
    let (listener, _) = catalog.listener(listener)?;
    let is_taken =
        |region: &_| catalog.definitions().regions.contains_key(region) && listener.queue.regions.contains(region);
    let (Some(region), Some(key)) = (&letter.region, letter.text("key")) else { return Ok(Freshness::Superseded) };
    if !is_taken(region) {
        return Ok(Freshness::Superseded);
    }
    let state = shards.key_state(region, &key).await?;
    let lens = shards.lens(&listener.queue.lens).map_err(ShardError::Conflict)?;
    let case = Case {
        letter,
        region: region.as_str(),
        key: &key,
        value: json::member(&letter.body, "value"),
        entry: state.entry.as_deref().map(Entry::decode).transpose()?,
        state: &state,
        lens: &lens,
    };
    match listener.sink {
        SinkDefinition::Store(..) => case.judge_row(),
        _ => case.judge_event(listener.takes_expiry, shards.wall()),
    }
    .map_err(ShardError::Conflict)
}

impl Case<'_> {
    /// For a consumer of events, which should have what a reader finds, as the filter shows it.
    fn judge_event(&self, takes_expiry: bool, now: Time) -> Result<Freshness, String> {
        let held = self.entry.as_ref().and_then(|entry| entry.value_at(now));
        let shown = match held {
            Some(held) if self.lens.passes(self.region, self.key, held)? => Some(self.show(held)?),
            _ => None,
        };
        match (self.value, shown) {
            (None, None) if self.is_outlived(takes_expiry) => Ok(Freshness::Superseded),
            (None, None) => self.current(None),
            // The filter's `select` may have changed since the letter was made.
            (Some(value), Some(shown)) if value == &*shown || self.show(value)? == shown => self.current(Some(&shown)),
            // This consumer is never told that a value has ended, so it should have the last that was written.
            (Some(value), None)
                if !takes_expiry && held.is_none() && self.is_last_write() && self.is_shown(value)? =>
            {
                self.current(Some(value))
            }
            _ => Ok(Freshness::Superseded),
        }
    }

    /// For a store, whose row should be the last write, even if the region has given that up since.
    fn judge_row(&self) -> Result<Freshness, String> {
        let last_write = self.entry.as_ref().and_then(|entry| entry.siblings.last());
        let is_current = match (self.entry.as_ref().and_then(Entry::storable), last_write) {
            (Some(body), _) => body.value() == self.value,
            _ if self.is_last_write() => true,
            // An invalidation stores nothing, and hides which write it has replaced.
            (None, Some(write)) if write.life == Life::Invalid => return Ok(self.unknown("has been invalidated")),
            (None, Some(_)) => false,
            // A clear may or may not have deleted the rows.
            _ if self.is_cleared() => return Ok(self.unknown("has been cleared")),
            // Its tombstone was dropped before the letter could keep it.
            _ if self.state.has_ended_values => return Ok(self.unknown("may have been evicted")),
            _ => self.value.is_none(),
        };
        if is_current { self.current(self.value) } else { Ok(Freshness::Superseded) }
    }

    /// Of a letter that has no value, whose key has none either: whether the consumer has been told something else
    /// since. Under a filter that cannot be told, and removing the key once more does no harm.
    fn is_outlived(&self, takes_expiry: bool) -> bool {
        let last_life = self.entry.as_ref().and_then(|entry| entry.siblings.last()).map(|write| write.life);
        let is_outlived = match self.letter.text("op").as_deref() {
            Some("invalidate") => last_life != Some(Life::Invalid),
            // The consumer has the value that was put since, and has not been told of its end.
            Some("destroy") => {
                !takes_expiry && matches!(last_life, Some(Life::Ended | Life::Until(..))) && !self.is_last_write()
            }
            _ => false,
        };
        is_outlived && self.lens.is_clear_for(self.region)
    }

    /// Whether the latest write that the entry names is the letter's own. It names it also once the value has ended.
    /// A letter gives its time only to the millisecond, so two writes of one key within that count as the same.
    fn is_last_write(&self) -> bool {
        let Some(Sibling { dot, .. }) = self.entry.as_ref().and_then(|entry| entry.siblings.last()) else {
            return false;
        };
        self.letter.text("site").as_deref() == Some(dot.site)
            && self.written().is_some_and(|written| written.millis() == dot.time.millis())
    }

    fn is_cleared(&self) -> bool {
        self.state.cleared_at.zip(self.written()).is_some_and(|(cleared, written)| written <= cleared)
    }

    fn written(&self) -> Option<Time> {
        let time = humantime::parse_rfc3339(&self.letter.text("time")?).ok()?;
        Some(Time::default().plus(time.duration_since(UNIX_EPOCH).ok()?))
    }

    fn show<'v>(&self, value: &'v [u8]) -> Result<Cow<'v, [u8]>, String> {
        self.lens.show(self.region, self.key, value)
    }

    /// Whether the filter lets all of a value through.
    fn is_shown(&self, value: &[u8]) -> Result<bool, String> {
        Ok(self.lens.passes(self.region, self.key, value)? && *self.show(value)? == *value)
    }

    /// The letter's event with this value. Whether it ends a transaction depends on which of the others are sent.
    fn current(&self, value: Option<&[u8]>) -> Result<Freshness, String> {
        let mut line = Vec::new();
        for (name, own) in json::members(&self.letter.body) {
            let field = match name {
                b"\"value\"" => value.unwrap_or(own),
                b"\"old\"" if !self.is_shown(own)? => continue,
                b"\"last\"" => continue,
                _ => own,
            };
            line.push(if line.is_empty() { b'{' } else { b',' });
            line.extend([name, b":", field].concat());
        }
        line.extend(b"}\n");
        Ok(Freshness::Current(line))
    }

    fn unknown(&self, fate: &str) -> Freshness {
        let key = self.key;
        Freshness::Unknown(format!(
            "key {key:?} {fate} since, so the site cannot tell whether the store has a later write; \
             write the key again, or drop the letter"
        ))
    }
}
