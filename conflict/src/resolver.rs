//! The rules by which a region chooses among concurrent writes. Each is a pure function of the siblings.

mod fields;
mod highest;
mod script;
mod stamps;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tidegate_event::{Body, Entry, Sibling, Time, json};

use self::script::Script;
use crate::{Candidate, Conflict, Resolution, Resolve, Rule};

const MAX_FAILURE_CHARS: usize = 300;

/// A [`Rule`] that is ready to run.
pub struct Resolver {
    rule: Rule,
    name: String,
    /// For a script or a custom rule.
    code: Option<Arc<dyn Resolve>>,
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Resolver({})", self.name)
    }
}

/// What a resolver decided.
#[derive(Debug, PartialEq, Eq)]
pub struct Resolved {
    /// A candidate is in range, and a value is compact and within the limits.
    pub resolution: Resolution,
    /// Why the last write has won instead.
    pub failure: Option<String>,
}

impl Resolver {
    /// Compiles a script, or finds a custom resolver through `registered`. The error says what is wrong.
    pub fn new(rule: &Rule, registered: impl FnOnce(&str) -> Option<Arc<dyn Resolve>>) -> Result<Self, String> {
        let code = match rule {
            Rule::Script(source) => Some(Arc::new(Script::compile(source)?) as _),
            Rule::Custom(name) => Some(registered(name).ok_or_else(|| {
                format!("no resolver named {name:?} is registered; only a program that embeds Tidegate can have one")
            })?),
            _ => None,
        };
        Ok(Self { rule: rule.clone(), name: rule.to_string(), code })
    }

    pub fn rule(&self) -> &Rule {
        &self.rule
    }

    /// The rule as it is spelled.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What a write of `body` over `old` must carry for this resolver's sake.
    #[inline]
    pub fn stamps(&self, old: Option<&Entry<'_>>, body: Body<'_>, time: Time) -> Vec<u8> {
        if matches!(self.rule, Rule::MergeFields) { fields::stamps(old, body, time) } else { Vec::new() }
    }

    /// Decides among two or more siblings, sorted by dot.
    pub fn resolve(&self, key: &str, siblings: &[Sibling<'_>]) -> Resolved {
        let latest = Resolution::Candidate(siblings.len() - 1);
        let decided = match (&self.rule, &self.code) {
            (_, Some(code)) => run(&**code, key, siblings),
            (Rule::MergeFields, _) => Ok(fields::resolve(siblings)),
            (Rule::Highest(path), _) => Ok(Resolution::Candidate(highest::choose(path, siblings))),
            (Rule::SitePriority(sites), _) => {
                let of = |site: &str| siblings.iter().rposition(|write| write.dot.site == site);
                Ok(sites.iter().find_map(|site| of(site.as_str())).map_or(latest.clone(), Resolution::Candidate))
            }
            _ => Ok(latest.clone()),
        };
        match decided.and_then(|resolution| check(resolution, siblings)) {
            Ok(resolution) => Resolved { resolution, failure: None },
            Err(cause) => {
                Resolved { resolution: latest, failure: Some(cause.chars().take(MAX_FAILURE_CHARS).collect()) }
            }
        }
    }
}

fn run(code: &dyn Resolve, key: &str, siblings: &[Sibling<'_>]) -> Result<Resolution, String> {
    let candidates = siblings.iter().map(|Sibling { dot, body, .. }| Candidate {
        site: dot.site,
        time: dot.time.into(),
        value: body.value().and_then(|value| str::from_utf8(value).ok()),
    });
    let conflict = Conflict { key, candidates: candidates.collect() };
    let outcome = catch_unwind(AssertUnwindSafe(|| code.resolve(&conflict))).map_err(|_| "it panicked".to_owned())?;
    outcome.map_err(|cause| cause.to_string())
}

/// A value that is exactly a candidate's counts as that candidate, and is not stored twice.
fn check(resolution: Resolution, siblings: &[Sibling<'_>]) -> Result<Resolution, String> {
    match resolution {
        Resolution::Candidate(at) if at >= siblings.len() => {
            Err(format!("it chose candidate {at}, and there are only {}", siblings.len()))
        }
        Resolution::Value(text) => {
            let value = json::compact(text.as_bytes()).map_err(|cause| format!("its result is refused: {cause}"))?;
            let same = siblings.iter().rposition(|write| write.body == Body::Value(&value));
            Ok(same.map_or_else(|| Resolution::Value(String::from_utf8_lossy(&value).into()), Resolution::Candidate))
        }
        resolution => Ok(resolution),
    }
}

#[cfg(test)]
mod tests;
