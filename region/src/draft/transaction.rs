//! Transactions: all is judged first, and only then is anything entered, as one group in one record.

use std::collections::HashMap;
use std::sync::Arc;

use tidegate_event::{Context, Entry, Group, RegionName};
use tidegate_script::PendingWrite;

use super::clerk::Clerk;
use super::local::{op_of, value_after};
use super::{Author, Draft, Terms};
use crate::{Action, Reason, Store, StoreError, Table, Verdict, Write};

pub const MAX_TRANSACTION_OPS: usize = 10_000;
/// With the values that it replaces.
const MAX_BYTES: usize = 32 << 20;

impl Draft {
    /// Makes all of the writes or none. Conditions are judged by the state before any. The caller gives the writes
    /// their groups.
    pub fn transact(
        &mut self,
        store: &Store,
        author: Author<'_>,
        terms: impl Fn(&RegionName) -> Terms,
        writes: &[(&Context, Write<'_>)],
        fences: &[u64],
    ) -> Result<Verdict, StoreError> {
        let mut regions = HashMap::new();
        for (context, write) in writes {
            let terms = regions.entry(&context.source.region).or_insert_with(|| terms(&context.source.region));
            let context = Context::of(context.source.clone());
            Clerk::new(self, (store, &store.memory()), author, terms, &context)
                .decide(&Write::new(write.key, Action::Expire), false)?;
        }
        let (mut pending, mut places, mut latest, mut bytes) =
            (Vec::<PendingWrite>::new(), Vec::new(), HashMap::new(), 0);
        for (place, (context, write)) in writes.iter().enumerate() {
            let (region, refuse) = (&context.source.region, |reason: Reason| Ok(reason.at(write.key, place)));
            let (terms, stored) = (&regions[region], self.entry(store, region, write.key)?);
            let old = stored.as_deref().map(Entry::decode).transpose()?.filter(|old| old.value().is_some());
            // A token need not guard each of the keys.
            let joined = Write { group: Group::Part(0), ..Write::new(write.key, write.action) };
            if let Err(reason) = terms.admit(context, &joined, fences, author.wall) {
                return refuse(reason);
            } else if write.condition.as_ref().is_some_and(|condition| !condition.holds(old.as_ref().map(Entry::tag))) {
                return refuse(Reason::Conflict);
            } else if !write.action.is_local() {
                continue;
            } else if old.as_ref().is_some_and(Entry::is_partial) {
                return refuse(Reason::Partial);
            } else if let (Action::Invalidate, Some(custody), Some(old)) = (write.action, &terms.custody, &old) {
                let saved = store
                    .get(&Table::entries(region), write.key)?
                    .filter(|row| Some(row.contents()) == stored.as_deref());
                if custody.is_unstored(old, saved.map_or(u64::MAX, |row| row.index())) {
                    return refuse(Reason::Unstored);
                }
            }
            let old = match latest.insert((region, write.key), pending.len()) {
                Some(earlier) => pending[earlier].value().map(str::as_bytes),
                None => old.as_ref().and_then(Entry::value),
            };
            let Some(value) = value_after(write.action, old) else { return refuse(Reason::TooLarge) };
            let mut next =
                tidegate_script::pending_write(context, write.key, op_of(write.action, old), old, value.as_deref());
            if let Some(writer) = &terms.writer {
                self.code_runs += 1;
                if let Err(veto) = writer.clone().and_then(|writer| tidegate_script::vet(&*writer, &mut next)) {
                    return refuse(Reason::Vetoed(veto));
                }
            }
            bytes += weight(&next);
            if bytes > MAX_BYTES {
                return refuse(Reason::TooLarge);
            }
            pending.push(next);
            places.push(place);
        }
        let (mut asked, refuse) =
            (Vec::new(), |reason: Reason, place: usize| Ok(reason.at(writes[place].1.key, place)));
        for &place in &places {
            if let Some(Ok(writer)) = &regions[&writes[place].0.source.region].writer
                && !asked.iter().any(|other| Arc::ptr_eq(other, writer))
            {
                asked.push(writer.clone());
                if let Err(veto) = tidegate_script::vet_transaction(&**writer, &mut pending) {
                    return refuse(Reason::Vetoed(veto), place);
                } else if pending.iter().map(weight).sum::<usize>() > MAX_BYTES {
                    return refuse(Reason::TooLarge, place);
                }
            }
        }
        for (pending, &place) in pending.iter().zip(&places) {
            let (context, write) = &writes[place];
            let life =
                |value: &str| regions[&context.source.region].charter.life(write.ttl, value.as_bytes(), author.wall);
            if let Some(Err(cause)) = pending.value().map(life) {
                return refuse(Reason::Vetoed(cause), place);
            }
        }
        let mut tags = vec![None; writes.len()];
        self.open_group = None;
        for (pending, place) in pending.iter().zip(places) {
            let (context, write) = &writes[place];
            let action = pending.value().map_or(write.action, |value| Action::Put(value.as_bytes()));
            let memory = store.memory();
            let mut clerk = Clerk::new(self, (store, &memory), author, &regions[&context.source.region], context);
            clerk.court.is_vetted = true;
            if let Verdict::Created(tag) | Verdict::Updated(tag) =
                clerk.decide(&Write { action, condition: None, ttl: write.effective_ttl(), ..*write }, true)?
            {
                tags[place] = Some(tag);
            }
        }
        self.open_group = None;
        Ok(Verdict::Committed(tags))
    }
}

fn weight(write: &PendingWrite) -> usize {
    [Some(write.key()), write.old(), write.value()].into_iter().flatten().map(str::len).sum()
}
