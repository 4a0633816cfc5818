//! A region's resolver, as a file or a request spells it.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tidegate_conflict::{Resolver, Rule};
use tidegate_event::{SiteName, decode_text};

/// A script is part of the catalog, which every member holds and passes on.
const MAX_SCRIPT_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ResolverChoice {
    LastWriteWins,
    MergeFields,
    SitePriority(Vec<SiteName>),
    Highest(String),
    /// A file of Rhai.
    Script(PathBuf),
    /// Rhai source.
    Rhai(String),
    Custom(String),
}

impl ResolverChoice {
    /// Reads and compiles a script. Its path starts at `folder`; without one, no file is read.
    pub(crate) fn check(self, folder: Option<&Path>) -> Result<Rule, String> {
        Ok(match self {
            Self::LastWriteWins => Rule::LastWriteWins,
            Self::MergeFields => Rule::MergeFields,
            Self::SitePriority(sites) if sites.is_empty() => {
                return Err("`site-priority` needs at least one site".into());
            }
            Self::SitePriority(sites) => {
                match sites.iter().enumerate().find(|(at, site)| sites[..*at].contains(site)) {
                    Some((_, site)) => return Err(format!("`site-priority` lists {site} twice")),
                    None => Rule::SitePriority(sites),
                }
            }
            Self::Highest(path) if path.split('.').any(str::is_empty) => {
                return Err(format!("{path:?} is not a field; write one like \"revision\" or \"meta.revision\""));
            }
            Self::Highest(path) => Rule::Highest(path),
            Self::Script(file) => {
                let file = folder.ok_or("a request cannot name a file; give the script's text as `rhai`")?.join(file);
                read(&file)
                    .and_then(|source| script(&source))
                    .map_err(|cause| format!("{}: {cause}", file.display()))?
            }
            Self::Rhai(source) => script(&source)?,
            Self::Custom(name) => Rule::Custom(name),
        })
    }
}

fn read(file: &Path) -> Result<String, String> {
    let (mut bytes, limit) = (Vec::new(), 4 * MAX_SCRIPT_BYTES);
    let count = std::fs::File::open(file).and_then(|file| file.take(limit as u64).read_to_end(&mut bytes));
    if count.map_err(|cause| cause.to_string())? == limit {
        return Err(too_long());
    }
    let text = decode_text(&bytes).map_err(|cause| cause.to_string())?;
    str::from_utf8(&text).map(str::to_owned).map_err(|cause| {
        let line = 1 + text[..cause.valid_up_to()].iter().filter(|byte| **byte == b'\n').count();
        format!("line {line} is not UTF-8; save the script as UTF-8")
    })
}

fn script(source: &str) -> Result<Rule, String> {
    if source.len() > MAX_SCRIPT_BYTES {
        return Err(too_long());
    }
    let rule = Rule::Script(source.replace("\r\n", "\n").replace('\r', "\n"));
    Resolver::new(&rule, |_| None).map(|_| rule).map_err(|cause| format!("the script is refused: {cause}"))
}

fn too_long() -> String {
    "the script is over the limit of 64 KiB".into()
}
