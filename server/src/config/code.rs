//! Writers and functions as a file or a request spells them, and the reading of any script.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::FunctionDefinition;
use tidegate_event::decode_text;
use tidegate_script::{Code, Registered};

/// A script is part of the catalog, which every member holds and passes on.
const MAX_SCRIPT_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum CodeChoice {
    /// A file of Rhai.
    Script(PathBuf),
    /// Rhai source.
    Rhai(String),
    Custom(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(crate) struct FunctionTable {
    script: Option<PathBuf>,
    rhai: Option<String>,
    custom: Option<String>,
    #[serde(default)]
    idempotent: bool,
}

impl CodeChoice {
    pub(super) fn writer(self, folder: Option<&Path>) -> Result<Code, String> {
        self.check(folder, |code| Registered::default().writer(code).map(drop))
    }

    fn check(self, folder: Option<&Path>, compile: fn(&Code) -> Result<(), String>) -> Result<Code, String> {
        let script = |source: &str| {
            let code = Code::Rhai(tidy(source)?.into());
            compile(&code).map(|()| code).map_err(refused)
        };
        match self {
            Self::Script(file) => from_file(folder, &file, script),
            Self::Rhai(source) => script(&source),
            Self::Custom(name) => Ok(Code::Custom(name)),
        }
    }
}

impl FunctionTable {
    pub(crate) fn check(self, folder: Option<&Path>) -> Result<FunctionDefinition, String> {
        let choice = match (self.script, self.rhai, self.custom) {
            (Some(file), None, None) => CodeChoice::Script(file),
            (None, Some(source), None) => CodeChoice::Rhai(source),
            (None, None, Some(name)) => CodeChoice::Custom(name),
            _ => return Err("a function needs exactly one of `script`, `rhai` and `custom`".into()),
        };
        let code = choice.check(folder, |code| Registered::default().function(code).map(drop))?;
        Ok(FunctionDefinition { code, is_idempotent: self.idempotent })
    }
}

/// With the keys of its table.
pub(crate) fn of_function(function: &FunctionDefinition) -> Value {
    let mut table = json!(function.code);
    table["idempotent"] = function.is_idempotent.into();
    table
}

/// The path starts at `folder`; without one, no file is read.
pub(super) fn from_file<T>(
    folder: Option<&Path>,
    file: &Path,
    compile: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, String> {
    let file = folder.ok_or("a request cannot name a file; give the script's text as `rhai`")?.join(file);
    read(&file).and_then(|source| compile(&source)).map_err(|cause| format!("{}: {cause}", file.display()))
}

pub(super) fn tidy(source: &str) -> Result<String, String> {
    if source.len() > MAX_SCRIPT_BYTES { Err(too_long()) } else { Ok(source.replace("\r\n", "\n").replace('\r', "\n")) }
}

pub(super) fn refused(cause: String) -> String {
    format!("the script is refused: {cause}")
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

fn too_long() -> String {
    "the script is over the limit of 64 KiB".into()
}
