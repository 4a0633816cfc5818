//! Where a writer's or a function's code comes from.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::function::ScriptedFunction;
use crate::writer::ScriptedWriter;
use crate::{Function, Writer};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Code {
    /// Source, with line feeds for line ends.
    Rhai(Arc<str>),
    /// The name under which the embedding program registers it.
    Custom(String),
}

/// What an embedding program has registered, by name.
#[derive(Clone, Default)]
pub struct Registered {
    pub writers: BTreeMap<String, Arc<dyn Writer>>,
    pub functions: BTreeMap<String, Arc<dyn Function>>,
}

impl fmt::Debug for Registered {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.writers.keys().chain(self.functions.keys())).finish()
    }
}

/// Each makes code ready to run. The error says why it cannot be.
impl Registered {
    pub fn writer(&self, code: &Code) -> Result<Arc<dyn Writer>, String> {
        match code {
            Code::Rhai(source) => Ok(Arc::new(ScriptedWriter::compile(source)?)),
            Code::Custom(name) => self.writers.get(name).cloned().ok_or_else(|| unregistered("writer", name)),
        }
    }

    pub fn function(&self, code: &Code) -> Result<Arc<dyn Function>, String> {
        match code {
            Code::Rhai(source) => Ok(Arc::new(ScriptedFunction::compile(source)?)),
            Code::Custom(name) => self.functions.get(name).cloned().ok_or_else(|| unregistered("function", name)),
        }
    }
}

fn unregistered(kind: &str, name: &str) -> String {
    format!("no {kind} named {name:?} is registered; only a program that embeds Tidegate can have one")
}
