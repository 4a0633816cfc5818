//! The writers and functions that a member has made ready to run.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use tidegate_script::{Code, Function, Registered, Writer};

use crate::Definitions;

pub(crate) struct Programs {
    registered: Registered,
    writers: Mutex<HashMap<Code, Arc<dyn Writer>>>,
    functions: Mutex<HashMap<Code, Arc<dyn Function>>>,
}

impl fmt::Debug for Programs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.registered.fmt(f)
    }
}

impl Programs {
    pub(super) fn new(registered: Registered) -> Self {
        Self { registered, writers: Mutex::default(), functions: Mutex::default() }
    }

    /// An error says why this member cannot run it.
    pub(crate) fn writer(&self, code: &Code) -> Result<Arc<dyn Writer>, String> {
        ready(&self.writers, code, || self.registered.writer(code))
    }

    pub(crate) fn function(&self, code: &Code) -> Result<Arc<dyn Function>, String> {
        ready(&self.functions, code, || self.registered.function(code))
    }

    /// Forgets those that are no longer in use.
    pub(super) fn follow(&self, definitions: &Definitions) {
        self.writers
            .lock()
            .retain(|code, _| definitions.regions.values().any(|region| region.charter.writer.as_ref() == Some(code)));
        self.functions.lock().retain(|code, _| definitions.functions.values().any(|function| function.code == *code));
    }
}

fn ready<T: Clone>(
    all: &Mutex<HashMap<Code, T>>,
    code: &Code,
    prepare: impl FnOnce() -> Result<T, String>,
) -> Result<T, String> {
    if let Some(ready) = all.lock().get(code) {
        return Ok(ready.clone());
    }
    let ready = prepare()?;
    Ok(all.lock().entry(code.clone()).or_insert(ready).clone())
}
