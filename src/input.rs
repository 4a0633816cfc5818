//! Reading a small text whole, from a file or standard input.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, ensure};
use tidegate_event::decode_text;
use tidegate_event::json::MAX_VALUE_BYTES;

/// Well past anything that a site takes, even in UTF-16.
const MAX_BYTES: usize = 4 * MAX_VALUE_BYTES;

/// `-` is standard input.
pub(crate) fn text(file: &Path) -> anyhow::Result<String> {
    let (is_piped, mut bytes) = (file == Path::new("-"), Vec::new());
    let mut read = || {
        let source: Box<dyn Read> = if is_piped { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
        ensure!(source.take(MAX_BYTES as u64).read_to_end(&mut bytes)? < MAX_BYTES, "it is over the limit of 8 MiB");
        String::from_utf8(decode_text(&bytes)?.into_owned()).context("it is not UTF-8; save it as UTF-8")
    };
    read().with_context(|| {
        if is_piped { "cannot read standard input".into() } else { format!("cannot read {}", file.display()) }
    })
}
