//! What shells, editors and `man` are told about the command.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::arguments::Arguments;

pub(crate) fn schema() -> anyhow::Result<()> {
    Ok(io::stdout().write_all(include_bytes!("../tidegate.schema.json"))?)
}

pub(crate) fn completions(shell: Shell) -> anyhow::Result<()> {
    // clap panics when it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tidegate", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub(crate) fn pages(folder: &Path) -> anyhow::Result<()> {
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(Arguments::command(), folder));
    written.with_context(|| folder.display().to_string())
}
