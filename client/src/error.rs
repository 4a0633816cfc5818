//! Why a call failed.

use serde::Deserialize;

use crate::{Queue, drained};

/// The failure of a call. After any but [`Refused`](Self::Refused) with a status under 500, a write may
/// or may not have been applied.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL, the token or an argument cannot be used.
    #[error("{0}")]
    Setup(String),
    /// The member could not be reached, or the connection failed or fell silent.
    #[error("{0}")]
    Connection(String),
    /// A query has failed after its answer began, or that of a [`QueryCache`](crate::QueryCache) is malformed.
    #[error("{0}")]
    Query(String),
    /// The member answered with an error.
    #[error("{} ({})", .0.detail, .0.status)]
    Refused(Problem),
    /// A value could not be written as JSON, or an answer is not of the type asked for.
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// A drain or a flush is over, and the queue's consumer has rejected some changes.
    #[error("{}", drained::describe(.queue, *.dead_letters, *.overflowed))]
    #[non_exhaustive]
    Undelivered {
        /// The queue. That of a region's store is the listener `store:REGION`.
        queue: Queue,
        /// How many dead letters it keeps.
        dead_letters: u64,
        /// How many rejected changes a sender had no room to keep, unless repair has made up for them.
        overflowed: u64,
    },
}

/// A member's account of an error.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// The HTTP status.
    pub status: u16,
    /// The cause, for people.
    pub detail: String,
    /// Why a shard has refused a write: `conflict`, `fenced`, `locked`, `vetoed`, `partial`, `too-large`, `failed`,
    /// `forbidden`, `rejected`, `unstored` or `unloaded`. Only after a `conflict` does it help to read again and retry.
    /// A change of settings that needs force has `dangerous`.
    pub reason: Option<String>,
    /// How many writes at the start of a [`Batch`](crate::Batch) are on disk.
    pub written: Option<u64>,
}

impl Error {
    /// Whether the same call may succeed later: the site could not be reached, or could not serve.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Connection(_)) || matches!(self, Self::Refused(problem) if problem.status >= 500)
    }

    /// For one of several callers whose writes shared a request.
    pub(crate) fn shared(&self) -> Self {
        match self {
            Self::Setup(cause) => Self::Setup(cause.clone()),
            Self::Refused(problem) => Self::Refused(Problem { written: None, ..problem.clone() }),
            other => Self::Connection(other.to_string()),
        }
    }

    /// HTTP libraries put the cause that people need at the end of a chain.
    pub(crate) fn connection(url: &str, error: &(dyn std::error::Error + 'static)) -> Self {
        let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        let hint = match cause.to_string() {
            text if text.contains("UnknownIssuer") => {
                "; give the certificate of its authority, with `--ca` or `with_ca`"
            }
            text if text.contains("invalid HTTP version") => "; if the port has TLS, try https",
            text if text.contains("InvalidContentType") => "; if the port has no TLS, try http",
            _ => "",
        };
        Self::Connection(format!("the connection to {url} failed: {cause}{hint}"))
    }
}
