//! The write path: a leader decides requests against the store and its own earlier decisions.

use std::collections::HashMap;

use bytes::Bytes;
use hashbrown::HashTable;
use tidegate_conflict::Resolver;
use tidegate_event::codec;
use tidegate_event::{
    Body, Change, Clock, Entry, Epoch, Op, RegionName, RunsBuilder, Sibling, SiteName, Time, Version, json,
};

use crate::{Action, Request, Store, StoreError, Verdict, Write};

/// A draft takes no new group once it is this long.
const FULL_BYTES: usize = 1 << 20;

/// Who is writing, and when.
#[derive(Clone, Copy, Debug)]
pub struct Author<'a> {
    pub site: &'a SiteName,
    pub epoch: Epoch,
    pub clock: &'a Clock,
    pub wall: Time,
}

/// The changes of the next record. The record before it must have been applied to the store.
#[derive(Debug, Default)]
pub struct Draft {
    changes: RunsBuilder,
    /// For each key changed so far, its hash and where its last change starts.
    changed: HashMap<RegionName, HashTable<(u64, usize)>>,
}

impl Draft {
    pub fn bytes(&self) -> usize {
        self.changes.bytes().len()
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
        request: &mut Request,
    ) -> Result<Option<Verdict>, StoreError> {
        let memory = store.memory();
        let (mut verdict, mut in_group) = (Verdict::Done, false);
        let (mut old_copy, mut patched, mut new) = (Vec::new(), Vec::new(), Vec::new());
        // An update is recorded with the value it replaces, so about twice what was asked.
        self.changes.reserve((2 * request.bytes()).min(FULL_BYTES) + 48 * request.writes());
        let mut left = request.writes();
        while let Some(run) = request.runs.front_mut() {
            let region = &run.context.source.region;
            let (stored, resolver) = (memory.region(region), &Resolver::LastWriteWins);
            let changed = self.changed.entry(region.clone()).or_default();
            changed.reserve(run.count as usize, |(hash, _)| *hash);
            self.changes.enter(&run.context);
            let mut rest = &run.body[..];
            for decided in 0..run.count {
                if self.changes.bytes().len() >= FULL_BYTES && !in_group {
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
                        Some(&old_copy[..])
                    }
                    None => stored.entry(hash, write.key, &mut old_copy)?,
                };
                new.clear();
                let (op, old) = match outcome(&write, old, author, resolver, &mut patched, &mut new)? {
                    Outcome::Changed { op, old } => (op, old),
                    Outcome::Unchanged(reason) => {
                        verdict = reason;
                        continue;
                    }
                };
                if left == 0 {
                    verdict = verdict_of(&write, op, &Entry::decode(&new)?);
                }
                let at = self.changes.push(&Change {
                    version: Version { key: write.key, entry: &new, group: write.group },
                    op,
                    old,
                });
                match earlier {
                    Some((_, earlier)) => *earlier = at,
                    None => drop(changed.insert_unique(hash, (hash, at), |(hash, _)| *hash)),
                }
            }
            request.runs.pop_front();
        }
        Ok(Some(verdict))
    }
}

enum Outcome<'a> {
    Changed { op: Option<Op>, old: Body<'a> },
    Unchanged(Verdict),
}

/// Decides one write against the encoded entry `old`. A changed entry is encoded into `out`.
#[inline]
fn outcome<'a>(
    write: &Write<'a>,
    old: Option<&'a [u8]>,
    author: Author<'a>,
    resolver: &Resolver,
    patched: &'a mut Vec<u8>,
    out: &mut Vec<u8>,
) -> Result<Outcome<'a>, StoreError> {
    let old = old.map(Entry::decode).transpose()?;
    let seen = old.as_ref().map(|entry| *entry.visible());
    let old_body = seen.map_or(Body::Destroyed, |write| write.body);
    if let Some(condition) = &write.condition
        && !condition.holds(old.as_ref().filter(|_| old_body != Body::Destroyed).map(Entry::tag))
    {
        return Ok(Outcome::Unchanged(Verdict::ConditionFailed));
    }
    let new = match write.action {
        Action::Put(value) => Some(written(old, Body::Value(value), author)),
        Action::Patch(patch) => match json::merge_patch(old_body.value(), patch) {
            Ok(value) => {
                *patched = value;
                Some(written(old, Body::Value(patched), author))
            }
            Err(_) => return Ok(Outcome::Unchanged(Verdict::TooLarge)),
        },
        Action::Destroy => old_body.value().map(|_| written(old, Body::Destroyed, author)),
        Action::Merge(theirs) => {
            let theirs = Entry::decode(theirs)?;
            theirs.siblings.iter().for_each(|write| author.clock.observe(write.time, author.wall));
            tidegate_conflict::merge(old.as_ref(), &theirs, resolver)
        }
    };
    let Some(new) = new else { return Ok(Outcome::Unchanged(Verdict::Done)) };
    codec::append(out, &new);
    let same_write = seen.is_some_and(|seen| seen.identity() == new.visible().identity());
    let op = Op::between(old_body, new.visible().body).filter(|_| !same_write);
    Ok(Outcome::Changed { op, old: if op.is_some() { old_body } else { Body::Destroyed } })
}

/// The entry after a local write, which has seen all that this site holds.
#[inline]
fn written<'a>(old: Option<Entry<'a>>, body: Body<'a>, author: Author<'a>) -> Entry<'a> {
    let (site, seen) = (author.site.as_str(), old.map(|entry| entry.vector).unwrap_or_default());
    // The entry can hold a later time of this site's than the clock does, if the site was put back from a copy.
    let time = author.clock.tick(author.wall).max(seen.get(site).unwrap_or_default().next());
    Entry::written(seen, Sibling { site, time, epoch: author.epoch, body })
}

fn verdict_of(write: &Write<'_>, op: Option<Op>, new: &Entry<'_>) -> Verdict {
    match (write.action, op) {
        (Action::Destroy | Action::Merge(_), _) => Verdict::Done,
        (_, Some(Op::Create)) => Verdict::Created(new.tag()),
        _ => Verdict::Updated(new.tag()),
    }
}
