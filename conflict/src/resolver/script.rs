//! A resolver written in Rhai. It has no clock, randomness or I/O, and its limits count steps and sizes rather than
//! time, so it gives the same answer, or fails alike, at every site.

mod sandbox;

use std::error::Error;
use std::time::UNIX_EPOCH;

use rhai::{AST, Array, CallFnOptions, Dynamic, Engine, Map, Scope};
use tidegate_event::json::MAX_NESTING;

use crate::{Candidate, Conflict, Resolution, Resolve};

/// Rhai copies and drops nested values recursively, and a script can nest them as deep as they have elements.
const STACK_BYTES: usize = 256 << 20;

type Failure = Box<dyn Error + Send + Sync>;

pub(super) struct Script {
    engine: Engine,
    program: AST,
}

impl Script {
    pub(super) fn compile(source: &str) -> Result<Self, String> {
        let engine = sandbox::engine();
        let program = on_large_stack(|| Ok(engine.compile(source)?)).map_err(|cause| cause.to_string())?;
        if !program.iter_functions().any(|function| function.name == "resolve" && function.params.len() == 2) {
            return Err("it must define `fn resolve(key, candidates)`".into());
        }
        Ok(Self { engine, program })
    }

    fn call(&self, conflict: &Conflict<'_>) -> Result<Resolution, Failure> {
        let candidates = conflict.candidates.iter().enumerate().map(describe).collect::<Result<Array, _>>()?;
        let (options, arguments) = (CallFnOptions::new().eval_ast(false), (conflict.key.to_owned(), candidates));
        let answer = self.engine.call_fn_with_options(options, &mut Scope::new(), &self.program, "resolve", arguments);
        let answer: Dynamic = sandbox::check_steps().and(answer)?;
        let answer = answer.try_cast::<Map>().unwrap_or_default();
        let is_true = |flag: &Dynamic| flag.as_bool() == Ok(true);
        if let Some(Ok(at)) = answer.get("index").map(Dynamic::as_int)
            && let Some(candidate) = usize::try_from(at).ok().and_then(|at| conflict.candidates.get(at))
            && is_unchanged(&answer, &describe((at as usize, candidate))?)
        {
            Ok(Resolution::Candidate(at as usize))
        } else if answer.get("destroyed").is_some_and(is_true) {
            Ok(Resolution::Destroyed)
        } else if let Some(value) = answer.get("value") {
            check_json(value, 0)?;
            Ok(Resolution::Value(serde_json::to_string(value)?))
        } else {
            Err("it must return one of the candidates, #{ value: … } or #{ destroyed: true }".into())
        }
    }
}

impl Resolve for Script {
    fn resolve(&self, conflict: &Conflict<'_>) -> Result<Resolution, Failure> {
        on_large_stack(|| self.call(conflict))
    }
}

fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T, Failure> + Send) -> Result<T, Failure> {
    std::thread::scope(|scope| {
        // A failure would let the last write win at this site alone, so a shortage of threads is waited out.
        let work = std::sync::Arc::new(std::sync::Mutex::new(Some(work)));
        loop {
            let work = work.clone();
            let run = move || work.lock().ok().and_then(|mut work| work.take()).map(|work| work());
            match std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, run) {
                Ok(thread) => return thread.join().ok().flatten().unwrap_or_else(|| Err("Rhai panicked".into())),
                Err(_) => std::thread::sleep(std::time::Duration::from_millis(100)),
            }
        }
    })
}

fn describe((index, candidate): (usize, &Candidate<'_>)) -> Result<Dynamic, Failure> {
    let millis = candidate.time.duration_since(UNIX_EPOCH)?.as_millis() as rhai::INT;
    let fields: [(&str, Dynamic); 5] = [
        ("index", (index as rhai::INT).into()),
        ("site", candidate.site.into()),
        ("time", millis.into()),
        ("destroyed", candidate.value.is_none().into()),
        ("value", serde_json::from_str(candidate.value.unwrap_or("null"))?),
    ];
    Ok(fields.into_iter().map(|(name, value)| (name.into(), value)).collect::<Map>().into())
}

/// A candidate that comes back untouched keeps its value exactly as it was written.
fn is_unchanged(answer: &Map, candidate: &Dynamic) -> bool {
    let answer = Dynamic::from(answer.clone());
    check_json(&answer, -1).is_ok() && serde_json::to_string(&answer).ok() == serde_json::to_string(candidate).ok()
}

fn check_json(value: &Dynamic, depth: i32) -> Result<(), Failure> {
    if depth > MAX_NESTING as i32 {
        Err("its result is nested deeper than the limit of 128".into())
    } else if let Ok(array) = value.as_array_ref() {
        array.iter().try_for_each(|item| check_json(item, depth + 1))
    } else if let Ok(map) = value.as_map_ref() {
        map.values().try_for_each(|item| check_json(item, depth + 1))
    } else if value.as_float().map_or(value.is_int(), f64::is_finite)
        || value.is_unit()
        || value.is_bool()
        || value.is_string()
        || value.is_char()
    {
        Ok(())
    } else {
        Err(format!("its result holds a {} that JSON cannot", value.type_name()).into())
    }
}
