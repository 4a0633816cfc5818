//! A resolver written in Rhai. It has no clock, randomness or I/O, and its limits count steps and sizes rather than
//! time, so it gives the same answer, or fails alike, at every site.

use std::time::UNIX_EPOCH;

use rhai::{Array, Dynamic, Map};
use tidegate_script::{Failure, from_json, on_large_stack, to_json};

use crate::{Candidate, Conflict, Resolution, Resolve};

pub(super) struct Script(tidegate_script::Script);

impl Script {
    pub(super) fn compile(source: &str) -> Result<Self, String> {
        let script = tidegate_script::Script::compile(source, |_| {})?;
        if script.defines("resolve", 2) {
            Ok(Self(script))
        } else {
            Err("it must define `fn resolve(key, candidates)`".into())
        }
    }

    fn call(&self, conflict: &Conflict<'_>) -> Result<Resolution, Failure> {
        let candidates = conflict.candidates.iter().enumerate().map(|candidate| describe(candidate).map(Dynamic::from));
        let candidates = candidates.collect::<Result<Array, _>>()?;
        let answer = self.0.call("resolve", (conflict.key.to_owned(), candidates))?;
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
            Ok(Resolution::Value(to_json(value)?))
        } else {
            Err("it must return one of the candidates, #{ value: … } or #{ destroyed: true }".into())
        }
    }
}

impl Resolve for Script {
    fn resolve(&self, conflict: &Conflict<'_>) -> Result<Resolution, Failure> {
        on_large_stack(|| self.call(conflict), || {})
    }
}

fn describe((index, candidate): (usize, &Candidate<'_>)) -> Result<Map, Failure> {
    let millis = candidate.time.duration_since(UNIX_EPOCH)?.as_millis() as rhai::INT;
    let fields: [(&str, Dynamic); 5] = [
        ("index", (index as rhai::INT).into()),
        ("site", candidate.site.into()),
        ("time", millis.into()),
        ("destroyed", candidate.value.is_none().into()),
        ("value", from_json(candidate.value)?),
    ];
    Ok(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

/// A candidate that comes back untouched keeps its value exactly as it was written.
fn is_unchanged(answer: &Map, candidate: &Map) -> bool {
    let is_kept =
        |(name, field)| answer.get(name).is_some_and(|answered| to_json(answered).ok() == to_json(field).ok());
    answer.len() == candidate.len() && candidate.iter().all(is_kept)
}
