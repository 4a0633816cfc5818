//! `load`: the records of a file become entries. The file is read as it is sent, so it can be of any size.

mod csv;
mod json;
mod quotes;
mod text;

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use serde_json::value::RawValue;
use tidegate_client::{Batch, Client, Error};
use tidegate_event::{TextDecoder, check_key};
use tokio::sync::mpsc;

use self::text::Text;
use crate::output::{Output, count};

#[cfg(feature = "kafka")]
pub(crate) use self::json::entry_of;

const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// One object to a line, or one array of objects
    #[value(alias = "ndjson")]
    Json,
    /// A header row, then one row for each entry
    Csv,
    /// A container file
    #[cfg(feature = "kafka")]
    Avro,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    region: String,
    /// The file, or - for standard input
    file: PathBuf,
    /// The field or column that holds each key; a.b reaches into an object. Without it, records are read as
    /// `dump` prints them
    #[arg(long, value_name = "FIELD")]
    key: Option<String>,
    /// Told from the file's name and first bytes, unless given
    #[arg(long)]
    format: Option<Format>,
    /// The encoding of a file that is not UTF-8 or UTF-16, such as windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// The schema to read the records of an Avro file as
    #[cfg(feature = "kafka")]
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) ttl: crate::entries::Lifetime,
    #[command(flatten)]
    csv: csv::Options,
}

/// Takes each record's key and its value, which is checked, compact JSON.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&str, &[u8]) -> anyhow::Result<()>;

pub(crate) async fn run(client: &Client, output: Output, options: Options) -> anyhow::Result<()> {
    let (region, name) = (options.region.clone(), options.file.display().to_string());
    let (source, progress) = open(&options).with_context(|| format!("cannot read {name}"))?;
    let (batches, mut ready) = mpsc::channel(2);
    let reading = tokio::task::spawn_blocking(move || read_batches(source, &options, &batches));
    let mut written = 0;
    let outcome = async {
        while let Some(batch) = ready.recv().await {
            written += client.write(&region, batch).await.inspect_err(|error| {
                if let Error::Refused(problem) = error {
                    written += problem.written.unwrap_or(0);
                }
            })?;
            progress.set_message(count(written));
        }
        reading.await?.map_err(|fault| anyhow!("{name}, {fault:#}"))
    };
    let outcome = outcome.await;
    progress.finish_and_clear();
    outcome.map_err(|fault| anyhow!("{fault:#}\nRecords loaded before that: {}", count(written)))?;
    Ok(output.either(format!("Loaded {} records into {region}.", count(written)), &json!({ "written": written }))?)
}

/// The bar shows only on a terminal.
fn open(options: &Options) -> anyhow::Result<(Box<dyn Read + Send>, ProgressBar)> {
    if options.file.as_os_str() == "-" {
        let progress =
            ProgressBar::no_length().with_style(ProgressStyle::with_template("{spinner} {bytes}, {msg} records")?);
        return Ok((Box::new(progress.wrap_read(io::stdin())), progress));
    }
    let file = File::open(&options.file)?;
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {msg} records, {eta} left")?;
    let progress = ProgressBar::new(file.metadata()?.len()).with_style(style).with_message("0");
    Ok((Box::new(progress.wrap_read(file)), progress))
}

/// Sends every record before the first bad one. The last batch goes even if empty, so a wrong region is noticed.
fn read_batches(source: impl Read, options: &Options, batches: &mpsc::Sender<Batch>) -> anyhow::Result<()> {
    let mut batch = Batch::new();
    let outcome = read(source, options, &mut |key, value| {
        batch.put(key, serde_json::from_slice::<&RawValue>(value)?)?;
        if batch.byte_len() >= BATCH_BYTES {
            batches.blocking_send(std::mem::take(&mut batch))?;
        }
        Ok(())
    });
    batches.blocking_send(batch)?;
    outcome
}

fn read(source: impl Read, options: &Options, sink: Sink<'_>) -> anyhow::Result<()> {
    let mut checked = |key: &str, value: &[u8]| check_key(key).map_err(Into::into).and_then(|()| sink(key, value));
    let key = options.key.as_deref();
    #[cfg(feature = "kafka")]
    let source = match sniff(source, options)? {
        (source, true) => return crate::avro::load(source, key, options.schema.as_deref(), &mut checked),
        (source, false) => source,
    };
    let decoder = options.encoding.as_deref().map_or_else(|| Ok(TextDecoder::default()), TextDecoder::with_encoding)?;
    let mut text = Text::new(source, decoder);
    let Some(first) = text.pass_blank_lines().map_err(|fault| at_line(text.line(), fault))? else { return Ok(()) };
    let by_name = match options.file.extension().and_then(|ending| ending.to_str()).map(str::to_lowercase).as_deref() {
        Some("csv" | "tsv") => Some(Format::Csv),
        Some("json" | "ndjson" | "jsonl") => Some(Format::Json),
        _ => None,
    };

    match options.format.or(by_name).unwrap_or(if b"[{".contains(&first) { Format::Json } else { Format::Csv }) {
        Format::Csv => csv::read(text, key, &options.csv, &mut checked),
        _ if first == b'[' => json::read_array(text, key, &mut checked),
        _ => json::read_lines(text, key, &mut checked),
    }
}

/// The source from its start, and whether it is to be read as Avro.
#[cfg(feature = "kafka")]
fn sniff<R: Read>(mut source: R, options: &Options) -> io::Result<(impl Read + use<R>, bool)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    let is_named =
        options.schema.is_some() || options.file.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("avro"));
    let is_avro = options.format.map_or(is_named || start == tidegate_avro::MAGIC, |format| format == Format::Avro);
    Ok((io::Cursor::new(start).chain(source), is_avro))
}

fn at_line(line: u64, fault: impl Into<anyhow::Error>) -> anyhow::Error {
    fault.into().context(format!("line {line}"))
}

#[cfg(test)]
mod tests;
