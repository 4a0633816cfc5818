//! Why a query has no answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::SyntaxError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum QueryError {
    /// It is not OQL, or does not fit its parameters.
    #[error("{0}")]
    Malformed(String),
    /// An expression has no result for some value.
    #[error("{0}")]
    Evaluation(String),
    /// It names a region that the site does not have.
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("the query has run into its timeout of {0:?}")]
    Timeout(Duration),
    #[error("the query needs more than its {} MiB of memory to sort, group, join or hold a subquery; narrow it, or add a LIMIT", .0 >> 20)]
    Memory(usize),
    /// Some shard cannot be read, or the caller has gone.
    #[error("{0}")]
    Unavailable(String),
}

impl From<SyntaxError> for QueryError {
    fn from(error: SyntaxError) -> Self {
        Self::Malformed(error.to_string())
    }
}

pub(crate) fn malformed<T>(cause: impl Into<String>) -> Result<T, QueryError> {
    Err(QueryError::Malformed(cause.into()))
}
