//! Queries, their answers, and indexes.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tidegate_event::json;

use crate::Error;
use crate::query_cache::failed;

/// An OQL query, with its parameters.
#[derive(Clone, Debug, Serialize)]
pub struct Query {
    query: String,
    params: Vec<Box<RawValue>>,
    #[serde(skip)]
    pub(crate) patience: Option<Duration>,
    timeout: Option<String>,
    pub(crate) explain: bool,
}

impl Query {
    /// It is checked by the member that runs it.
    pub fn new(text: impl Into<String>) -> Self {
        Self { query: text.into(), params: Vec::new(), patience: None, timeout: None, explain: false }
    }

    /// Gives the next parameter its value, from `$1` on.
    pub fn bind<T: Serialize + ?Sized>(mut self, value: &T) -> Result<Self, Error> {
        self.params.push(serde_json::value::to_raw_value(value)?);
        Ok(self)
    }

    pub(crate) fn parse(&self) -> Result<tidegate_query::Query, Error> {
        let params =
            self.params.iter().map(|param| json::compact(param.get().as_bytes())).collect::<Result<Vec<_>, _>>();
        tidegate_query::Query::parse(&self.query, &params.map_err(|cause| Error::Query(cause.to_string()))?)
            .map_err(failed)
    }

    /// In place of the member's own timeout.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { patience: Some(timeout), timeout: Some(format!("{}ms", timeout.as_millis())), ..self }
    }
}

/// One line of a query's answer.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum QueryLine<T> {
    /// The first: the names of the columns, if each row is an object of them.
    Columns(Option<Vec<String>>),
    /// A row.
    Row(T),
    /// The last, if the query has been answered in full.
    Trace(Trace),
    /// The last, if it has failed after some rows were sent.
    Error(String),
}

/// What a query has taken.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trace {
    /// How many rows it has.
    pub rows: u64,
    /// How many entries were looked at.
    pub examined: u64,
    /// The indexes that were used.
    pub indexes: Vec<String>,
    /// How long it ran.
    pub seconds: f64,
}

/// An index of a region.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Index {
    /// Its region.
    pub region: String,
    /// Its name within that.
    pub name: String,
    /// What it files entries by.
    pub expression: String,
    /// The iterators that the expression uses.
    pub from: Option<String>,
    /// `ready`, `building`, or `unknown` while some shard cannot be asked.
    pub state: String,
}
