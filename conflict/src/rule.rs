//! A region's choice of resolver, as the catalog stores it and as sites compare it.

use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_event::SiteName;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rule {
    #[default]
    LastWriteWins,
    MergeFields,
    SitePriority(Vec<SiteName>),
    /// The path of a field, with dots between its names.
    Highest(String),
    /// Rhai source, with line feeds for line ends.
    Script(String),
    /// The name under which the embedding program registers it.
    Custom(String),
}

impl Rule {
    /// Whether it runs the user's code, which may take its time.
    pub fn is_code(&self) -> bool {
        matches!(self, Self::Script(_) | Self::Custom(_))
    }
}

/// Sites have the same rule exactly if they spell it the same.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LastWriteWins => f.write_str("last-write-wins"),
            Self::MergeFields => f.write_str("merge-fields"),
            Self::SitePriority(sites) => {
                write!(f, "site-priority {}", sites.iter().map(SiteName::as_str).collect::<Vec<_>>().join(", "))
            }
            Self::Highest(path) => write!(f, "highest {path}"),
            Self::Script(source) => {
                // Editors add and remove blank lines and trailing spaces unasked, which matters only within a string.
                let lines = source.lines().map(str::trim_end).filter(|line| !line.is_empty());
                let tidy = lines.collect::<Vec<_>>().join("\n");
                let may_span_lines = ["`", "#\"", "\\\n"].iter().any(|opening| tidy.contains(opening));
                write!(f, "script {:016x}", xxh3_64(if may_span_lines { source.trim() } else { &tidy }.as_bytes()))
            }
            Self::Custom(name) => write!(f, "custom {name}"),
        }
    }
}
