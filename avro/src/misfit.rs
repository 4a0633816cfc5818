//! What does not fit, and where.

use std::fmt;

/// Why a value does not fit a schema. It names the field, and does not quote the value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Misfit {
    /// From the innermost step outwards.
    path: Vec<String>,
    cause: String,
}

impl Misfit {
    pub(crate) fn new(cause: impl ToString) -> Self {
        Self { path: Vec::new(), cause: cause.to_string() }
    }

    pub(crate) fn in_field(mut self, name: &str) -> Self {
        self.path.push(format!(".{}", name.chars().take(80).flat_map(char::escape_debug).collect::<String>()));
        self
    }

    pub(crate) fn in_item(mut self, place: usize) -> Self {
        self.path.push(format!("[{place}]"));
        self
    }

    pub(crate) fn depth(&self) -> usize {
        self.path.len()
    }
}

impl fmt::Display for Misfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path.iter().rev().map(String::as_str).collect::<String>().trim_start_matches('.') {
            "" => write!(f, "the value {}", self.cause),
            path => write!(f, "the field `{path}` {}", self.cause),
        }
    }
}

impl std::error::Error for Misfit {}
