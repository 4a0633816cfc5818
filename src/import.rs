//! `import`: another product's configuration as ours. Whatever is not carried over becomes a comment with advice.

mod advice;
mod draft;
mod geode;
mod hazelcast;
mod tree;
mod xml;
mod yaml;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use tidegate_event::{SiteName, TextDecoder, decode_text};
use tidegate_server::Config;

use self::draft::{Draft, Finished};

const MAX_FILE_BYTES: usize = 16 << 20;

pub(crate) fn run(file: &Path, site: Option<SiteName>) -> anyhow::Result<()> {
    let converted = read(file).and_then(|text| convert(&text, site));
    let Finished { text, notes, blanks, .. } = converted.with_context(|| file.display().to_string())?;
    io::stdout().write_all(text.as_bytes())?;
    if notes > 0 {
        eprintln!("Read the comments in the output: {notes} say what to check, or what to do instead.");
    }
    if blanks > 0 {
        eprintln!("The file does not start until you fill in what Java code did ({blanks} to do); `check` names each.");
    }
    Ok(())
}

fn read(file: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(file)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES, "the file is over the limit of 16 MiB");
    let mut text = decode_text(&bytes)?.into_owned();
    if let Some(label) = xml::declared_encoding(&text).filter(|_| str::from_utf8(&text).is_err()) {
        text.clear();
        TextDecoder::with_encoding(&label)?.decode(&bytes, true, &mut text)?;
    }
    let text = String::from_utf8(text).map_err(|fault| {
        let line = memchr::memchr_iter(b'\n', &fault.as_bytes()[..fault.utf8_error().valid_up_to()]).count() + 1;
        anyhow::anyhow!("line {line}: the text is not UTF-8; save it as UTF-8")
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").trim_start_matches('\u{feff}').into())
}

fn convert(text: &str, site: Option<SiteName>) -> anyhow::Result<Finished> {
    let document = if text.trim_start().starts_with('<') {
        xml::parse(text)?
    } else {
        yaml::parse(text).context("it is neither XML nor valid YAML")?
    };
    let mut draft = Draft::new(site);
    let is_known = |name: &str| ["cache", "client-cache", "hazelcast", "hazelcast-client"].contains(&name);
    // Hazelcast's YAML may leave its root out.
    let is_bare =
        ["cluster-name", "map", "network", "wan-replication"].iter().any(|key| document.peek(key).next().is_some());
    match document
        .children
        .iter()
        .find(|root| is_known(&root.name))
        .filter(|_| !is_bare)
        .or(is_bare.then_some(&document))
    {
        Some(root) if root.name.ends_with("cache") => geode::convert(root.take(), &mut draft),
        Some(root) => hazelcast::convert(root.take(), &mut draft),
        None => bail!(
            "it is neither a Geode cache.xml nor a configuration of Hazelcast: it has no `cache`, `client-cache`, `hazelcast` or `hazelcast-client` at the top"
        ),
    }
    let finished = draft.finish(&advice::leftovers(&document));
    Config::parse(&finished.text_without_blanks, Path::new("the result")).context("it gives no valid configuration")?;
    Ok(finished)
}

#[cfg(test)]
mod tests;
