//! The write path: a leader decides requests against the store and its own earlier decisions.

mod ruling;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashTable;
use tidegate_conflict::Resolver;
use tidegate_event::{
    Audience, Change, Clock, Context, Entry, Epoch, Op, RegionName, RunsBuilder, SiteName, Source, Time, Version, codec,
};

use self::ruling::{Court, Known, Ruling};
use crate::{Action, Effect, History, Request, Store, StoreError, Table, Verdict, Write};

/// A draft takes no new group once it is this long.
const FULL_BYTES: usize = 1 << 20;

/// Nor once it has run a script or a custom resolver this often, since other writes and checkpoints wait meanwhile.
const CODE_RUNS: usize = 16;

/// A group is cut at this length. One that is short on a link can be far longer here, with the values it replaces.
const LONGEST_BYTES: usize = 64 << 20;

/// Who is writing, and when.
#[derive(Clone, Copy, Debug)]
pub struct Author<'a> {
    pub site: &'a SiteName,
    pub epoch: Epoch,
    pub clock: &'a Clock,
    pub wall: Time,
}

/// What deciding a region's writes takes, apart from its entries.
#[derive(Debug)]
pub struct Terms {
    pub history: Arc<History>,
    /// An error says why this member cannot run it.
    pub resolver: Result<Arc<Resolver>, String>,
}

/// The changes of the next record. The record before it must have been applied to the store.
#[derive(Debug, Default)]
pub struct Draft {
    changes: RunsBuilder,
    /// For each key changed so far, its hash and where its last change starts.
    changed: HashMap<RegionName, HashTable<(u64, usize)>>,
    pub effects: BTreeMap<RegionName, Effect>,
    /// The epochs of other sites on whose word those sites will not be sent some of the changes.
    pub vouchers: BTreeSet<(SiteName, Epoch)>,
    conflict_bytes: usize,
    code_runs: usize,
}

impl Draft {
    pub fn bytes(&self) -> usize {
        self.changes.bytes().len() + self.conflict_bytes
    }

    pub fn has_changes(&self) -> bool {
        self.changes.items() > 0
    }

    pub fn finish(self, trailer: &[u8]) -> Bytes {
        self.changes.finish_with(trailer)
    }

    /// Decides the request's writes, and gives the last one's verdict; none if the draft filled up first,
    /// in which case the request keeps the rest.
    pub fn decide(
        &mut self,
        store: &Store,
        author: Author<'_>,
        terms: impl Fn(&RegionName) -> Terms,
        request: &mut Request,
    ) -> Result<Option<Verdict>, StoreError> {
        let (mut verdict, mut in_group) = (Verdict::Done, false);
        let (mut old_copy, mut new) = (Vec::new(), Vec::new());
        // An update is recorded with the value it replaces, so about twice what was asked.
        self.changes.reserve((2 * request.bytes()).min(FULL_BYTES) + 48 * request.writes());
        let mut left = request.writes();
        while let Some(run) = request.runs.front_mut() {
            let Source { region, origin, via, .. } = &run.context.source;
            let (terms, table, memory) = (terms(region), Table::entries(region), store.memory());
            let stored = memory.table(&table);
            let changed = self.changed.entry(region.clone()).or_default();
            changed.reserve(run.count as usize, |(hash, _)| *hash);
            let effect = self.effects.entry(region.clone()).or_default();
            let mut court = Court {
                author,
                terms: &terms,
                origin,
                effect,
                conflict_bytes: &mut self.conflict_bytes,
                code_runs: &mut self.code_runs,
            };
            let (mut rest, mut entered, mut vouched, first) = (&run.body[..], None, None, request.decided);
            for decided in 0..run.count {
                request.decided = first + decided as usize;
                let (bytes, limit) = (
                    self.changes.bytes().len() + *court.conflict_bytes,
                    if in_group { LONGEST_BYTES } else { FULL_BYTES },
                );
                if bytes >= limit || (*court.code_runs >= CODE_RUNS && !in_group) {
                    run.advance(decided, run.body.len() - rest.len());
                    return Ok(None);
                }
                let write: Write<'_> = codec::take(&mut rest)?;
                (in_group, left) = (write.group.continues(), left - 1);
                let hash = memory.hash(write.key);
                let earlier = changed.find_mut(hash, |&(other, at)| {
                    other == hash && codec::take::<&str>(&mut &self.changes.bytes()[at..]) == Ok(write.key)
                });
                let old = match &earlier {
                    Some((_, at)) => {
                        codec::take::<Version<'_>>(&mut &self.changes.bytes()[*at..])?.entry.clone_into(&mut old_copy);
                        Some(&old_copy[..]).filter(|entry| !entry.is_empty())
                    }
                    None => stored.entry(hash, write.key, &mut old_copy)?,
                };
                new.clear();
                let mut push = |known: Known, change: &Change<'_>| {
                    if entered.replace(known) != Some(known) {
                        self.changes.enter(&known.label(&run.context, author.site));
                    }
                    self.changes.push(change)
                };
                let at = match court.rule(&write, old, &mut new)? {
                    Ruling::Unchanged(refusal) if refusal.ends_request() => return Ok(Some(refusal)),
                    Ruling::Unchanged(reason) => {
                        verdict = reason;
                        continue;
                    }
                    Ruling::Dropped => push(Known::Upkeep, &Change::unseen(write.key, &[])),
                    Ruling::Changed { op, old, author, known, is_spent } => {
                        if left == 0 {
                            verdict = verdict_of(&write, op, &Entry::decode(&new)?);
                        }
                        if let Action::Merge { epoch, .. } | Action::Amend { epoch, .. } = write.action
                            && let Known::Elsewhere { at_via, at_origin } = known
                            && vouched.replace((epoch, known)) != Some((epoch, known))
                        {
                            self.vouchers.extend(at_via.then(|| (via.clone(), epoch)));
                            self.vouchers.extend(at_origin.map(|epoch| (origin.clone(), epoch)));
                        }
                        let version = Version { key: write.key, entry: &new, group: write.group };
                        let at = push(known, &Change { version, op, author, old });
                        if is_spent { push(Known::Upkeep, &Change::unseen(write.key, &[])) } else { at }
                    }
                };
                match earlier {
                    _ if write.key == tidegate_event::CLEAR_KEY => {}
                    Some((_, earlier)) => *earlier = at,
                    None => drop(changed.insert_unique(hash, (hash, at), |(hash, _)| *hash)),
                }
            }
            drop(memory);
            request.decided = first + run.count as usize;
            request.runs.pop_front();
        }
        Ok(Some(verdict))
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
        let mut source = Source { audience, ..Source::at(here, &asked.source.region) };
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
