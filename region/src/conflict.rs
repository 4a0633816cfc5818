//! A line of the conflict log.

use serde::{Deserialize, Serialize};
use tidegate_conflict::{Resolution, Resolved};
use tidegate_event::{Body, Sibling, Time};

/// A longer value is logged by its size alone, which bounds the log.
const MAX_LOGGED_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Logged {
    Destroyed,
    Value(String),
    Long { bytes: usize },
}

impl Logged {
    fn of(body: Body<'_>) -> Self {
        match body.value() {
            None => Self::Destroyed,
            Some(value) if value.len() > MAX_LOGGED_BYTES => Self::Long { bytes: value.len() },
            Some(value) => Self::Value(String::from_utf8_lossy(value).into()),
        }
    }
}

/// Concurrent writes that met at this site, and what came of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Conflict {
    /// When they met.
    pub time: Time,
    pub key: String,
    /// The site, the time and the value of each.
    pub candidates: Vec<(String, Time, Logged)>,
    /// The place of the candidate that won, unless the resolver made something of its own.
    pub winner: Option<usize>,
    pub outcome: Logged,
    pub resolver: String,
    /// Why the last write won instead.
    pub failure: Option<String>,
}

impl Conflict {
    pub(crate) fn new(time: Time, key: &str, siblings: &[Sibling<'_>], resolver: &str, resolved: &Resolved) -> Self {
        let candidates = siblings.iter().map(|write| (write.dot.site.into(), write.dot.time, Logged::of(write.body)));
        let (winner, outcome) = match &resolved.resolution {
            Resolution::Candidate(at) => (Some(*at), siblings[*at].body),
            Resolution::Value(value) => (None, Body::Value(value.as_bytes())),
            _ => (None, Body::Destroyed),
        };
        Self {
            time,
            key: key.into(),
            candidates: candidates.collect(),
            winner,
            outcome: Logged::of(outcome),
            resolver: resolver.into(),
            failure: resolved.failure.clone(),
        }
    }
}
