//! An index, as a file or a request spells it.

use serde::Deserialize;
use tidegate_event::RegionName;
use tidegate_query::{Index, IndexDefinition, QueryError};

/// An expression, or a table that has one.
#[derive(Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "an index is an expression, or has the keys `expression` and `from`"
)]
pub(crate) enum IndexChoice {
    Expression(String),
    Table { expression: String, from: Option<String> },
}

impl IndexChoice {
    pub(crate) fn check(self, region: &RegionName) -> Result<IndexDefinition, QueryError> {
        let definition = match self {
            Self::Expression(expression) => IndexDefinition { expression, from: None },
            Self::Table { expression, from } => IndexDefinition { expression, from },
        };
        Index::new(region.as_str(), &definition).map(|_| definition)
    }
}
