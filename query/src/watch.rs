//! A continuous query: which of a region's changes a reader is told of.

use std::collections::BTreeSet;

use regex::Regex;
use serde::{Deserialize, Serialize};
use tidegate_event::{Change, Context, Op, RegionName};

use crate::error::malformed;
use crate::evaluate::{Means, Scope};
use crate::expression::{Expression, Function, KEY, Step};
use crate::ranges::Bound;
use crate::value::Value;
use crate::{Index, Predicate, QueryError, Ranges, method};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WatchDefinition {
    pub region: RegionName,
    /// What `where` says, and its parameters as compact JSON.
    pub condition: Option<String>,
    pub parameters: Vec<String>,
    /// If any of these three is given, a key must fit one of them.
    pub keys: Option<BTreeSet<String>>,
    pub prefix: Option<String>,
    pub regex: Option<String>,
    /// A writer whose changes are left out.
    pub except_client: Option<String>,
    pub is_keys_only: bool,
    /// Whether an update comes as a merge patch, where that is shorter.
    pub has_patches: bool,
}

impl WatchDefinition {
    /// Of every change.
    pub fn new(region: RegionName) -> Self {
        let (condition, parameters, keys, prefix, regex, except_client, is_keys_only, has_patches) = Default::default();
        Self { region, condition, parameters, keys, prefix, regex, except_client, is_keys_only, has_patches }
    }
}

#[derive(Debug)]
pub struct Watch {
    pub definition: WatchDefinition,
    predicate: Option<Predicate>,
    regex: Option<Regex>,
    /// Under what a [`Matcher`] files it: every entry that it takes has a key in these ranges of this index.
    pub(crate) filing: Option<(Index, Ranges)>,
}

impl Watch {
    pub fn new(definition: WatchDefinition) -> Result<Self, QueryError> {
        let predicate =
            definition.condition.as_deref().map(|text| Predicate::with_parameters(text, &definition.parameters));
        let predicate = predicate.transpose().or_else(|cause| malformed(format!("`where`: {cause}")))?;
        if let Some(other) =
            predicate.iter().flat_map(|predicate| &predicate.region).find(|other| *other != definition.region.as_str())
        {
            return malformed(format!("`where` selects from /{other}, and the region is {}", definition.region));
        } else if predicate.is_none() && !definition.parameters.is_empty() {
            return malformed("there are `params`, and no `where`");
        }
        let regex = definition
            .regex
            .as_deref()
            .map(|pattern| method::regex(pattern).and_then(|_| method::regex(&method::anchored(pattern))));
        let (regex, key) = (regex.transpose().or_else(malformed)?, Expression::Variable(KEY));
        let listed = definition
            .keys
            .as_ref()
            .and_then(|keys| Bound::among(&key, keys.iter().map(|key| Value::Text(key.into()))));
        let prefixed = definition.prefix.as_ref().map(|prefix| Bound::beginning(&key, prefix));
        let by_key = listed.into_iter().chain(prefixed).reduce(Bound::or).filter(|_| regex.is_none());
        // An error is to be reported even for an entry that some other part of the condition rules out.
        let conditions =
            predicate.iter().map(|predicate| &predicate.condition).filter(|condition| !condition.has(&can_fail));
        let best = by_key.into_iter().chain(Bound::all(conditions)).min_by_key(|bound| bound.breadth);
        Ok(Self {
            definition,
            predicate,
            regex,
            filing: best.map(|bound| (Index { expression: bound.of }, bound.ranges)),
        })
    }

    /// Whether it takes only some of its region's entries.
    pub fn is_selective(&self) -> bool {
        self.predicate.is_some() || self.names_keys()
    }

    pub fn holds(&self, key: &str, value: &[u8]) -> Result<bool, QueryError> {
        Scope::of_entry(&Means::default(), key, value, |scope| self.holds_in(key, scope))
    }

    /// How a change to the value `new` alters the result set, and why the condition has no result for that value, if
    /// it has none. Such a value is not in the set.
    #[inline]
    pub fn judge(
        &self,
        context: &Context,
        change: &Change<'_>,
        new: Option<&[u8]>,
    ) -> (Option<Op>, Option<QueryError>) {
        if change.op.is_none() || (context.client.is_some() && context.client == self.definition.except_client) {
            return (None, None);
        } else if !self.is_selective() {
            return (change.op, None);
        }
        let [was_in, is_in] = [change.old().as_deref(), new]
            .map(|value| value.map_or(Ok(false), |value| self.holds(change.version.key, value)));
        (crate::lens::transition(change, was_in == Ok(true), is_in == Ok(true)), is_in.err())
    }

    pub(crate) fn holds_in(&self, key: &str, scope: &Scope<'_>) -> Result<bool, QueryError> {
        let WatchDefinition { keys, prefix, .. } = &self.definition;
        let is_named = !self.names_keys()
            || keys.as_ref().is_some_and(|keys| keys.contains(key))
            || prefix.as_ref().is_some_and(|prefix| key.starts_with(prefix))
            || self.regex.as_ref().is_some_and(|regex| regex.is_match(key));
        Ok(is_named && self.predicate.as_ref().map_or(Ok(true), |predicate| predicate.condition.holds(scope))?)
    }

    fn names_keys(&self) -> bool {
        self.definition.keys.is_some() || self.definition.prefix.is_some() || self.regex.is_some()
    }
}

fn can_fail(expression: &Expression) -> bool {
    match expression {
        Expression::Path(_, steps) => {
            steps.iter().any(|step| matches!(step, Step::Call(method, _) if method.can_fail()))
        }
        other => {
            matches!(other, Expression::Arithmetic(..) | Expression::Call(Function::Element | Function::ToDate, _))
        }
    }
}
