//! What a resolver written in Rust is given, and what it answers.
#![warn(missing_docs)]

use std::error::Error;
use std::time::SystemTime;

/// A rule for concurrent writes.
///
/// It must be a pure function of the conflict, and the same at every site: no clock, no randomness, no I/O. It runs
/// on a shard's write path, so it must be quick. An error or a panic is reported, and the last write wins.
pub trait Resolve: Send + Sync + 'static {
    /// Decides what readers see.
    fn resolve(&self, conflict: &Conflict<'_>) -> Result<Resolution, Box<dyn Error + Send + Sync>>;
}

/// Writes to one key, each made before the others had arrived.
#[derive(Debug)]
#[non_exhaustive]
pub struct Conflict<'a> {
    /// The key.
    pub key: &'a str,
    /// Two or more, in the same order at every site: by time, with the latest last.
    pub candidates: Vec<Candidate<'a>>,
}

/// One of the writes in a [`Conflict`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Candidate<'a> {
    /// Where it was made.
    pub site: &'a str,
    /// When, by that site's clock.
    pub time: SystemTime,
    /// The JSON that it wrote; none for a destroy.
    pub value: Option<&'a str>,
}

/// What readers see of a [`Conflict`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// The candidate at this place.
    Candidate(usize),
    /// This JSON.
    Value(String),
    /// Nothing: the entry is destroyed.
    Destroyed,
}
