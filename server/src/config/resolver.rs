//! A region's resolver, as a file or a request spells it.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use tidegate_conflict::{Resolver, Rule};
use tidegate_event::SiteName;

use super::code;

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
            Self::Script(file) => code::from_file(folder, &file, script)?,
            Self::Rhai(source) => script(&source)?,
            Self::Custom(name) => Rule::Custom(name),
        })
    }
}

fn script(source: &str) -> Result<Rule, String> {
    let rule = Rule::Script(code::tidy(source)?);
    Resolver::new(&rule, |_| None).map(|_| rule).map_err(code::refused)
}
