//! Writing through: a draft that is thrown away tells what a request would do, and the real one records that.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tidegate_event::codec::Malformed;
use tidegate_event::{Audience, Change, Context, Entry, Group, Op, RegionName, Run, Source, Tag, Time};

use super::clerk::Clerk;
use super::{Author, Draft, Terms};
use crate::{Action, Store, StoreError, Ttl, Verdict, Write};

/// What a caller's write comes to, once conditions, patches and users' code have had their say.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    pub context: Context,
    pub key: String,
    pub op: Op,
    pub value: Option<Vec<u8>>,
    group: Group,
    deadline: Option<Time>,
    /// As the verdict of the rehearsal names it.
    tag: Tag,
}

impl Draft {
    pub fn into_intents(self) -> Result<Vec<Intent>, Malformed> {
        let mut intents = Vec::new();
        for run in Run::split(&self.finish(&[]))?.iter().filter(|run| run.context.source.audience == Audience::Everyone)
        {
            for change in run.items::<Change<'_>>() {
                let Change { version, op: Some(op), .. } = change? else { continue };
                let entry = Entry::decode(version.entry)?;
                intents.push(Intent {
                    context: run.context.clone(),
                    key: version.key.into(),
                    op,
                    value: entry.value().map(<[u8]>::to_vec),
                    group: version.group,
                    deadline: entry.deadline(),
                    tag: entry.tag(),
                });
            }
        }
        Ok(intents)
    }

    /// Makes writes that the store has taken, and puts their tags into the verdict of their rehearsal.
    pub fn enter_stored(
        &mut self,
        store: &Store,
        author: Author<'_>,
        terms: impl Fn(&RegionName) -> Terms,
        intents: &[Intent],
        verdict: &mut Option<Verdict>,
    ) -> Result<(), StoreError> {
        let mut tags = HashMap::new();
        self.open_group = None;
        for run in intents.chunk_by(|a, b| a.context == b.context) {
            let source = Source { is_stored: true, ..run[0].context.source.clone() };
            let (terms, context) = (terms(&source.region), Context { source, ..run[0].context.clone() });
            let memory = store.memory();
            let mut clerk = Clerk::new(self, (store, &memory), author, &terms, &context);
            clerk.court.is_vetted = true;
            for Intent { key, op, value, group, deadline, tag, .. } in run {
                let ending = if *op == Op::Invalidate { Action::Invalidate } else { Action::Destroy };
                let ttl = Some(deadline.map_or(Ttl::Never, |deadline| Ttl::For(deadline.since(author.wall))));
                let write =
                    Write { group: *group, ttl, ..Write::new(key, value.as_deref().map_or(ending, Action::Put)) };
                if let Verdict::Created(new) | Verdict::Updated(new) = clerk.decide(&write, true)? {
                    tags.insert(tag.0, new);
                }
            }
        }
        let renew = |tag: &mut Tag| *tag = tags.get(&tag.0).copied().unwrap_or(*tag);
        match verdict {
            Some(Verdict::Created(tag) | Verdict::Updated(tag)) => renew(tag),
            Some(Verdict::Committed(tags)) => tags.iter_mut().flatten().for_each(renew),
            _ => {}
        }
        Ok(())
    }
}
