//! What a queue's consumer is shown of entries: which of them, and how much of each.

mod hooks;

use std::borrow::Cow;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidegate_event::{Body, Change, Dot, Ending, Entry, Extent, Life, Op, Outcome, RegionName, Sibling, codec, json};
use xxhash_rust::xxh3::xxh3_64;

pub use self::hooks::{Filter, Hooks, Subject, Substitute};
use crate::{Predicate, Projection};

/// A lens as the catalog stores it. The default shows everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LensDefinition {
    /// What `where` says.
    pub condition: Option<String>,
    pub select: Option<String>,
    /// The names under which the embedding program registers its own.
    pub filter: Option<String>,
    pub substitute: Option<String>,
}

impl LensDefinition {
    pub fn is_clear(&self) -> bool {
        *self == Self::default()
    }

    /// The one region to which `where` applies, if it is a whole SELECT that names it.
    pub fn named_region(&self) -> Option<String> {
        Predicate::parse(self.condition.as_deref()?).ok()?.region
    }

    /// Whether it can leave out any entry or field of the region.
    pub fn affects(&self, region: &RegionName) -> bool {
        let judges_region =
            self.condition.is_some() && self.named_region().is_none_or(|named| named == region.as_str());
        judges_region || self.select.is_some() || self.filter.is_some() || self.substitute.is_some()
    }
}

/// A lens that is ready to use. An error from it says that the embedder's code has failed, and the queue must wait.
#[derive(Default)]
pub struct Lens {
    condition: Option<Predicate>,
    select: Option<Projection>,
    filter: Option<Arc<dyn Filter>>,
    substitute: Option<Arc<dyn Substitute>>,
    failure: Mutex<Option<String>>,
}

impl fmt::Debug for Lens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lens")
    }
}

impl Lens {
    pub fn new(definition: &LensDefinition, hooks: &Hooks) -> Result<Self, String> {
        let LensDefinition { condition, select, filter, substitute } = definition;
        let condition =
            condition.as_deref().map(Predicate::parse).transpose().map_err(|cause| format!("`where`: {cause}"))?;
        Ok(Self {
            condition,
            select: select
                .as_deref()
                .map(Projection::parse)
                .transpose()
                .map_err(|cause| format!("`select`: {cause}"))?,
            filter: filter.as_deref().map(|name| hooks::find(&hooks.filters, "filter", name)).transpose()?,
            substitute: substitute
                .as_deref()
                .map(|name| hooks::find(&hooks.substitutes, "substitute", name))
                .transpose()?,
            failure: Mutex::default(),
        })
    }

    /// Whether it shows all of the region as it is.
    #[inline]
    pub fn is_clear_for(&self, region: &str) -> bool {
        self.passes_all_of(region) && !self.alters()
    }

    /// The latest value that was left out because `where` has no result for it.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    #[inline]
    pub fn passes(&self, region: &str, key: &str, value: &[u8]) -> Result<bool, String> {
        let holds = self
            .condition_for(region)
            .map_or(Ok(true), |condition| condition.holds(key, value))
            .unwrap_or_else(|cause| {
                *self.failure.lock() = Some(format!("`where` has left out key {key:?} of region {region}: {cause}"));
                false
            });
        match &self.filter {
            Some(filter) if holds => run("filter", region, key, value, |subject| Ok(filter.keeps(subject))),
            _ => Ok(holds),
        }
    }

    /// How a change moves its entry into, within or out of what passes; none if it stays outside. One that readers
    /// cannot see leaves the value as it was, and so counts as an update.
    #[inline]
    pub fn transition(&self, region: &str, change: &Change<'_>, new: Option<&[u8]>) -> Result<Option<Op>, String> {
        let passes =
            |value: Option<&[u8]>| value.map_or(Ok(false), |value| self.passes(region, change.version.key, value));
        let is_in = passes(new)?;
        let is_unfiltered = self.passes_all_of(region);
        let was_in = match change.op {
            None => is_in,
            Some(_) if is_unfiltered => change.has_old(),
            Some(_) => passes(change.old().as_deref())?,
        };
        // An entry that is invalid, or was evicted, has no value to judge. With no filter, that hides nothing.
        Ok(transition(change, was_in, is_in).or(change.op.filter(|_| is_unfiltered)))
    }

    /// What is shown of a value that passes.
    #[inline]
    pub fn show<'a>(&self, region: &str, key: &str, value: &'a [u8]) -> Result<Cow<'a, [u8]>, String> {
        let mut shown = Cow::Borrowed(value);
        if let Some(select) = &self.select {
            let mut kept = Vec::new();
            select.append(value, &mut kept);
            shown = kept.into();
        }
        if let Some(substitute) = &self.substitute {
            let made = run("substitute", region, key, &shown, |subject| {
                Ok(json::compact(substitute.substitute(subject)?.as_bytes())?.into_owned())
            });
            shown = made?.into();
        }
        Ok(shown)
    }

    /// The encoding of what site `to` may have of an entry. If that has no value, it is only for a site that
    /// knows the key. Of a conflict the winner is shown, unless every write can go as it is or is that site's own.
    pub fn lend(&self, region: &str, key: &str, entry: &Entry<'_>, to: &str) -> Result<Vec<u8>, String> {
        let (body, winner) = entry.shown_by(entry.outcome);
        let passes = |body: Body<'_>| body.value().map_or(Ok(true), |value| self.passes(region, key, value));
        let mut is_open = !self.alters() && passes(body)?;
        let shown = match body {
            Body::Value(value) if is_open || passes(body)? => Some(self.show(region, key, value)?),
            _ => None,
        };
        for write in entry.siblings.iter().filter(|write| write.body != body && write.dot.site != to) {
            is_open = is_open && passes(write.body)?;
        }
        if is_open {
            return Ok(codec::encode(entry));
        }
        // That site keeps its own writes as they are, so one of them cannot carry a value that the resolver has made.
        let carrier = winner.or(entry.siblings.iter().rposition(|write| write.dot.site != to)).unwrap_or(0);
        let siblings = entry.siblings.iter().enumerate().map(|(at, write)| {
            let (body, extent) = match &shown {
                Some(_) if Some(at) == winner && !self.alters() => return *write,
                Some(value) if at == carrier => (Body::Value(value), Extent::Partial(xxh3_64(value) as u32)),
                Some(_) => (Body::Destroyed, Extent::Withheld),
                None if write.body == Body::Destroyed => (Body::Destroyed, Extent::Whole),
                None => (Body::Destroyed, Extent::Withdrawn),
            };
            // Stamps name fields, which must not leave either.
            let life = match (body, extent) {
                (Body::Value(_), _) if Some(at) == winner => write.life,
                (Body::Value(_), _) => {
                    entry.deadline().map_or(Life::Lasting, |deadline| Life::Until(deadline, Ending::Destroy))
                }
                (_, Extent::Whole) => write.life,
                _ => Life::Lasting,
            };
            Sibling { life, body, stamps: &[], extent, ..*write }
        });
        let (lent, mut encoded) =
            (Entry::new(siblings.collect(), entry.replaced.iter().map(|dot| Dot { ..dot })), Vec::new());
        let is_contested = lent.siblings.len() > 1;
        lent.append_with(if is_contested { Outcome::Sibling(carrier as u32) } else { lent.outcome }, &mut encoded);
        Ok(encoded)
    }

    #[inline]
    fn condition_for(&self, region: &str) -> Option<&Predicate> {
        self.condition.as_ref().filter(|condition| condition.region.as_ref().is_none_or(|named| named == region))
    }

    #[inline]
    fn passes_all_of(&self, region: &str) -> bool {
        self.condition_for(region).is_none() && self.filter.is_none()
    }

    #[inline]
    fn alters(&self) -> bool {
        self.select.is_some() || self.substitute.is_some()
    }
}

fn run<T>(
    kind: &str,
    region: &str,
    key: &str,
    value: &[u8],
    code: impl FnOnce(&Subject<'_>) -> Result<T, Box<dyn std::error::Error + Send + Sync>>,
) -> Result<T, String> {
    let outcome = catch_unwind(AssertUnwindSafe(|| code(&Subject { region, key, value: str::from_utf8(value)? })));
    outcome
        .unwrap_or_else(|_| Err("it panicked".into()))
        .map_err(|cause| format!("the {kind} has failed for key {key:?} of region {region}: {cause}"))
}

/// What a change does to a set of entries that its entry was in, or is in.
#[inline]
pub(crate) fn transition(change: &Change<'_>, was_in: bool, is_in: bool) -> Option<Op> {
    match (was_in, is_in) {
        (false, false) => None,
        (false, true) => Some(Op::Create),
        (true, true) => Some(Op::Update),
        (true, false) => Some(change.op.filter(|op| !op.leaves_value()).unwrap_or(Op::Destroy)),
    }
}
