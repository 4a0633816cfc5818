//! `dump`.

use std::io::{self, BufWriter, IsTerminal, Write};

use futures_util::{StreamExt, TryStreamExt};
use tidegate_client::Client;

use crate::output::{Output, TABLE_ROWS, table};

const KEY_COLUMN_BYTES: usize = 60;

#[derive(clap::Args)]
pub(crate) struct Options {
    region: String,
    #[cfg(feature = "kafka")]
    #[command(flatten)]
    avro: crate::avro::DumpOptions,
}

pub(crate) async fn run(client: &Client, output: Output, options: Options) -> anyhow::Result<()> {
    let region = &options.region;
    #[cfg(feature = "kafka")]
    if options.avro.is_wanted() {
        return crate::avro::dump(client, region, &options.avro).await;
    }
    let mut pages = client.dump(region).await?.chunks(TABLE_ROWS).map(Result::<Vec<_>, _>::from_iter);
    let mut heading = Some(["KEY", "VALUE"].map(String::from));
    while let Some(entries) = pages.try_next().await.map_err(|cause| break_off(cause.into()))? {
        if output == Output::Tables {
            // A long key gets a line to itself, or it would push every value to the right.
            let rows = entries.into_iter().flat_map(|entry| match entry.key.len() > KEY_COLUMN_BYTES {
                true => vec![[entry.key, String::new()], [String::new(), entry.value.to_string()]],
                false => vec![[entry.key, entry.value.to_string()]],
            });
            table(heading.take().into_iter().chain(rows))?;
            continue;
        }
        let mut out = BufWriter::new(io::stdout().lock());
        for entry in entries {
            writeln!(out, "{}", serde_json::to_string(&entry)?)?;
        }
        out.flush()?;
    }
    Ok(())
}

/// Ends the output with what no reader takes, so that a file which holds a part of a dump cannot pass for all of it.
pub(crate) fn break_off(cause: anyhow::Error) -> anyhow::Error {
    let words = "the dump is incomplete";
    if !io::stdout().is_terminal() {
        let _ = writeln!(io::stdout(), "{words}");
    }
    cause.context(words)
}
