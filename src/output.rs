//! Printing for people or for programs.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use futures_util::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use tabwriter::TabWriter;
use tidegate_client::Error;

/// A table is aligned this many rows at a time, so that a long answer is never held whole.
pub(crate) const TABLE_ROWS: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Output {
    Tables,
    Json,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        if json || !io::stdout().is_terminal() { Self::Json } else { Self::Tables }
    }

    /// Prints a result in one of its two forms.
    pub(crate) fn either(self, text: impl Display, json: &serde_json::Value) -> io::Result<()> {
        match self {
            Self::Tables => say(text),
            Self::Json => say(json),
        }
    }

    /// Prints a long answer as a table or as NDJSON, and says how many lines it had.
    pub(crate) async fn lines<T: Serialize, const N: usize>(
        self,
        lines: impl Stream<Item = Result<T, Error>> + Unpin,
        heading: Option<[&str; N]>,
        row: impl Fn(T) -> [String; N],
    ) -> anyhow::Result<u64> {
        let (mut pages, mut printed) = (lines.chunks(TABLE_ROWS).map(Result::<Vec<_>, _>::from_iter), 0);
        while let Some(page) = pages.try_next().await? {
            let heading = heading.filter(|_| printed == 0).map(|heading| heading.map(String::from));
            printed += page.len() as u64;
            match self {
                Self::Tables => table(heading.into_iter().chain(page.into_iter().map(&row)))?,
                Self::Json => page.iter().try_for_each(|line| anyhow::Ok(say(serde_json::to_string(line)?)?))?,
            }
        }
        Ok(printed)
    }
}

/// Prints a line. Unlike `println!`, it does not panic when no one reads.
pub(crate) fn say(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{line}")
}

/// Prints rows in aligned columns.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let mut out = TabWriter::new(io::stdout().lock());
    for row in rows {
        writeln!(out, "{}", row.map(|cell| plain(&cell)).join("\t").trim_end())?;
    }
    out.flush()
}

/// Prints an object: for people, a field to a line, without those that say nothing.
pub(crate) fn fields(output: Output, object: &serde_json::Value) -> io::Result<()> {
    let given = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let rows =
        given.map(|(name, value)| [name.clone(), value.as_str().map_or_else(|| value.to_string(), str::to_owned)]);
    if output == Output::Json { say(object) } else { table(rows) }
}

/// Users' text with its control characters spelled out, so that it cannot steer the terminal.
pub(crate) fn plain(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

/// A number with commas between its thousands.
pub(crate) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelled_out() {
        assert_eq!(plain("é\t\u{1b}[2J\n"), r"é\t\u{1b}[2J\n");
    }
}
