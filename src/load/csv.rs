//! Records from a table: each row becomes an object with a field for each column.

use std::collections::HashSet;
use std::io::{BufRead, Read};

use anyhow::{anyhow, bail, ensure};
use csv::{ReaderBuilder, StringRecord};
use tidegate_event::json::{self, JsonError, MAX_VALUE_BYTES};

use super::quotes::Quotes;
use super::text::Text;
use super::{Sink, at_line};

const SEPARATORS: &[u8] = b",;\t|";

#[derive(Default, clap::Args)]
#[group(id = "csv")]
#[command(next_help_heading = "CSV options")]
pub(super) struct Options {
    /// Keep every cell as a string. Otherwise numbers, true and false become such, and an empty cell null
    #[arg(long)]
    pub(super) strings: bool,
    /// Read 12,5 as the number 12.5
    #[arg(long, conflicts_with = "strings")]
    pub(super) decimal_comma: bool,
}

struct Header {
    separator: u8,
    names: Vec<String>,
    key: usize,
    /// How many rows it and the title above it take.
    rows: usize,
    /// A file that pads its names with spaces is taken to pad its cells too.
    is_padded: bool,
}

fn reader<R: Read>(text: R, separator: u8) -> csv::Reader<R> {
    ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text)
}

pub(super) fn read(
    mut text: Text<impl Read>,
    key: Option<&str>,
    options: &Options,
    sink: Sink<'_>,
) -> anyhow::Result<()> {
    let first_line = text.line();
    let header = Header::find(text.fill_buf()?, key).map_err(|fault| at_line(first_line, fault))?;
    let text = Quotes::new(text, header.separator, header.is_padded);
    let (mut rows, mut row, mut value) = (reader(text, header.separator), StringRecord::new(), Vec::new());
    let mut may_warn = header.separator != b',' && !options.strings && !options.decimal_comma;
    for place in 0.. {
        rows.get_mut().text.begin_record();
        let outcome = rows.read_record(&mut row);
        let breaks = memchr::memchr_iter(b'\n', row.as_slice().as_bytes()).count() as u64;
        // The reader has passed the row's own line break, unless the text ended within a quote.
        let is_cut = rows.get_ref().text.is_exhausted();
        let line = first_line + rows.position().line() - 1 - breaks - u64::from(!is_cut && outcome.is_ok());
        match outcome {
            Ok(false) => break,
            Err(fault) => return Err(at_line(line, fault)),
            Ok(true) if is_cut => return Err(at_line(line, anyhow!("a quote is never closed"))),
            Ok(true) if place < header.rows || row.iter().all(|cell| cell.trim().is_empty()) => continue,
            Ok(true) if header.is_padded => row.trim(),
            Ok(true) => {}
        }
        if let Some(cell) = row.iter().find(|cell| may_warn && with_decimal_point(cell).is_some()) {
            eprintln!(
                "warning: line {line}: cells like {cell:?} are kept as text; --decimal-comma reads them as numbers"
            );
            may_warn = false;
        }
        let taken = header.object(&row, options, &mut value).and_then(|()| sink(&row[header.key], &value));
        taken.map_err(|fault| at_line(line, fault))?;
    }
    Ok(())
}

impl Header {
    /// The header is the first row that names the key's column, under the separator that gives it the most columns.
    fn find(start: &[u8], key: Option<&str>) -> anyhow::Result<Self> {
        let candidates = SEPARATORS.iter().rev().filter_map(|separator| Self::under(start, *separator, key?));
        let Some(header) = candidates.max_by_key(|header| header.names.len()) else {
            let first = String::from_utf8_lossy(start.split(|byte| *byte == b'\n').next().unwrap_or_default());
            let first: String = first.chars().take(200).collect();
            match key {
                Some(key) => bail!("no column is named {key:?}; the first line is {first:?}"),
                None => bail!("name the column that holds the key with --key; the first line is {first:?}"),
            }
        };
        let mut seen = HashSet::new();
        if let Some(name) = header.names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            bail!("two columns are named {name:?}");
        }
        Ok(header)
    }

    fn under(start: &[u8], separator: u8, key: &str) -> Option<Self> {
        for (above, row) in reader(start, separator).into_records().take(20).enumerate() {
            let row = row.ok()?;
            let names: Vec<_> = row.iter().map(|name| name.trim().to_owned()).collect();
            let exact = names.iter().position(|name| name == key);
            if let Some(key) = exact.or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(key))) {
                // In a table of one column, a title could not be told from a row of data.
                let is_padded = row.iter().any(|name| name != name.trim());
                return (above == 0 || names.len() > 1).then_some(Self {
                    separator,
                    names,
                    key,
                    rows: above + 1,
                    is_padded,
                });
            }
            // Only a title, a comment or a spreadsheet's `sep=` line may stand above the header.
            if names.iter().filter(|name| !name.is_empty()).count() > 1 && !row[0].starts_with('#') {
                return None;
            }
        }
        None
    }

    fn object(&self, row: &StringRecord, options: &Options, out: &mut Vec<u8>) -> anyhow::Result<()> {
        let named = self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let filled = row.iter().enumerate().filter(|(_, cell)| !cell.is_empty()).last().map_or(0, |(last, _)| last + 1);
        ensure!(
            row.len() >= named && filled <= self.names.len(),
            "the row has {} cells, and the header {named}",
            row.len()
        );
        out.clear();
        for (place, (name, cell)) in self.names.iter().zip(row).enumerate() {
            if !(name.is_empty() && cell.is_empty()) {
                out.push(if out.is_empty() { b'{' } else { b',' });
                match name.is_empty() {
                    true => json::append_string(out, &format!("column {}", place + 1)),
                    false => json::append_string(out, name),
                }
                out.push(b':');
                append_cell(out, cell, options);
            }
        }
        out.push(b'}');
        ensure!(out.len() <= MAX_VALUE_BYTES, JsonError::TooLarge);
        Ok(())
    }
}

/// A number keeps its digits. What JSON would not take as one, such as `007`, stays text.
fn append_cell(out: &mut Vec<u8>, cell: &str, options: &Options) {
    let word = ["true", "false"].into_iter().find(|word| cell.eq_ignore_ascii_case(word));
    let number = match options.decimal_comma {
        true if cell.contains([',', '.']) => with_decimal_point(cell),
        _ => is_number(cell).then(|| cell.to_owned()),
    };
    match number.as_deref().or(word).or(cell.is_empty().then_some("null")).filter(|_| !options.strings) {
        Some(literal) => out.extend_from_slice(literal.as_bytes()),
        None => json::append_string(out, cell),
    }
}

fn is_number(cell: &str) -> bool {
    cell.starts_with(|c: char| c == '-' || c.is_ascii_digit())
        && json::compact(cell.as_bytes()).is_ok_and(|number| number.len() == cell.len())
}

fn with_decimal_point(cell: &str) -> Option<String> {
    cell.contains(',').then(|| cell.replacen(',', ".", 1)).filter(|number| is_number(number))
}
