//! `query`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use anyhow::bail;
use futures_util::StreamExt;
use serde_json::json;
use serde_json::value::RawValue;
use tabwriter::TabWriter;
use tidegate_client::{Client, Query, QueryLine, Trace};
use tidegate_event::json::{members, unquote};

use crate::output::{Output, TABLE_ROWS, count, plain, say};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Table,
    /// A row to a line
    Json,
    Csv,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(value_name = "OQL", allow_hyphen_values = true)]
    text: String,
    /// The value of the next parameter, from $1 on
    #[arg(long = "param", value_name = "JSON", value_parser = crate::interest::json::<Box<RawValue>>, allow_hyphen_values = true)]
    params: Vec<Box<RawValue>>,
    /// Without it: a table on a terminal, and otherwise JSON
    #[arg(long)]
    format: Option<Format>,
    /// In place of the member's own, like 5m
    #[arg(long, value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Print how it would run, and do not run it
    #[arg(long)]
    explain: bool,
}

pub(crate) async fn run(client: &Client, output: Output, options: Options) -> anyhow::Result<()> {
    let is_traced = options.text.to_lowercase().contains("<trace>");
    let query = options.params.iter().try_fold(Query::new(options.text), Query::bind)?;
    let query = options.timeout.into_iter().fold(query, Query::with_timeout);
    let format = options.format.unwrap_or(if output == Output::Json { Format::Json } else { Format::Table });
    if options.explain {
        let plan = client.explain(&query).await?;
        return Ok(if format == Format::Json {
            say(json!({ "plan": plan }))
        } else {
            plan.iter().try_for_each(|step| say(plain(step)))
        }?);
    }
    let (mut pages, mut sheet) = (
        client.query::<Box<RawValue>>(&query).await?.chunks(TABLE_ROWS),
        Sheet { format, columns: None, has_heading: false },
    );
    while let Some(page) = pages.next().await {
        let (mut rows, mut end) = (Vec::new(), Ok(None));
        for line in page {
            match line {
                Ok(QueryLine::Columns(columns)) => sheet.columns = columns,
                Ok(QueryLine::Row(row)) => rows.push(row),
                Ok(QueryLine::Trace(trace)) => end = Ok(Some(trace)),
                Ok(QueryLine::Error(cause)) => end = Err(anyhow::anyhow!("the rows are incomplete: {cause}")),
                Ok(_) => {}
                Err(cause) => end = Err(cause.into()),
            }
        }
        if !sheet.has_heading && sheet.columns.is_none() && matches!(end, Ok(Some(_))) {
            sheet.columns = fields(&rows);
        }
        sheet.print(&rows)?;
        if let Some(Trace { rows, examined, indexes, seconds, .. }) = end? {
            let through = if indexes.is_empty() { String::new() } else { format!(" through {}", indexes.join(", ")) };
            if format == Format::Table || is_traced {
                eprintln!("Rows: {}, of {} entries examined{through}, in {seconds:.3} s", count(rows), count(examined));
            }
            return Ok(());
        }
    }
    bail!("the answer ends early")
}

/// The names of the rows' fields, if all are objects, and have few enough between them.
fn fields(rows: &[Box<RawValue>]) -> Option<Vec<String>> {
    const MAX_COLUMNS: usize = 100;
    let mut names = Vec::<String>::new();
    for row in rows {
        for (quoted, _) in members(Some(row.get()).filter(|json| json.starts_with('{'))?.as_bytes()) {
            let name = unquote(quoted).filter(|_| names.len() <= MAX_COLUMNS)?;
            names.extend(names.iter().all(|known| *known != name).then(|| name.into()));
        }
    }
    Some(names).filter(|names| !names.is_empty())
}

struct Sheet {
    format: Format,
    columns: Option<Vec<String>>,
    has_heading: bool,
}

impl Sheet {
    /// A row that is not made of columns has the one column `value`.
    fn print(&mut self, rows: &[Box<RawValue>]) -> anyhow::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        if self.format == Format::Json {
            rows.iter().try_for_each(|row| writeln!(out, "{}", row.get()))?;
            return Ok(out.flush()?);
        }
        let heading = (!std::mem::replace(&mut self.has_heading, true))
            .then(|| self.columns.clone().unwrap_or(vec!["value".into()]));
        let mut lines = heading.map(Ok).into_iter().chain(rows.iter().map(|row| self.cells(row)));
        if self.format == Format::Csv {
            let mut out = csv::Writer::from_writer(Vec::new());
            lines.try_for_each(|cells| anyhow::Ok(out.write_record(cells?)?))?;
            return Ok(io::stdout().write_all(&out.into_inner()?)?);
        }
        let mut out = TabWriter::new(out);
        lines.try_for_each(|cells| {
            anyhow::Ok(writeln!(out, "{}", cells?.iter().map(|cell| plain(cell)).collect::<Vec<_>>().join("\t"))?)
        })?;
        Ok(out.flush()?)
    }

    /// A text stands without its quotes, and in CSV `null` is an empty cell.
    fn cells(&self, row: &RawValue) -> serde_json::Result<Vec<String>> {
        let cell = |value: &RawValue| match value.get() {
            "null" if self.format == Format::Csv => String::new(),
            json => serde_json::from_str(json).unwrap_or_else(|_| json.into()),
        };
        let Some(columns) = &self.columns else { return Ok(vec![cell(row)]) };
        let fields: BTreeMap<String, &RawValue> = serde_json::from_str(row.get())?;
        Ok(columns.iter().map(|name| fields.get(name).map(|value| cell(value)).unwrap_or_default()).collect())
    }
}
