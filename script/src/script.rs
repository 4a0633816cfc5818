//! A compiled script, and the thread that it runs on.

use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rhai::{AST, CallFnOptions, Dynamic, Engine, EvalAltResult, FuncArgs, Scope};

use crate::sandbox;

/// Rhai copies and drops nested values recursively, and a script can nest them as deep as they have elements.
const STACK_BYTES: usize = 256 << 20;
const MAX_FAILURE_CHARS: usize = 300;

pub type Failure = Box<dyn Error + Send + Sync>;

pub struct Script {
    engine: Engine,
    program: AST,
}

impl Script {
    /// `equip` adds the functions that this kind of script may call.
    pub fn compile(source: &str, equip: impl FnOnce(&mut Engine)) -> Result<Self, String> {
        let mut engine = sandbox::engine();
        equip(&mut engine);
        let program = on_large_stack(|| Ok(engine.compile(source)?), || {}).map_err(|cause| cause.to_string())?;
        Ok(Self { engine, program })
    }

    pub fn defines(&self, name: &str, parameters: usize) -> bool {
        self.program.iter_functions().any(|function| function.name == name && function.params.len() == parameters)
    }

    /// Only within [`on_large_stack`], whose thread counts the steps.
    pub fn call(&self, name: &str, arguments: impl FuncArgs) -> Result<Dynamic, Box<EvalAltResult>> {
        let options = CallFnOptions::new().eval_ast(false);
        let answer = self.engine.call_fn_with_options(options, &mut Scope::new(), &self.program, name, arguments);
        sandbox::check_steps().and(answer)
    }
}

/// Runs `work` on a thread of its own, and `meanwhile` on this one.
pub fn on_large_stack<T: Send>(
    work: impl FnOnce() -> Result<T, Failure> + Send,
    meanwhile: impl FnOnce(),
) -> Result<T, Failure> {
    std::thread::scope(|scope| {
        // A resolver's failure would let the last write win at this site alone, so a shortage of threads is waited out.
        let work = Arc::new(Mutex::new(Some(work)));
        let thread = loop {
            let work = work.clone();
            let run = move || work.lock().ok().and_then(|mut work| work.take()).map(|work| work());
            match std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, run) {
                Ok(thread) => break thread,
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        };
        meanwhile();
        thread.join().ok().flatten().unwrap_or_else(|| Err("Rhai panicked".into()))
    })
}

/// Runs users' code. The error is a short text, also after a panic.
pub(crate) fn contain(code: impl FnOnce() -> Result<(), Failure>) -> Result<(), String> {
    let outcome = catch_unwind(AssertUnwindSafe(code)).unwrap_or_else(|_| Err("it panicked".into()));
    outcome.map_err(|cause| cause.to_string().chars().take(MAX_FAILURE_CHARS).collect())
}

/// What a script throws stands for itself. Any other error keeps its position.
pub(crate) fn thrown(error: &EvalAltResult) -> Failure {
    match error.unwrap_inner() {
        EvalAltResult::ErrorRuntime(text, _) if text.is_string() => text.to_string().into(),
        EvalAltResult::ErrorRuntime(_, position) => {
            format!("it has thrown something other than text ({position})").into()
        }
        other => other.to_string().into(),
    }
}
