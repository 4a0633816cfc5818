//! Dead letters: changes that a consumer has refused for good.

use std::borrow::Cow;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::codec::Malformed;
use tidegate_event::{Entry, RegionName, Run, RunsBuilder, Time, Version, json};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const MAX_REASON_CHARS: usize = 1500;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Letter {
    /// It is the same whenever the change is refused again, and sorts by the time of the write.
    pub id: String,
    /// None for a `reset`.
    pub region: Option<RegionName>,
    pub reason: String,
    /// A sender's holds one run of one [`Version`], as a link carries it. Any other holds a line of JSON.
    pub body: Bytes,
}

impl Letter {
    pub fn new(id: String, region: Option<RegionName>, reason: &str, body: Bytes) -> Self {
        Self { id, region, reason: reason.chars().take(MAX_REASON_CHARS).collect(), body }
    }

    /// A listener's letter, for the event with this id that was committed at `time`.
    pub fn of_event(region: Option<RegionName>, time: Time, id: &str, reason: &str, body: Bytes) -> Self {
        Self::new(format!("{:016x}{id}", time.bits()), region, reason, body)
    }

    /// When the event of a listener's letter was committed.
    pub fn committed(&self) -> Option<Time> {
        u64::from_str_radix(self.id.get(..16)?, 16).ok().map(Time::from_bits)
    }

    /// A string field of a listener's or a source's letter, such as `key`.
    pub fn text(&self, field: &str) -> Option<Cow<'_, str>> {
        json::unquote(json::member(&self.body, field)?)
    }

    /// A letter for each version in some runs.
    pub fn split(runs: &Bytes, reason: &str) -> Result<Vec<Self>, Malformed> {
        let (mut letters, reason) = (Vec::new(), reason.chars().take(MAX_REASON_CHARS).collect::<String>());
        for run in Run::split(runs)? {
            let region = &run.context.source.region;
            for version in run.items::<Version<'_>>() {
                let (version, mut alone) = (version?, RunsBuilder::default());
                alone.enter(&run.context);
                alone.push(&version);
                let time = Entry::decode(version.entry).ok().and_then(|entry| entry.dots().map(|dot| dot.time).max());
                let place = xxh3_64_with_seed(version.key.as_bytes(), xxh3_64(region.as_str().as_bytes()));
                let id =
                    format!("{:016x}{:016x}", time.unwrap_or_default().bits(), xxh3_64_with_seed(version.entry, place));
                letters.push(Self { id, region: Some(region.clone()), reason: reason.clone(), body: alone.finish() });
            }
        }
        Ok(letters)
    }
}

/// What has become of a queue's dead letters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LetterCounts {
    pub kept: u64,
    pub bytes: u64,
    /// By an operator, or because a later change has superseded them.
    pub dropped: u64,
    /// Refused when there was no room to keep them.
    pub overflowed: u64,
}

impl LetterCounts {
    pub fn add(&mut self, other: Self) {
        self.kept += other.kept;
        self.bytes += other.bytes;
        self.dropped += other.dropped;
        self.overflowed += other.overflowed;
    }

    /// How many changes the queue has passed without delivering them.
    pub fn undelivered(self) -> u64 {
        self.kept + self.dropped + self.overflowed
    }
}

/// What has come of sending dead letters again.
#[derive(Debug, Default)]
pub struct Replayed {
    pub delivered: u64,
    /// These were not sent, since they would have undone later changes. They are gone too.
    pub superseded: u64,
    /// These stay.
    pub rejected: u64,
    /// Why the last of them was rejected.
    pub reason: Option<String>,
}

impl Replayed {
    /// Counts a letter that stays.
    pub fn reject(&mut self, reason: String) {
        self.rejected += 1;
        self.reason = Some(reason);
    }
}
