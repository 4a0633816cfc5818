//! Entering one run's rulings in the draft, with what follows from each: expiry before it, and ranks after it.

use std::collections::BTreeSet;

use hashbrown::HashTable;
use tidegate_event::codec::Item as _;
use tidegate_event::{
    Audience, CLEAR_KEY, Change, Context, Entry, Epoch, Group, Op, RunsBuilder, SiteName, Source, Version, codec,
};

use super::ruling::{Court, Known, Ruling};
use super::{Author, CODE_RUNS, Draft, FULL_BYTES, LONGEST_BYTES, Terms, is_change_of};
use crate::memory::{Memory, Stored};
use crate::{Action, Store, StoreError, Table, Touch, Verdict, Write};

pub(super) struct Clerk<'a> {
    pub(super) court: Court<'a>,
    pub(super) store: &'a Store,
    pub(super) memory: &'a Memory,
    /// The region's entries.
    pub(super) stored: Stored<'a>,
    changes: &'a mut RunsBuilder,
    changed: &'a mut HashTable<(u64, usize)>,
    vouchers: &'a mut BTreeSet<(SiteName, Epoch)>,
    open_group: &'a mut Option<(u64, usize)>,
    entered: Option<Known>,
    vouched: Option<(Epoch, Known)>,
    /// Room for the entry before a change, and after it.
    old: Vec<u8>,
    new: Vec<u8>,
}

impl<'a> Clerk<'a> {
    pub(super) fn new(
        draft: &'a mut Draft,
        (store, memory): (&'a Store, &'a Memory),
        author: Author<'a>,
        terms: &'a Terms,
        context: &'a Context,
    ) -> Self {
        let (Draft { changes, changed, effects, vouchers, effect_bytes, code_runs, open_group, .. }, region) =
            (draft, &context.source.region);
        let effect = effects.entry(region.clone()).or_default();
        Self {
            court: Court { author, terms, context, effect, effect_bytes, code_runs, is_vetted: false },
            store,
            memory,
            stored: memory.table(&Table::entries(region)),
            changes,
            changed: changed.entry(region.clone()).or_default(),
            vouchers,
            open_group,
            entered: None,
            vouched: None,
            old: Vec::new(),
            new: Vec::new(),
        }
    }

    pub(super) fn reserve(&mut self, writes: usize) {
        self.changed.reserve(writes, |(hash, _)| *hash);
    }

    #[inline]
    pub(super) fn is_full(&self, in_group: bool) -> bool {
        let bytes = self.changes.bytes().len() + *self.court.effect_bytes;
        if in_group { bytes >= LONGEST_BYTES } else { bytes >= FULL_BYTES || *self.court.code_runs >= CODE_RUNS }
    }

    /// Only a write that `wants_tag` gets one in its verdict.
    #[inline]
    pub(super) fn decide(&mut self, write: &Write<'_>, wants_tag: bool) -> Result<Verdict, StoreError> {
        let Court { terms, effect, is_vetted, .. } = &self.court;
        let (charter, is_expiry) = (&terms.charter, write.action == Action::Expire);
        let may_be_due = terms.history.mortal > 0 || effect.mortal > 0 || charter.idle_timeout.is_some();
        // What has expired does so first, so that a write finds it gone, as a read would.
        if is_expiry || (may_be_due && write.action.is_local() && !is_vetted) {
            self.enter(&Write::new(write.key, Action::Expire), false)?;
            if self.is_idle(write.key)? {
                self.enter(&Write::new(write.key, Action::Shed(Some(charter.ending))), false)?;
            }
        }
        let verdict = if is_expiry { Verdict::Done } else { self.enter(write, wants_tag)? };
        if !write.group.continues() {
            *self.open_group = None;
        }
        Ok(verdict)
    }

    #[inline]
    fn enter(&mut self, write: &Write<'_>, wants_tag: bool) -> Result<Verdict, StoreError> {
        let (key, hash, context, site) =
            (write.key, self.memory.hash(write.key), self.court.context, self.court.author.site);
        let earlier = self.changed.find_mut(hash, is_change_of(self.changes.bytes(), hash, key));
        let old = match &earlier {
            Some((_, at)) => {
                Version::take(&mut &self.changes.bytes()[*at..])?.entry.clone_into(&mut self.old);
                Some(&self.old[..]).filter(|entry| !entry.is_empty())
            }
            None => self.stored.entry(hash, key, &mut self.old)?,
        };
        if let Action::Touch(touch) = write.action {
            let has_value = Entry::value_of(old.unwrap_or_default())?.is_some();
            return self.touch(key, has_value, touch).map(|()| Verdict::Done);
        }
        if let Some(custody) = &self.court.terms.custody
            && write.action.can_end_a_value()
        {
            let changed = if earlier.is_some() { u64::MAX } else { self.stored.changed(hash, key)? };
            if let Some(verdict) =
                self.court.withhold(custody, write, old.map(Entry::decode).transpose()?.as_ref(), changed)
            {
                return Ok(verdict);
            }
        }
        self.new.clear();
        let mut push = |changes: &mut RunsBuilder, known: Known, change: &Change<'_>| {
            if self.entered.replace(known) != Some(known) {
                changes.enter(&known.label(context, site));
            }
            changes.push(change)
        };
        let (mut verdict, mut event, mut has_value) = (Verdict::Done, None, false);
        let ruling = match self.court.rule_simply(write, old, &mut self.new) {
            Some(ruling) => ruling,
            None => self.court.rule(write, old, &mut self.new)?,
        };
        let at = match ruling {
            Ruling::Unchanged(verdict) => return Ok(verdict),
            Ruling::Dropped => push(self.changes, Known::Upkeep, &Change::unseen(key, &[])),
            Ruling::Changed { op, old, author, known, is_spent } => {
                if wants_tag {
                    verdict = verdict_of(write, op, &Entry::decode(&self.new)?);
                }
                if let Action::Merge { epoch, .. } | Action::Amend { epoch, .. } = write.action
                    && let Known::Elsewhere { at_via, at_origin } = known
                    && self.vouched.replace((epoch, known)) != Some((epoch, known))
                {
                    self.vouchers.extend(at_via.then(|| (context.source.via.clone(), epoch)));
                    self.vouchers.extend(at_origin.map(|epoch| (context.source.origin.clone(), epoch)));
                }
                // Any of a group's writes may change nothing, so each change is the last until another follows.
                let version =
                    Version { key, entry: &self.new, group: write.group.id().map_or(Group::Alone, Group::Last) };
                let at = push(self.changes, known, &Change::new(version, op, author, old.value()));
                if let Some(id) = write.group.id() {
                    let mut rest = &self.changes.bytes()[at..];
                    codec::take::<(&str, &[u8])>(&mut rest)?;
                    let before = self.open_group.replace((id, self.changes.bytes().len() - rest.len()));
                    before
                        .filter(|(open, _)| *open == id)
                        .into_iter()
                        .for_each(|(_, at)| self.changes.overwrite(at, &Group::Part(id)));
                }
                (event, has_value) = (op, op.is_some_and(Op::leaves_value) || Entry::value_of(&self.new)?.is_some());
                if is_spent { push(self.changes, Known::Upkeep, &Change::unseen(key, &[])) } else { at }
            }
        };
        match earlier {
            _ if key == CLEAR_KEY => return Ok(verdict),
            Some((_, earlier)) => *earlier = at,
            None => drop(self.changed.insert_unique(hash, (hash, at), |(hash, _)| *hash)),
        }
        let is_written = event.is_some_and(Op::leaves_value);
        if is_written {
            self.court.effect.written = self.court.author.wall;
        }
        if self.court.terms.charter.keeps_nothing && (has_value || event == Some(Op::Invalidate)) {
            self.pass_on(key)?;
        } else if self.has_ranks() {
            let at = self.court.author.clock.tick(self.court.author.wall);
            self.rank(key, has_value, Touch { at, uses: is_written.into() })?;
        }
        Ok(verdict)
    }

    /// Its event is in the log, and that is all that the region is for.
    #[cold]
    fn pass_on(&mut self, key: &str) -> Result<(), StoreError> {
        self.enter(&Write::new(key, Action::Pass), false).map(drop)
    }
}

impl Known {
    /// A sender skips its site's changes by their source, so the source names a site only if that has the result.
    fn label(self, asked: &Context, here: &SiteName) -> Context {
        let audience = match self {
            Self::Upkeep => Audience::Nobody,
            Self::Private => Audience::Site,
            Self::Nowhere | Self::Elsewhere { .. } => Audience::Everyone,
        };
        let mut source =
            Source { audience, is_stored: asked.source.is_stored, ..Source::at(here, &asked.source.region) };
        if let Self::Elsewhere { at_via, at_origin } = self {
            if at_via {
                source.via.clone_from(&asked.source.via);
            }
            if at_origin.is_some() {
                source.origin.clone_from(&asked.source.origin);
            }
        }
        Context { source, client: asked.client.clone(), meta: asked.meta.clone() }
    }
}

fn verdict_of(write: &Write<'_>, op: Option<Op>, new: &Entry<'_>) -> Verdict {
    match (write.action, op) {
        (Action::Put(_) | Action::Patch(_), Some(Op::Create)) => Verdict::Created(new.tag()),
        (Action::Put(_) | Action::Patch(_), _) => Verdict::Updated(new.tag()),
        _ => Verdict::Done,
    }
}
