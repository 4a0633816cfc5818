//! Configuration errors that name the line, and what was probably meant.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// Why a configuration is refused. It prints as `file, line N: cause`.
#[derive(Debug)]
pub struct ConfigError {
    file: PathBuf,
    line: Option<usize>,
    message: String,
}

impl ConfigError {
    pub(super) fn whole(file: &Path, cause: impl ToString) -> Self {
        Self { file: file.into(), line: None, message: cause.to_string() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.file.display(), self.message),
            None => write!(f, "{}: {}", self.file.display(), self.message),
        }
    }
}

impl std::error::Error for ConfigError {}

/// An error that knows its place in the text, but not yet its line.
#[derive(Debug)]
pub(super) struct Fault {
    offset: Option<usize>,
    message: String,
}

impl Fault {
    pub(super) fn new(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { offset: Some(span.start), message: message.into() }
    }

    pub(super) fn whole(message: String) -> Self {
        Self { offset: None, message }
    }

    /// The message, with the key of its line in a text that has one quoted key to a line.
    pub(super) fn by_key(self, text: &str) -> String {
        let start = self.offset.and_then(|offset| text.get(..offset)?.rfind("\n\""));
        match start.and_then(|start| text[start..].split('"').nth(1)) {
            Some(key) if !self.message.contains(&format!("`{key}`")) => format!("`{key}`: {}", self.message),
            _ => self.message,
        }
    }

    pub(super) fn locate(self, file: &Path, text: &[u8]) -> ConfigError {
        let before = self.offset.map(|offset| text.get(..offset).unwrap_or(text).split(|byte| *byte == b'\n'));
        // `[region.a.b]` reads as the key `b` of region `a`.
        let is_dotted = |start: &[u8]| {
            start.trim_ascii_start().starts_with(b"[")
                && start.iter().filter(|byte| **byte == b'.').count() == 2
                && start.ends_with(b".")
        };
        let needs_quotes =
            self.message.starts_with("unknown key") && before.clone().and_then(Iterator::last).is_some_and(is_dotted);
        let message = self.message + if needs_quotes { "; a name that has a dot needs quotes" } else { "" };
        ConfigError { file: file.into(), line: before.map(Iterator::count), message }
    }
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        Self { offset: error.span().map(|span| span.start), message: reword(error.message().trim_end()) }
    }
}

/// serde alone knows which keys a table takes, and tells only in its message, between backticks.
fn reword(message: &str) -> String {
    let unknown = |kind: &str, rest: &str| {
        let (given, expected) = rest.rsplit_once("`, expected ")?;
        let valid = expected.split('`').skip(1).step_by(2);
        Some(format!("unknown {kind} `{}`{} (expected {expected})", given.escape_debug(), nearest(given, valid)))
    };
    let key = message.strip_prefix("unknown field `").and_then(|rest| unknown("key", rest));
    let value = || message.strip_prefix("unknown variant `").and_then(|rest| unknown("value", rest));
    // A value in the wrong place may be a secret.
    let mistyped = || {
        let (given, expected) = message.strip_prefix("invalid type: ")?.rsplit_once(", expected ")?;
        Some(format!("invalid type: {}, expected {expected}", given.split(['"', '`']).next()?.trim_end()))
    };
    key.or_else(value).or_else(mistyped).unwrap_or_else(|| message.replacen("missing field", "missing key", 1))
}

/// A hint at the valid word that is most like `given`, to follow a message.
pub(super) fn nearest<'a>(given: &str, valid: impl Iterator<Item = &'a str>) -> String {
    let likeness = |word: &str| strsim::jaro_winkler(&given.to_lowercase(), word);
    let nearest = valid.max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    nearest.map(|word| format!("; did you mean `{word}`?")).unwrap_or_default()
}
